"""What both modes learn first: scales, seasons and shared factors, and how to say it in words."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ssjax.detection.inputs import Matrix, Table, Timeline
from ssjax.detection.model.interventions import Vector
from ssjax.detection.model.scaling import Scaling, count_values
from ssjax.detection.model.seasons import Season, find_seasons
from ssjax.detection.model.structure import Structure

FEWEST_ROWS = 8


class Survey(NamedTuple):
    """A table, standardised and with its seasons found."""

    timeline: Timeline
    scaling: Scaling
    positions: Vector
    values: Matrix
    """Standardised."""
    distinct: tuple[int, ...]
    """For each channel: 0 if empty, 1 if constant, 2 if binary and otherwise 3."""
    seasons: list[Season]

    @staticmethod
    def of(table: Table, *, repeats: int) -> "Survey":
        """The survey of rows in any order. It takes `repeats` regular spikes to make a season."""
        observed = int(np.isfinite(table.values).sum(0).max(initial=0))
        if observed < FEWEST_ROWS:
            raise ValueError(
                f"Too few rows: fitting a model needs at least {FEWEST_ROWS} observed values, "
                f"but there are {observed}."
            )
        timeline, scaling = Timeline.of(table), Scaling.of(table.values)
        values = scaling.apply(table.values)
        rows = np.arange(len(values), dtype=float)
        positions = timeline.positions(rows if table.ticks is None else table.ticks)
        distinct = tuple(count_values(column) for column in values.T)
        # Beside real measurements, binary channels are taken to be switches with no season.
        searched = np.where(np.equal(distinct, max(distinct)), values, np.nan)
        order = np.argsort(positions, kind="stable")
        seasons = find_seasons(
            searched[order], positions[order], tuple(timeline.calendar()), repeats
        )
        seasons = [s._replace(held_out=s.held_out[np.argsort(order)]) for s in seasons]
        return Survey(timeline, scaling, positions, values, distinct, seasons)

    @property
    def pattern(self) -> Matrix:
        """The seasons' part of each row."""
        return sum((season.held_out for season in self.seasons), np.zeros(self.values.shape))

    def describe(self, structures: Sequence[Structure], factors: int) -> str:
        """The model in words, given the structure of each channel that varies."""
        names, channels = self.timeline.calendar(), len(self.distinct)
        periods = [
            f"{names[season.period]} ({season.period:g} steps)"
            if season.period in names
            else f"{season.period:g} steps"
            for season in self.seasons
        ]
        seasons = [f"a season of {period}" for period in periods]
        if channels == 1:
            if not structures:
                return "A constant."
            level, *noise = _parts(structures[0], float(self.scaling.scale[0]))
            return _sentence([level, *seasons, *noise])
        counts = Counter(_listed(_parts(structure)) for structure in structures)
        groups = [f"{count} with {parts}" for parts, count in counts.most_common()]
        for code, word in enumerate(["empty", "constant", "binary"]):
            groups += [f"{self.distinct.count(code)} {word}"] * (code in self.distinct)
        shared = [*seasons, f"{factors} latent factor{'s' * (factors != 1)}"]
        return f"{channels} channels: {'; '.join(groups)}. They share {_listed(shared)}."


def shared_precision(residuals: Matrix) -> tuple[Float[np.ndarray, "p p"], int]:
    """The precision of the channels' residuals, and the number of latent factors behind them.

    A factor is an eigenvalue of the correlation above what independent channels would give
    (Marchenko and Pastur 1967). The ridge grows as the rows get fewer.
    """
    rows, channels = residuals.shape
    residuals = np.nan_to_num(residuals)
    limit = 10 * np.quantile(np.abs(residuals), 0.99, axis=0, method="lower")
    residuals = np.clip(residuals, -limit, limit)
    spread = np.sqrt(np.mean(residuals**2, axis=0)) + 0.1
    correlation = (residuals / spread).T @ (residuals / spread) / rows
    factors = np.sum(np.linalg.eigvalsh(correlation) > (1 + 1.5 * np.sqrt(channels / rows)) ** 2)
    ridge = 0.02 + 2 * channels / rows + np.maximum(0.5 - np.diag(correlation), 0)
    return np.linalg.inv(correlation + np.diag(ridge)) / np.outer(spread, spread), int(factors)


def _parts(structure: Structure, scale: float | None = None) -> list[str]:
    def sized(words: str, variance: float, more: str = "") -> str:
        return words if scale is None else f"{words} (sd {scale * variance**0.5:.3g}{more})"

    if structure.slope:
        parts = [sized("a trend whose slope drifts", structure.slope, " a step")]
        parts += [sized("a drifting level", structure.level, " a step")] * bool(structure.level)
    elif structure.level:
        words = "a drifting level" + " with a steady slope" * structure.trending
        parts = [sized(words, structure.level, " a step")]
    else:
        parts = ["a straight trend" if structure.trending else "a steady level"]
    if structure.transient:
        more = f", coefficient {structure.persistence:g}"
        parts.append(sized("AR(1) noise", structure.transient, more))
    return parts + [sized("white noise", structure.noise)] * bool(structure.noise)


def _listed(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _sentence(parts: list[str]) -> str:
    words = _listed(parts)
    return f"{words[0].upper()}{words[1:]}."
