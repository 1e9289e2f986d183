"""Searching for a better point to start from, by rescaling the noises and the lengthscales."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float, Int

from ssjax.backend.control_flow import ControlFlow
from ssjax.learning.coordinates import Params, RestartDirections

# The logs of the factors by which all noises are rescaled together: up to 5e11 either way.
_COMMON_LOG_FACTORS = (2.0, 4.5, 7.5, 12.0, 18.0, 27.0)
# The logs of the factors by which each noise or lengthscale is raised alone: up to 7e7.
_SINGLE_LOG_FACTORS = (1.5, 3.5, 6.0, 9.0, 13.0, 18.0)
# A direction is given up once the loss for each cell is this far above its lowest along it.
_CLEAR_RISE = 0.01


class Candidate(NamedTuple):
    """A point and its loss."""

    params: Params
    loss: Float[Array, ""]


class _Search(NamedTuple):
    direction: Int[Array, ""]
    """Which direction is being tried. The first is none at all, and gives the present point."""
    factor: Int[Array, ""]
    lowest_along: Float[Array, ""]
    present: Candidate
    best: Candidate


def best_rescaling(
    flow: ControlFlow,
    loss: Callable[[Params], Float[Array, ""]],
    params: Params,
    directions: RestartDirections,
    margin: Float[Array, ""],
) -> tuple[Candidate, Candidate]:
    """The present point, and the best of it and its rescalings.

    `margin` is the largest difference between two losses that may be noise.
    """
    xp = flow.xp
    common = xp.asarray(_COMMON_LOG_FACTORS, params.dtype)[:, None] * directions.noises.sum(axis=0)
    each = xp.concatenate([directions.noises, directions.lengthscales])
    single = each[:, None] * xp.asarray(_SINGLE_LOG_FACTORS, params.dtype)[:, None]
    changes = xp.concatenate([xp.stack([xp.zeros_like(common), common, -common]), single])

    def try_next(search: _Search) -> _Search:
        change = changes[search.direction, search.factor]
        value = loss(params + change)
        tried = Candidate(params=params + change, loss=xp.where(xp.isfinite(value), value, xp.inf))
        present = flow.select(search.direction == 0, tried, search.present)
        risen = tried.loss > search.lowest_along + _CLEAR_RISE + margin
        ends = risen | (search.factor == len(common) - 1) | ~change.any()
        return _Search(
            direction=search.direction + ends,
            factor=xp.where(ends, 0, search.factor + 1),
            lowest_along=xp.where(ends, present.loss, xp.minimum(tried.loss, search.lowest_along)),
            present=present,
            best=flow.select(tried.loss < search.best.loss, tried, search.best),
        )

    untried = Candidate(params=params, loss=xp.asarray(xp.inf, params.dtype))
    search = _Search(
        direction=xp.int32(0),
        factor=xp.int32(0),
        lowest_along=untried.loss,
        present=untried,
        best=untried,
    )
    search = flow.while_loop(lambda search: search.direction < len(changes), try_next, search)
    return search.present, search.best
