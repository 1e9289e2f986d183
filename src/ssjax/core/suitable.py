"""Refusing a model, with the names of the methods that would take it."""

from typing import Any

from ssjax.models.base import LinearModel
from ssjax.models.counts import CountModel
from ssjax.models.general import GeneralModel
from ssjax.models.nonlinear import Nonlinear

_KINDS: tuple[tuple[type, str, str], ...] = (
    (LinearModel, "a linear-Gaussian one", "`Kalman()`, or a robust filter such as `ACM2()`"),
    (CountModel, "a model of counts", "`Laplace()` or `Bootstrap()`"),
    (Nonlinear, "a Nonlinear one", "`Extended()`, `Unscented()` or `Bootstrap()`"),
    (GeneralModel, "a GeneralModel", "`Bootstrap()` or `Auxiliary()`"),
)


def refusal(method: Any, needed: str, model: Any) -> TypeError:
    """The error of a method that needs another kind of model."""
    start = f"{type(method).__name__} needs {needed}, but got"
    for kind, description, methods in _KINDS:
        if isinstance(model, kind):
            return TypeError(f"{start} {description}. Use {methods}.")
    return TypeError(f"{start} {type(model).__name__}.")
