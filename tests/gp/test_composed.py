"""Kernels that multiply, transform their inputs, close over values, or hold other things."""

import pickle
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import tinygp
from tinygp.kernels import L2Distance

import georddjax as gx
from georddjax.kernels import (
    Kernel,
    Matern12,
    Matern32,
    Matern52,
    Product,
    SquaredExponential,
    Stationary,
    Transformed,
)
from tests.support.cases import assert_close, case
from tests.support.kinds import KINDS, bell

C = case()
POINTS = np.random.default_rng(0).normal(size=(4, 3))


def likelihood(kernel):
    return gx.log_marginal_likelihood(C.model.replace(kernel=kernel), C.sides)


def network(width=4, depth=1):
    return eqx.nn.MLP(2, 2, width, depth, jnp.tanh, key=jax.random.key(0))


def ours(x):
    space = Transformed(SquaredExponential(1.0, x[0]), lambda p: jnp.tanh(x[1] * p[:, :2]))
    time = Transformed(Matern32(1.0, x[2]), 2) + Transformed(Matern52(1.0, x[3]), [0])
    return x[4] * space * time * np.float64(2)


def theirs(x):
    kernels, transforms = tinygp.kernels, tinygp.transforms
    space = transforms.Transform(lambda p: jnp.tanh(x[1] * p[:2]), kernels.ExpSquared(x[0]))
    time = transforms.Subspace(2, kernels.Matern32(x[2], L2Distance()))
    time += transforms.Subspace(0, kernels.Matern52(x[3], L2Distance()))
    return x[4] * space * time * 2.0


def test_products_scalings_and_transforms_equal_tinygps_with_two_derivatives():
    """The first of the moving points lies on one of the others."""

    def expansion(build):
        def covariances(x):
            return build(x[:5])(x[5:].reshape(2, 3), POINTS)

        return jax.jit(lambda x: (covariances(x), *(f(covariances)(x) for f in derivatives)))

    derivatives = jax.jacfwd, jax.hessian
    at = np.r_[0.8, 1.3, 0.6, 1.1, 0.7, POINTS[0], POINTS[1] + 0.3]
    assert_close(expansion(ours)(at), expansion(theirs)(at), 1e-10, 1e-10)


class Cauchy(Stationary):
    def correlation(self, r):
        return 1 / (1 + r**2)


@pytest.mark.parametrize("shape", [Matern32, Matern52, SquaredExponential, Cauchy])
@pytest.mark.parametrize("lengthscale", [0.7, [0.5, 1.0, 2.0]])
def test_the_hessian_at_distance_zero_is_its_limit(shape, lengthscale):
    hessian = jax.jit(jax.hessian(lambda x: shape(1.5, lengthscale)(x[None], POINTS[:1])[0, 0]))
    assert_close(hessian(POINTS[0]), hessian(POINTS[0] + 1e-6), 1e-4, 1e-4)


def test_a_cusp_of_your_own_has_the_derivatives_of_the_built_in_one():
    class Cusp(Stationary):
        def correlation(self, r):
            return jnp.exp(-r)

    def hessian(shape):
        return jax.jit(jax.hessian(lambda x: shape(1.0, 0.7)(x, POINTS).sum()))(POINTS)

    assert_close(hessian(Cusp), hessian(Matern12))


def test_bad_factors_and_axes_are_refused():
    with pytest.raises(ValueError, match="multiplies a kernel must be finite and zero or positive"):
        -1.0 * C.model.kernel
    with pytest.raises(ValueError, match=r"multiplies a kernel must have shape \(\)"):
        likelihood(np.ones(2) * C.model.kernel)
    with pytest.raises(ValueError, match=r"reads the axes \[2\], but the points have only 2"):
        likelihood(Transformed(C.model.kernel, 2))
    with pytest.raises(TypeError, match="positions of some axes"):
        Transformed(C.model.kernel, 0.5)
    with pytest.raises(ValueError, match="for one pair of points, wrap it"):
        likelihood(lambda a, b: jnp.exp(-a.sum() - b.sum()))


def test_a_composed_kernel_is_saved_and_exported(tmp_path):
    model = C.model.replace(kernel=2 * Transformed(C.model.kernel, [1]) * Matern32(1.0, 2.0))
    gx.save_model(model, tmp_path / "model.json")
    loaded = gx.load_model(tmp_path / "model.json")
    assert isinstance(loaded.kernel, Product)
    assert jax.tree.structure(loaded) == jax.tree.structure(model)
    assert_close(loaded, model, 0, 0)
    program = jax.export.export(jax.jit(lambda m: m.kernel(POINTS, POINTS)))(model).serialize()
    assert_close(jax.export.deserialize(program).call(loaded), model.kernel(POINTS, POINTS))


def test_a_function_of_one_point_and_one_of_all_give_the_same():
    mlp, square = network(), POINTS[:2, :2]  # a square matrix could pass for a point
    expected = C.model.kernel(jax.vmap(mlp)(square), jax.vmap(mlp)(POINTS[:, :2]))
    for function in (mlp, eqx.filter_vmap(mlp), jax.vmap(mlp)):
        assert_close(Transformed(C.model.kernel, function)(square, POINTS[:, :2]), expected)


def test_a_transform_never_mixes_the_rows():
    def shrunk(point):
        return point / (1 + jnp.linalg.norm(point))

    expected = C.model.kernel(*[jax.vmap(shrunk)(POINTS)] * 2)
    for function in (shrunk, jax.vmap(shrunk)):
        assert_close(Transformed(C.model.kernel, function)(POINTS, POINTS), expected)


@pytest.mark.extended
def test_analyze_takes_a_plain_function_and_returns_it(design):
    kernel = KINDS["closure"](0.3, 2000.0)
    options = {"placebo": False, "robust": False}
    result = gx.analyze(design, "log_price", kernel=kernel, **options)
    assert result.model.kernel is kernel
    built_in = result.model.replace(kernel=SquaredExponential(0.3, 2000.0))
    expected = gx.late(gx.cliff(built_in, **result.arrays())).mean
    assert_close(result.effects.loc["inverse_variance", "mean"], expected, 1e-5)
    again = gx.analyze(design, "log_price", model=result.model, **options)
    assert_close(again.effects["mean"].to_numpy(), result.effects["mean"].to_numpy(), 1e-6)


class Weighted(Kernel):
    parts: jax.Array

    def __call__(self, a, b):
        return jnp.sum(self.parts**2) * C.model.kernel(a, b)


def test_an_array_that_is_as_long_as_the_draws_by_chance():
    noise = np.array([0.3, 0.4, 0.5, 0.6])
    model = C.model.replace(kernel=Transformed(C.model.kernel, network(4)), sigma_noise=noise)
    each = [gx.late_at(model.replace(sigma_noise=x), *C[1:], None).mean for x in noise]
    assert_close(gx.late_over_draws(model, *C[1:]).mean, np.mean(each))
    with pytest.warns(UserWarning, match="Took 'kernel.parts' for draws"):
        jax.eval_shape(lambda: gx.late_over_draws(model.replace(kernel=Weighted(noise)), *C[1:]))


def test_a_stock_network_passes_through_jax_and_equinox():
    model = C.model.replace(kernel=Transformed(SquaredExponential(1.0, 1.0), network()))
    loss = partial(gx.log_marginal_likelihood, regions=C.sides)
    gradient = jax.jit(jax.grad(loss))(model)
    assert gradient.kernel.function.activation is jnp.tanh
    filtered = eqx.filter_grad(loss)(model).kernel.function
    assert_close(filtered.layers, gradient.kernel.function.layers)

    def moved(step):
        return eqx.apply_updates(model, jax.tree.map(lambda x: step * x, gradient))

    rise = (loss(moved(1e-7)) - loss(moved(-1e-7))) / 2e-7
    assert_close(rise, optax.tree.vdot(gradient, gradient), 1e-5)
    both = jax.tree.map(lambda *x: jnp.stack(x), model, moved(1e-3))
    every = jax.vmap(lambda m: m.kernel(C[3], C[3]), [jax.tree.map(lambda _: 0, model)])(both)
    assert_close(every[0], model.kernel(C[3], C[3]))


@pytest.mark.extended
def test_a_fit_moves_a_networks_weights_across_zero_and_returns_the_network():
    start = C.model.replace(kernel=Transformed(SquaredExponential(1.0, 1.0), network(8)))
    fitted = gx.fit(start, C.sides, max_steps=30)  # its 47 parameters take the plain L-BFGS
    assert jax.tree.structure(fitted.model) == jax.tree.structure(start)
    assert fitted.log_likelihood > gx.log_marginal_likelihood(start, C.sides) + 3
    before, after = (m.kernel.function.layers[0].weight for m in (start, fitted.model))
    assert np.any(before * after < 0)


@pytest.mark.extended
def test_the_memory_of_a_fit_does_not_grow_with_the_parameters():
    sides = case(sizes=(300, 300)).sides

    def memory(width):
        model = C.model.replace(kernel=Transformed(C.model.kernel, network(width)))
        program = jax.jit(lambda m: gx.fit(m, sides).log_likelihood).lower(model).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert memory(240) < 40 * 300**2 * 8  # 1,200 weights, in the memory of 40 matrices


class Mixed(Kernel):
    sigma: float
    log_length: float
    axis: int
    rows: np.ndarray
    name: str = "anything"

    def __call__(self, a, b):
        a, b = (x[:, self.rows][:, self.axis, None] for x in (a, b))
        return bell(a, b, self.sigma, jnp.exp(self.log_length))


def test_only_real_numbers_and_fields_declared_so_are_parameters():
    kernel = Mixed(1, 0, 1, np.array([1, 0]))
    assert jax.tree.leaves(kernel) == [1, 0]
    assert_close(likelihood(kernel), likelihood(Transformed(SquaredExponential(1.0, 1.0), 0)))
    copy = pickle.loads(pickle.dumps(jax.tree.map(float, kernel)))
    assert (copy.axis, copy.name) == (1, "anything")
    assert jax.tree.structure(copy) == jax.tree.structure(kernel)


class OnLogScale(Kernel):
    log_sigma: float
    sigma_mean: float  # a log length, with the name of a prior that fits hold

    def __call__(self, a, b):
        return bell(a, b, jnp.exp(self.log_sigma), jnp.exp(self.sigma_mean))


@pytest.mark.extended
def test_no_constraint_follows_from_a_name():
    sides = [u.replace(y=u.y / 3) for u in C.sides]
    usual = gx.fit(C.model.replace(kernel=SquaredExponential(0.5, 0.5)), sides).model.kernel
    kernel = gx.fit(C.model.replace(kernel=OnLogScale(0.1, -0.5)), sides, signed="kernel").model
    assert_close(np.exp(jax.tree.leaves(kernel.kernel)), np.array(jax.tree.leaves(usual)), 1e-2)


def test_a_list_that_frees_a_wide_prior_warns():
    with pytest.warns(UserWarning, match=r"frees sigma_mean.*\['kernel', 'sigma_mean'\]") as caught:
        gx.log_posterior(C.model, C.sides, fixed=["kernel"])
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(UserWarning, match="frees sigma_effect"):
        gx.log_posterior(gx.SharedSurface(C.model), C.sides, fixed="sigma_mean")
    assert "sigma_mean" in gx.log_posterior(C.model, C.sides, fixed=[]).names


@pytest.mark.parametrize("kind", ["closure", "partial"])
def test_the_gradient_by_a_captured_value_is_that_by_a_leaf(kind):
    def gradient(build):
        return jax.grad(lambda x: likelihood(build(*x) + C.model.kernel))((0.6, 0.4))

    assert_close(gradient(KINDS[kind]), gradient(SquaredExponential))


def test_so_it_is_under_vmap_and_within_a_transform():
    def stretched(stretch):
        return likelihood(Transformed(Matern32(1.0, 1.0), jax.jit(lambda x: x * stretch)))

    stretches = np.array([0.5, 2.0])
    expected = [
        jax.value_and_grad(lambda x: likelihood(Matern32(1.0, 1 / x)))(x) for x in stretches
    ]
    assert_close(
        np.transpose(jax.vmap(jax.value_and_grad(stretched))(stretches)), np.array(expected)
    )


@pytest.mark.extended
def test_a_fit_leaves_a_closure_its_values_and_returns_it():
    def fitted(length):
        model = C.model.replace(kernel=KINDS["closure"](0.6, length))
        result = gx.fit(model, C.sides, max_steps=2).model
        assert result.kernel is model.kernel
        return result.sigma_noise

    assert_close(jax.jit(fitted)(0.4), fitted(0.4))


def test_a_kernel_that_changes_gives_no_stale_result():
    class Changing:
        length, sigma = 0.7, np.ones((1, 1))

        def __call__(self, a, b):
            return bell(a, b, 1.0, self.length) * self.sigma

    kernel = Changing()
    model = C.model.replace(kernel=kernel)
    for kernel.length, kernel.sigma[0, 0] in ((0.7, 1), (0.1, 1), (0.1, 2)):
        expected = likelihood(SquaredExponential(kernel.sigma[0, 0] ** 0.5, kernel.length))
        assert_close(gx.log_marginal_likelihood(model, C.sides), expected)
