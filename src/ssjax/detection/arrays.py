"""The types of the detector's arrays, and two operations on them that its parts share."""

from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

Tree = TypeVar("Tree")

Vector: TypeAlias = Float[np.ndarray, " n"]
Matrix: TypeAlias = Float[np.ndarray, "n p"]
"""One column for each channel."""
Mask: TypeAlias = Bool[np.ndarray, "..."]
Indices: TypeAlias = Int[np.ndarray, " n"]

AnyArray: TypeAlias = Array | np.ndarray
"""The online detector's arrays are JAX's inside its loop, and NumPy's between calls."""
PerChannel: TypeAlias = Float[AnyArray, " p"]
PerStatistic: TypeAlias = Float[AnyArray, "statistics p"]

TINY = 1e-300
"""Keeps a logarithm or a quotient finite."""
TINY_FACTOR = 1e-30
"""The same, for a term that goes on to be multiplied or divided."""


def stack_records(records: Sequence[Tree]) -> Tree:
    """Records of one structure as one record, whose fields have a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *records)


def true_runs(flags: Mask) -> Int[np.ndarray, "runs 2"]:
    """The first index of each run of true values, and the index after its last."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
