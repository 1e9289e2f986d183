"""Keeping a user's strict settings for their own code from rejecting the library's."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def with_standard_promotion(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function`, traced under NumPy's rules for broadcasting and JAX's usual ones for dtypes."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return wrapped
