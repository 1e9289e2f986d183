"""CE-BASS's part in offline detection: proposing where a series breaks, and in what way."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.backend.eager import Effort, compiled
from ssjax.backend.host_calls import float64_on_cpu, to_host
from ssjax.detection import tuning
from ssjax.detection.arrays import Vector
from ssjax.detection.model.interventions import LEVEL_SHIFT, OUTLIER, SLOPE_CHANGE, Intervention
from ssjax.detection.model.parameters import StructuralParameters
from ssjax.detection.model.sampling import Sampling
from ssjax.detection.model.state_space import ChannelModel
from ssjax.detection.settings import in_float64
from ssjax.filters.cebass.anomalies import anomalies
from ssjax.filters.cebass.method import CEBASS
from ssjax.models.base import LinearModel

Output = TypeVar("Output")

# CE-BASS's components on a `ChannelModel`, in its order, and the intervention that each one is.
_KIND_OF_COMPONENT = {
    "observation": OUTLIER,
    "level": LEVEL_SHIFT,
    "slope": SLOPE_CHANGE,
    "ar": OUTLIER,
}


class LikelyAnomaly(NamedTuple):
    """An anomaly in one of CE-BASS's components."""

    row: int
    component: int
    probability: float


class Proposer(NamedTuple):
    """CE-BASS, with its settings for one call of `detect`."""

    method: CEBASS | None
    key: PRNGKeyArray | None
    cells: int
    """How many values the whole call has, which decides how much compiling is worth while."""

    def propose(
        self,
        values: Vector,
        positions: Vector,
        structure: StructuralParameters,
        suspect_rows: list[int],
    ) -> list[Intervention]:
        """The anomalies in the tiles of a series that hold the first few suspect rows."""
        # In units of the innovation's standard deviation, where CE-BASS's scales apply.
        sd = structure.innovation_sd
        unit_structure = structure.scaled(sd**-2)
        kinds = list(_KIND_OF_COMPONENT.values())
        tiles = list(dict.fromkeys(row // tuning.TILE_ROWS for row in suspect_rows))
        proposals = []
        for tile in tiles[: tuning.MOST_TILES]:
            first = tile * tuning.TILE_ROWS
            stop = first + tuning.TILE_ROWS
            offset = max(first - tuning.TILE_MARGIN, 0)
            rows = slice(offset, stop + tuning.TILE_MARGIN)
            probabilities = self._filter_tile(values[rows] / sd, positions[rows], unit_structure)
            for anomaly in likely_anomalies(probabilities):
                row = offset + anomaly.row
                if first <= row < stop:
                    proposals.append(Intervention(kind=kinds[anomaly.component], row=row))
        return proposals

    def run(
        self, job: Callable[..., Output], model: LinearModel, ys: np.ndarray, times: Vector | None
    ) -> Output:
        """`job(model, ys, method=, times=, key=)`, compiled, in float64, as NumPy arrays."""
        with float64_on_cpu():
            key = jax.random.key(0) if self.key is None else self.key
            large = self.cells > tuning.CELLS_WORTH_OPTIMISING
            program = compiled(job, Effort.FULL if large else Effort.LEAST)
            method = in_float64(self.method)
            return to_host(program(in_float64(model), ys, method=method, times=times, key=key))

    def _filter_tile(
        self, values: Vector, positions: Vector, structure: StructuralParameters
    ) -> Float[np.ndarray, "time components"]:
        # Missing rows pad every tile to one length, so that one compiled program serves them all.
        padding = tuning.TILE_ROWS + 2 * tuning.TILE_MARGIN - values.size
        ys = np.append(values, np.full(padding, np.nan))
        times = np.append(positions, positions[-1] + 1 + np.arange(padding))
        model = ChannelModel.of(structure, values, Sampling.at(positions - positions[0]))
        probabilities = self.run(_anomaly_probabilities, model, ys, times)
        return np.nan_to_num(probabilities[: values.size])


def _anomaly_probabilities(
    model: ChannelModel, ys: Array, *, method: CEBASS | None, times: Array, key: PRNGKeyArray
) -> Float[Array, "time components"]:
    if method is None:
        method = CEBASS(
            tuning.PROPOSAL_PARTICLES,
            horizons=tuning.PROPOSAL_HORIZONS,
            probability=tuning.PROPOSAL_PRIOR_PROBABILITY,
            scale=np.array([tuning.PROPOSAL_SCALES[name] for name in _KIND_OF_COMPONENT]),
        )
    return anomalies(model, ys, method=method, times=times, key=key).probability


def likely_anomalies(probabilities: Float[np.ndarray, "time components"]) -> list[LikelyAnomaly]:
    """The anomalies that CE-BASS's probabilities point to, in order of row.

    A break whose row is uncertain has its probability spread over its neighbours, so each peak
    gathers from them, nearest first, until it has all the probability that one anomaly can have.
    """
    length, components = probabilities.shape
    unclaimed = probabilities.copy()
    peak_count = np.sum(probabilities > tuning.LEAST_PEAK_PROBABILITY)
    offsets = sorted(range(-tuning.PEAK_REACH, tuning.PEAK_REACH + 1), key=abs)
    found = []
    for peak in np.argsort(-probabilities, axis=None, kind="stable")[:peak_count]:
        row, component = divmod(int(peak), components)
        if unclaimed[row, component] <= 0:
            continue
        total = 0.0
        for offset in offsets:
            if 0 <= row + offset < length:
                share = min(unclaimed[row + offset, component], 1 - total)
                unclaimed[row + offset, component] -= share
                total += share
        if total >= tuning.LEAST_ANOMALY_PROBABILITY:
            found.append(LikelyAnomaly(row=row, component=component, probability=float(total)))
    return sorted(found, key=lambda anomaly: (anomaly.row, anomaly.component))
