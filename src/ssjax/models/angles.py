"""Vectors of which some entries are angles in radians, and so known only up to whole turns."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

_TURN = 2 * math.pi


def angle_positions(name: str, angles: Sequence[int] | int, size: int) -> tuple[int, ...]:
    """The checked positions of the angles in a vector of this size."""
    positions = np.atleast_1d(angles)
    if not positions.size:
        return ()
    if (
        positions.ndim > 1
        or positions.dtype.kind not in "iu"
        or not np.all((positions >= -size) & (positions < size))
    ):
        raise ValueError(
            f"`{name}` must list positions from 0 to {size - 1}, such as [0], but got {angles!r}."
        )
    return tuple(sorted({int(position) % size for position in positions}))


def nearest_turn(
    values: Float[Array, "... k"], reference: Float[Array, "... k"], angles: tuple[int, ...]
) -> Float[Array, "... k"]:
    """`values`, with whole turns added to each angle to bring it within pi of `reference`."""
    if not angles:
        return values
    is_angle = np.isin(np.arange(values.shape[-1]), angles)
    turns = jnp.round(lax.stop_gradient(reference - values) / _TURN)
    # A reference that has failed must not make an observed cell look missing.
    return values + jnp.where(is_angle & jnp.isfinite(turns), _TURN * turns, 0)


def on_one_turn(points: Float[Array, "size k"], angles: tuple[int, ...]) -> Float[Array, "size k"]:
    """`points`, with each angle within pi of its circular mean, so that they can be averaged."""
    if not angles:
        return points
    circular_mean = jnp.arctan2(jnp.sin(points).mean(axis=0), jnp.cos(points).mean(axis=0))
    centre = nearest_turn(circular_mean, points.mean(axis=0), angles)
    return nearest_turn(points, centre, angles)
