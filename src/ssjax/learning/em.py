"""The entry point of expectation-maximisation. Each kind of model registers its own steps."""

import functools
from typing import Any


@functools.singledispatch
def em(model: Any, ys: Any, **options: Any) -> Any:
    """Learn a model's parameters by expectation-maximisation."""
    raise TypeError(f"`em` has no steps for a {type(model).__name__}. Use `fit`.")
