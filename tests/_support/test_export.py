import jax
import numpy as np
import pytest

import georddjax as gx
from tests.support.cases import ROOT, assert_close, case

C, ESTIMANDS = case(sizes=(24, 24)), ("density", "inverse_variance")


def saved_and_loaded(function, *arguments):
    exported = jax.export.export(jax.jit(function))(*arguments)
    return jax.export.deserialize(exported.serialize()).call(*arguments)


def test_a_program_that_takes_a_model_and_units_and_returns_a_result():
    assert_close(saved_and_loaded(gx.cliff, *C), gx.cliff(*C))


@pytest.mark.extended
def test_a_posterior_keeps_its_static_fields():
    sides = [units.replace(clusters=np.arange(24) % 6) for units in C.sides]

    def posterior(distances):
        return gx.robust_posterior(*sides, distances)

    distances = [abs(units.coords[:, 1]) for units in sides]
    loaded = saved_and_loaded(posterior, distances)
    again = loaded.with_outcomes(sides[0].y, sides[1].y)
    assert_close([loaded.effect(), again.effect()], 2 * [posterior(distances).effect()], 1e-6)


def test_a_program_of_22b776f_takes_a_posterior_and_returns_one_of_its_own_estimand():
    """The frozen program is the identity."""
    stored = (ROOT / "tests/frozen/posterior-22b776f.bin").read_bytes()
    program = jax.export.deserialize(jax.export.deserialize(bytearray(stored)).serialize())
    given = *C.sides, [abs(units.coords[:, 1]) for units in C.sides]
    default, earlier = (gx.robust_posterior(*given, estimand=x) for x in ESTIMANDS)
    assert_close(program.call(default).effect(), default.effect())
    again = program.call(earlier).with_outcomes(C.treated.y, C.control.y)
    assert_close(again.effect(), earlier.effect(), 1e-6)


def test_a_kernel_may_be_defined_twice():
    for _ in range(2):

        class Flat(gx.kernels.Kernel):
            sigma: float

            def __call__(self, a, b):
                return self.sigma**2 * np.ones((len(a), len(b)))

        assert jax.tree.leaves(Flat(2.0)) == [2.0]


def test_a_program_of_22b776f_takes_a_model_units_and_results():
    """This one too is the identity."""
    stored = bytearray((ROOT / "tests/frozen/cliff-22b776f.bin").read_bytes())
    given = *C, gx.cliff(*C), gx.late(gx.cliff(*C))
    assert_close(jax.export.deserialize(stored).call(*given), given)
