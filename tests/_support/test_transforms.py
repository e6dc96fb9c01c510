import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.support import under_vmap
from tests.support.cases import ROOT, run_python

SCRIPT = ROOT / "tests" / "support" / "under_vmap.py"
CORE = ["log_marginal_likelihood", "late", "likelihood_ratio_test", "placebo"]


@pytest.mark.extended
@pytest.mark.every_python
def test_the_main_functions_under_vmap_match_single_calls_and_do_not_hang():
    assert "placebo ok" in run_python(SCRIPT, "value", 2, *CORE).stdout


@pytest.mark.extended
@pytest.mark.every_python
def test_the_main_gradients_under_vmap_do_not_hang():
    assert "late ok" in run_python(SCRIPT, "gradient", 2, "log_marginal_likelihood", "late").stdout


def test_a_batched_lapack_call_is_seen():
    matrices = np.stack([np.eye(3)] * 2)
    assert not under_vmap.batched_lapack_calls(jax.jit(jnp.linalg.cholesky).lower(matrices[0]))
    assert under_vmap.batched_lapack_calls(jax.jit(jnp.linalg.cholesky).lower(matrices))


NAMES = [*under_vmap.SEARCHES, *under_vmap.FUNCTIONS]


@pytest.mark.extended
@pytest.mark.parametrize("share", range(6))
@pytest.mark.parametrize("mode", ["gradient", "value"])
def test_every_function_under_vmap_matches_single_calls_and_cannot_hang(mode, share):
    # A fit has a derivative only at its optimum.
    names = [name for name in NAMES[share::6] if (name, mode) != ("two_steps", "gradient")]
    quick = {"XLA_FLAGS": os.environ.get("XLA_FLAGS", "")}  # the other tests here have the default
    printed = run_python(SCRIPT, mode, 1, *names, timeout=1200, env=quick).stdout
    print(printed)
    assert printed.count(" ok") == len(names)


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "calls"), [("value", 100), ("gradient", 20)])
def test_many_calls_under_vmap_do_not_hang(mode, calls):
    assert "late ok" in run_python(SCRIPT, mode, calls, "log_marginal_likelihood", "late").stdout
