"""Which interventions are real: stepwise regression by the sweep operator (Goodnight 1979).

The search begins afresh at every row, from the fit to all the open cells. An outlier is so judged
by the cells after it as well as those before, and a few that agree are outvoted once more clean
cells have come. A search that went on from its last choice would never give them up.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ssjax.backend.branching import by_platform
from ssjax.backend.trees import select
from ssjax.filters.start.augmented import EMPTY, RobustStart, computed_once, slot_components
from ssjax.math.linalg import combine_rows, diagonal, safe_reciprocal, safe_sqrt

# Two cells that contradict only each other have equal statistics. These handicaps, as shares of the
# statistic, decide such ties so that rounding does not: the later cell is the suspect, and an
# outlier comes before a shock.
_AGE_HANDICAP = 0.01
_COMPONENT_HANDICAP = 0.002
_SHOCK_HANDICAP = 0.05
# The sweeps allowed at a row: one for every few slots, and for a small start one for each.
_SLOTS_PER_SWEEP = 4
_FEWEST_SWEEPS = 32


class Estimates(NamedTuple):
    """The least-squares size of an intervention, given the selected ones, and its variance."""

    size: Float[Array, "*slots"]
    variance: Float[Array, "*slots"]
    """Zero where no other row says anything of it."""

    @property
    def statistic(self) -> Float[Array, "*slots"]:
        """The squared t statistic. For a cell, it is that of the deletion residual."""
        return self.size * safe_reciprocal(self.variance) * self.size


class Criterion(NamedTuple):
    """A method's test of an intervention. Neither function may close over a tangent."""

    is_large: Callable[[Estimates], Bool[Array, " slots"]]
    """A cheap test of every slot."""
    confirms: Callable[[Int[Array, ""], Estimates], Bool[Array, ""]]
    """A further test of the largest, given its component. The search ends if it fails."""


class Selection(NamedTuple):
    """The result of the search."""

    selected: Bool[Array, " slots"]
    estimates: Estimates


class _Tableau(NamedTuple):
    """The swept information matrix, scaled to begin with a unit diagonal.

    Off its diagonal it is `information - columns diag(weights) columns'`, with a column for each
    sweep so far. A sweep then costs O(slots * sweeps), and not O(slots^2).
    """

    score: Float[Array, " slots"]
    pivots: Float[Array, " slots"]
    """The diagonal, which is minus the variance in a swept slot."""
    swept: Bool[Array, " slots"]
    columns: Float[Array, "sweeps slots"]
    weights: Float[Array, " sweeps"]
    sweeps: Int[Array, ""]
    searching: Bool[Array, ""]


def most_selected(slots: int) -> int:
    """How many interventions the search can select."""
    return min(slots, max(slots // _SLOTS_PER_SWEEP, _FEWEST_SWEEPS))


def select_interventions(start: RobustStart, criterion: Criterion, components: int) -> Selection:
    """Add the largest intervention while it passes `criterion`, and drop any that no longer do."""
    start = lax.stop_gradient(start)
    slots = start.score.size
    most_sweeps = most_selected(slots)
    dtype = start.score.dtype
    component = jnp.asarray(slot_components(start, components))
    preference = computed_once(_preference(start, component, components))

    # A pivot below this, on its own scale or on that of its visibility, may be rounding error.
    least_pivot = float(jnp.finfo(dtype).eps) ** 0.5
    information = diagonal(start.information)
    informed = information > least_pivot * start.visibility
    scale = jnp.where(informed, safe_sqrt(safe_reciprocal(information)), 0)

    def estimates_of(tableau: _Tableau) -> Estimates:
        inverse = jnp.where(tableau.pivots > least_pivot, safe_reciprocal(tableau.pivots), 0)
        size = jnp.where(tableau.swept, tableau.score, tableau.score * inverse)
        variance = jnp.where(tableau.swept, -tableau.pivots, inverse)
        return computed_once(Estimates(size=scale * size, variance=scale * variance * scale))

    # As a compiled unit it is traced once for its two uses.
    @functools.partial(jax.jit, inline=True)
    def search_once(tableau: _Tableau) -> _Tableau:
        estimates = estimates_of(tableau)
        large = criterion.is_large(estimates)
        to_add = large & ~tableau.swept
        to_drop = tableau.swept & ~large
        drops = jnp.any(to_drop)
        slot = jnp.where(
            drops,
            jnp.argmin(jnp.where(to_drop, estimates.statistic, jnp.inf)),
            jnp.argmax(jnp.where(to_add, preference * estimates.statistic, 0)),
        )
        candidate = Estimates(size=estimates.size[slot], variance=estimates.variance[slot])
        adds = jnp.any(to_add) & criterion.confirms(component[slot], candidate)
        swept = _sweep(tableau, slot, scale[slot] * start.information[slot] * scale)
        swept = swept._replace(searching=swept.sweeps < most_sweeps)
        ended = tableau._replace(searching=jnp.asarray(False))
        # An ended search never uses its columns again, so they are spared the cost of a choice.
        goes_on = tableau.searching & (drops | adds)
        chosen = select(goes_on, swept._replace(columns=None), ended._replace(columns=None))
        return chosen._replace(columns=swept.columns)

    first = _Tableau(
        score=scale * start.score,
        pivots=(scale > 0).astype(dtype),
        swept=jnp.zeros(slots, bool),
        columns=jnp.zeros((most_sweeps, slots), dtype),
        weights=jnp.zeros(most_sweeps, dtype),
        sweeps=jnp.zeros((), jnp.int32),
        searching=jnp.asarray(True),
    )
    first = first._replace(searching=jnp.any(criterion.is_large(estimates_of(first))))
    # An accelerator would hand the test of an open-ended loop to the host at every row.
    last = by_platform(
        cpu=lambda: lax.while_loop(lambda tableau: tableau.searching, search_once, first),
        other=lambda: lax.fori_loop(0, most_sweeps, lambda _, before: search_once(before), first),
    )
    return Selection(selected=last.swept, estimates=estimates_of(last))


def relative_age(start: RobustStart) -> Float[Array, " slots"]:
    """From 0, for the newest intervention, to nearly 1 for the oldest."""
    age = jnp.where(start.rows == EMPTY, 0, jnp.max(start.rows) - start.rows)
    age = age.astype(start.score.dtype)
    return age / (jnp.max(age) + 1)


def _preference(
    start: RobustStart, component: Int[Array, " slots"], components: int
) -> Float[Array, " slots"]:
    """The factor on each statistic that decides ties."""
    dtype = start.score.dtype
    is_shock = component >= start.remaining.size
    return (
        1
        - _AGE_HANDICAP * relative_age(start)
        - _COMPONENT_HANDICAP * component.astype(dtype) / components
        - _SHOCK_HANDICAP * is_shock.astype(dtype)
    )


def _sweep(tableau: _Tableau, slot: Int[Array, ""], unswept: Float[Array, " slots"]) -> _Tableau:
    """Sweep on `slot`, or undo that. `unswept` is its column as it was before any sweep.

    With the pivot h, and its column t whose own entry moves by one, the tableau loses `t t' / h`.
    """
    here = jnp.arange(tableau.score.size) == slot
    pivot = tableau.pivots[slot]
    inverse = 1 / jnp.where(pivot == 0, 1, pivot)
    sign = jnp.where(tableau.swept[slot], -1, 1).astype(pivot.dtype)
    shares = tableau.weights * tableau.columns[:, slot]
    column = unswept - combine_rows(shares, tableau.columns)
    column = jnp.where(here, pivot - sign, column)
    size = tableau.score[slot] * inverse
    return tableau._replace(
        score=jnp.where(here, sign * size, tableau.score - column * size),
        pivots=jnp.where(here, -inverse, tableau.pivots - column * inverse * column),
        swept=tableau.swept ^ here,
        columns=lax.dynamic_update_index_in_dim(tableau.columns, column, tableau.sweeps, 0),
        weights=lax.dynamic_update_index_in_dim(tableau.weights, inverse, tableau.sweeps, 0),
        sweeps=tableau.sweeps + 1,
    )
