import numpy as np
import pytest
from scipy import linalg

import georddjax as gx
from georddjax.kernels import Matern12, Matern32
from tests.support import dense
from tests.support.cases import assert_close, case


def assert_matches(model, c, cov, cross, prior, null):
    y, w = dense.outcomes(c.sides), linalg.solve(cov, cross.T).T
    assert_close(gx.log_marginal_likelihood(model, c.sides), dense.log_density(y, cov))
    assert_close(gx.cliff(model, *c[1:]), [w @ y, prior - w @ cross.T, w @ null @ w.T])


@pytest.mark.parametrize("effect_kernel", [None, Matern32(0.3, 0.8)], ids=["constant", "surface"])
def test_shared_surface(effect_kernel):
    c = case()
    coords, z = np.vstack([side.coords for side in c.sides]), (np.arange(30) < 17) * 1.0
    null = dense.null_covariance(c.model, c.sides)

    def effect(a, b):
        return dense.kernel(effect_kernel or Matern12(0, 1), a, b)

    cov = null + 9 * np.outer(z, z) + np.outer(z - 0.5, z - 0.5) * effect(coords, coords)
    cross = 9 * z + (z - 0.5) * effect(c.sentinels, coords)
    model = gx.SharedSurface(c.model, 3.0, effect_kernel)
    assert_matches(model, c, cov, cross, 9 + effect(c.sentinels, c.sentinels), null)


def test_separate_sides():
    c = case()
    models = [c.model, c.model.replace(kernel=Matern32(0.4, 2.0), sigma_noise=0.9)]
    pairs, b = list(zip(models, c.sides, strict=True)), c.sentinels
    errors = linalg.block_diag(*(dense.noise(m, u) for m, u in pairs))
    errors += dense.covariate_term(c.model, c.sides)
    cov = errors + linalg.block_diag(*(dense.surface(m, u.coords, u.coords) for m, u in pairs))
    treated, control = (dense.surface(m, b, u.coords) for m, u in pairs)
    coords = np.vstack([side.coords for side in c.sides])
    null = errors + sum(dense.surface(m, coords, coords) for m in models) / 2
    model = gx.SeparateSides(c.model, Matern32(0.4, 2.0), 0.9)
    prior = sum(dense.surface(m, b, b) for m in models)
    assert_matches(model, c, cov, np.hstack([treated, -control]), prior, null)


def test_a_model_of_two_sides_is_refused_where_it_does_not_apply():
    c = case()
    model = gx.SharedSurface(c.model)
    with pytest.raises(ValueError, match="needs two regions"):
        gx.fit(model, [c.treated])
    with pytest.raises(TypeError, match="needs a georddjax.Model"):
        gx.likelihood_ratio_test(model, *c.sides)
