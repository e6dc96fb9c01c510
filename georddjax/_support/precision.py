"""Matrix products in the full precision of their type.

By default a GPU rounds float32 factors to 10 bits, and a TPU to 7, after which covariance matrices
are no longer positive definite.
"""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def in_full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For each program, and each rule of a derivative or a batch, which JAX traces later."""

    @wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return call
