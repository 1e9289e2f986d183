"""CE-BASS's part in hindsight: saying where a series breaks, and in what way."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ssjax.detection.model.interventions import BEND, OUTLIER, SHIFT, Intervention, Vector
from ssjax.detection.model.state_space import ChannelModel
from ssjax.detection.model.structure import Structure
from ssjax.detection.online.training import in_float64
from ssjax.filters.cebass.anomalies import anomalies
from ssjax.filters.cebass.method import CEBASS

# Every run has this many rows, padded with gaps, so that one compiled program serves them all.
_TILE, _MARGIN = 192, 32
_CORE = _TILE - 2 * _MARGIN
# The kind of intervention for an anomaly in the observation, level, slope and AR(1) term.
_KINDS = (OUTLIER, SHIFT, BEND, OUTLIER)
# The scale of each of those anomalies, in standard deviations of the forecast.
_SCALES = np.array([4.0, 3.0, 0.3, 4.0])
_LEAST_PROBABILITY = 0.3
_MOST_TILES = 6
_CELLS_WORTH_OPTIMISING = 200_000


class Proposer(NamedTuple):
    """CE-BASS, with its settings for one call of `detect`."""

    method: CEBASS | None
    key: Any
    cells: int
    """How many values the whole job has."""

    def propose(
        self, values: Vector, positions: Vector, structure: Structure, suspects: list[int]
    ) -> list[Intervention]:
        """The anomalies in the stretches of a series that hold the first few suspect rows."""
        # In units of the forecast's spread, where the scales above apply.
        unit, found = structure.louder(structure.spread**-2), []
        for core in list(dict.fromkeys(row // _CORE * _CORE for row in suspects))[:_MOST_TILES]:
            rows = slice(max(core - _MARGIN, 0), core + _CORE + _MARGIN)
            tile, places = values[rows] / structure.spread, positions[rows]
            spare = _TILE - tile.size
            times = np.append(places, places[-1] + 1 + np.arange(spare))
            ys = np.append(tile, np.full(spare, np.nan))
            chances = self.run(_chances, ChannelModel.of(unit, tile, places), ys, times)
            for row, component, _ in clusters(np.nan_to_num(chances[: tile.size])):
                if core <= row + rows.start < core + _CORE:
                    found.append(Intervention(_KINDS[component], row + rows.start))
        return found

    def run(self, job: Callable[..., Any], model: Any, ys: np.ndarray, times: Any) -> Any:
        """`job(model, ys, method=, times=, key=)`, compiled, in float64, as NumPy arrays."""
        with jax.enable_x64(True):
            key = jax.random.key(0) if self.key is None else self.key
            program = _compiled(job, self.cells > _CELLS_WORTH_OPTIMISING)
            model, method = in_float64((model, self.method))
            return jax.tree.map(np.asarray, program(model, ys, method=method, times=times, key=key))


@functools.cache
def _compiled(job: Callable[..., Any], optimised: bool) -> Callable[..., Any]:
    # Optimising the machine code takes far longer than a short series takes to filter without it.
    options = None if optimised else {"xla_backend_optimization_level": 0}
    return jax.jit(job, compiler_options=options)


def _chances(model: ChannelModel, ys: Array, *, method: CEBASS | None, **options: Any) -> Array:
    method = method or CEBASS(20, horizons=(1, 2, 4, 8), probability=1e-3, scale=_SCALES)
    return anomalies(model, ys, method=method, **options).probability


def clusters(chances: Float[np.ndarray, "time components"]) -> list[tuple[int, int, float]]:
    """The row, component and probability of each likely anomaly.

    A break whose row is uncertain has its probability spread over its neighbours, so each peak
    gathers from them until it has all the probability that one anomaly can have.
    """
    left, found = chances.copy(), []
    for flat in np.argsort(-chances, axis=None, kind="stable")[: np.sum(chances > 0.02)]:
        row, component = divmod(int(flat), chances.shape[1])
        total = 0.0
        for near in sorted(range(row - 8, row + 9), key=lambda near: abs(near - row)):
            if 0 <= near < len(left) and left[row, component] + total > 0:
                share = min(left[near, component], 1 - total)
                left[near, component] -= share
                total += share
        if total >= _LEAST_PROBABILITY:
            found.append((row, component, float(total)))
    return sorted(found)
