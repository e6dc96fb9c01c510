import pytest
from cases import ROOT, run_python

SCRIPT = ROOT / "tests" / "under_vmap.py"
CORE = ["log_marginal_likelihood", "late", "likelihood_ratio_test", "placebo"]


def test_the_main_functions_under_vmap_match_single_calls_and_do_not_hang():
    assert "placebo ok" in run_python(SCRIPT, "value", 3, *CORE).stdout


def test_the_main_gradients_under_vmap_do_not_hang():
    assert "late ok" in run_python(SCRIPT, "gradient", 10, "log_marginal_likelihood", "late").stdout


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "calls"), [("value", 100), ("gradient", 20)])
def test_many_calls_under_vmap_do_not_hang(mode, calls):
    assert "placebo ok" in run_python(SCRIPT, mode, calls, timeout=3000).stdout
