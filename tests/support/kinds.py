"""One squared exponential kernel, written in each way that a user might."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import tinygp

from georddjax.kernels import SquaredExponential


def bell(a, b, sigma, length):
    return sigma**2 * jnp.exp(-jnp.sum((a[:, None] - b[None]) ** 2, axis=-1) / (2 * length**2))


class Bell(eqx.Module):
    sigma: jax.Array
    length: jax.Array
    activation: object = jnp.positive
    axes: int = 2

    def __call__(self, a, b):
        a, b = (self.activation(x[:, : self.axes]) for x in (a, b))
        return bell(a, b, self.sigma, self.length)


def product(sigma, length):
    root = SquaredExponential(1.0, length * 2**0.5)
    return sigma**2 * (root * root)


KINDS = {
    "built-in": SquaredExponential,
    "product": product,
    "closure": lambda sigma, length: lambda a, b: bell(a, b, sigma, length),
    "partial": lambda sigma, length: partial(bell, sigma=sigma, length=length),
    "module": Bell,
    "tinygp": lambda sigma, length: sigma**2 * tinygp.kernels.ExpSquared(length),
}
