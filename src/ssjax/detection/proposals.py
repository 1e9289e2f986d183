"""CE-BASS's part in hindsight: saying where a series breaks, and in what way."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ssjax.detection.channel import ChannelModel
from ssjax.detection.cosine import BEND, OUTLIER, SHIFT, Intervention, Vector
from ssjax.detection.structure import Structure
from ssjax.detection.training import in_float64
from ssjax.filters.cebass.method import CEBASS
from ssjax.inference.anomalies import anomalies

# Every run has this many rows, padded with gaps, so that one compiled program serves them all.
_TILE, _MARGIN = 192, 32
_CORE = _TILE - 2 * _MARGIN
# The kind of intervention for an anomaly in the observation, level, slope and AR(1) term.
_KINDS = (OUTLIER, SHIFT, BEND, OUTLIER)
# The scale of each of those anomalies, in standard deviations of the forecast.
_SCALES = np.array([4.0, 3.0, 0.3, 4.0])
_LEAST_PROBABILITY = 0.3


def propose(
    values: Vector,
    positions: Vector,
    structure: Structure,
    suspects: list[int],
    method: CEBASS | None,
    key: Any,
) -> list[Intervention]:
    """The anomalies that CE-BASS finds in the stretches of a series that hold a suspect row."""
    found = []
    with jax.enable_x64(True):
        key = jax.random.key(0) if key is None else key
        if method is None:
            method = CEBASS(20, horizons=(1, 2, 4, 8), probability=1e-3, scale=_SCALES)
        method = in_float64(method)
        # In units of the forecast's spread, where the scales above apply.
        unit = structure.louder(structure.spread**-2)
        for core in sorted({row // _CORE * _CORE for row in suspects}):
            rows = slice(max(core - _MARGIN, 0), core + _CORE + _MARGIN)
            tile, places = values[rows] / structure.spread, positions[rows]
            model = ChannelModel.of(unit, tile, places)
            spare = _TILE - tile.size
            times = np.append(places, places[-1] + 1 + np.arange(spare))
            ys = np.append(tile, np.full(spare, np.nan))
            chances = np.asarray(
                anomalies(model, ys, method=method, times=times, key=key).probability
            )
            for row, component, _ in clusters(np.nan_to_num(chances[: tile.size])):
                if core <= row + rows.start < core + _CORE:
                    found.append(Intervention(_KINDS[component], row + rows.start))
    return found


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
