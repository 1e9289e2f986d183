"""How surprising a value is, given the largest values that the same statistic has taken.

Real residuals are not Gaussian, so each statistic keeps the maxima of its recent blocks of rows.
They give a tail threshold, the highest that ordinary rows have reached, and the index of a Student
t tail beyond it. The few highest peaks are trusted only as far as the others make them plausible,
so one event does not hide the next. A clear incident after training leaves no peak at all, unless
it goes on, so it alarms each time that it comes.

Under a t with tail index `1 / df` and scale s, the chance of exceeding x falls about as
`(df s^2 + x^2)^(-df / 2)`. `offline/tails.py` fits such a tail to a whole series.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Bool, Float, Int

from ssjax.backend.trees import select
from ssjax.detection import tuning
from ssjax.detection.arrays import TINY_FACTOR, AnyArray, PerChannel, PerStatistic

PerSide: TypeAlias = Float[AnyArray, "2 statistics p"]
"""Each statistic has two tails, indexed by `UPPER` and `LOWER`."""
UPPER = 0
LOWER = 1

# Keeps the surprise finite until the first block has been fitted.
_INITIAL_SIZE = 1e-9


class BlockMaxima(NamedTuple):
    """The highest block maxima in each tail of each statistic, in falling order."""

    peaks: Float[AnyArray, "peaks 2 statistics p"]
    rows: PerChannel
    """How many observed rows they were chosen from; `blocks` is how many blocks."""
    blocks: PerChannel

    def add(self, maximum: PerSide, rows: PerChannel) -> "BlockMaxima":
        """The list after one more block.

        Each entry becomes the median of itself, the entry above and the new value. That inserts
        the value with no sort.
        """
        above = jnp.concatenate([jnp.full_like(maximum, jnp.inf)[None], self.peaks[:-1]])
        return BlockMaxima(
            peaks=jnp.maximum(self.peaks, jnp.minimum(above, maximum)),
            rows=self.rows + rows,
            blocks=self.blocks + (rows > 0),
        )


class Calibration(NamedTuple):
    """The history of each statistic, and the tail fitted to it at the end of the last block."""

    maxima: BlockMaxima
    newer_maxima: BlockMaxima
    """The list that replaces `maxima` at the next multiple of `CALIBRATION_MEMORY` rows."""
    block_maximum: PerSide
    """So far in the block that is open, which has had `block_rows` observed rows."""
    block_rows: PerChannel
    tail_threshold: PerSide
    tail_index: PerSide
    """The reciprocal of the degrees of freedom."""
    sd: PerStatistic
    """The standard deviation of the body of the distribution."""
    incident_rows_left: PerChannel
    """Until the latest incident is over, which has lasted `incident_rows` so far."""
    incident_rows: PerChannel

    @staticmethod
    def start(statistics: int, channels: int) -> "Calibration":
        """The calibration before any row."""
        shape = (2, statistics, channels)
        empty = BlockMaxima(
            peaks=jnp.zeros((tuning.PEAKS_KEPT, *shape)),
            rows=jnp.zeros(channels),
            blocks=jnp.zeros(channels),
        )
        return Calibration(
            maxima=empty,
            newer_maxima=empty,
            block_maximum=jnp.zeros(shape),
            block_rows=jnp.zeros(channels),
            tail_threshold=jnp.full(shape, _INITIAL_SIZE, float),
            tail_index=jnp.full(shape, tuning.LEAST_TAIL_INDEX, float),
            sd=jnp.full((statistics, channels), _INITIAL_SIZE, float),
            incident_rows_left=jnp.zeros(channels),
            incident_rows=jnp.zeros(channels),
        )

    def surprise(self, values: PerStatistic) -> PerStatistic:
        """Minus the log of the chance that an ordinary row goes as far as `values`.

        The chance of reaching the tail threshold is one in the number of rows seen. Beyond it the
        chance follows the t, and below it a power law.
        """
        threshold = jnp.where(values > 0, self.tail_threshold[UPPER], self.tail_threshold[LOWER])
        tail_index = jnp.where(values > 0, self.tail_index[UPPER], self.tail_index[LOWER])
        in_tail = jnp.abs(values) > threshold
        offset = self.sd**2 / tail_index
        tail_ratio = (offset + values**2) / (offset + threshold**2)
        ratio = jnp.where(in_tail, tail_ratio, (values / threshold) ** 2)
        power = jnp.where(in_tail, 1 / tail_index, tuning.BODY_POWER) / 2
        return jnp.log1p(self.maxima.rows) + power * jnp.log(ratio + TINY_FACTOR)

    @property
    def short_history_bonus(self) -> PerChannel:
        """The surprise that a channel gains while few rows have been seen.

        The tail beyond a short history's peaks is fitted with caution, and without this it would
        raise almost no alarm.
        """
        return jnp.log1p(tuning.SHORT_HISTORY_ROWS / (1 + self.maxima.rows))

    @property
    def is_in_incident(self) -> Bool[AnyArray, " p"]:
        """Whether the latest row was part of a clear incident that has not become the rule."""
        return (self.incident_rows > 0) & (self.incident_rows <= tuning.LONGEST_INCIDENT)

    def observe(
        self,
        values: PerStatistic,
        observed: Bool[AnyArray, " p"],
        is_clear: Bool[AnyArray, "statistics p"],
    ) -> "Calibration":
        """The calibration with one more row in its open block, unless that is part of an incident.

        An incident is a value that `is_clear`, and is well above all the peaks but the highest.
        """
        second_peak = jnp.where(
            values > 0, self.maxima.peaks[1, UPPER], self.maxima.peaks[1, LOWER]
        )
        starts = jnp.any(
            is_clear & (jnp.abs(values) > tuning.INCIDENT_PEAK_RATIO * second_peak), axis=0
        )
        rows_left = jnp.where(
            starts, tuning.INCIDENT_ROWS, jnp.maximum(self.incident_rows_left - 1, 0)
        )
        rows = jnp.where(rows_left > 0, self.incident_rows + 1, 0)
        following = self._replace(incident_rows_left=rows_left, incident_rows=rows)
        learned = observed & ~following.is_in_incident
        sizes = jnp.where(learned, jnp.stack([values, -values]), 0)
        return following._replace(
            block_maximum=jnp.maximum(self.block_maximum, sizes),
            block_rows=self.block_rows + learned,
        )

    def close_block(self, row: Int[AnyArray, ""]) -> "Calibration":
        """File the block that ends before `row`."""
        maxima = self.maxima.add(self.block_maximum, self.block_rows)
        newer = self.newer_maxima.add(self.block_maximum, self.block_rows)
        forgets = row % tuning.CALIBRATION_MEMORY == 0
        return self._replace(
            maxima=select(forgets, newer, maxima),
            newer_maxima=select(forgets, jax.tree.map(jnp.zeros_like, newer), newer),
            block_maximum=jnp.zeros_like(self.block_maximum),
            block_rows=jnp.zeros_like(self.block_rows),
        )

    def estimate_tail_index(self, sd: PerStatistic) -> PerSide:
        """The tail index, from how far the middle peaks exceed a Gaussian's with this `sd`.

        A t quantile exceeds the Gaussian one, q, by a factor near `exp((q^2 - 2) / (4 df))` when
        the two have the same mean absolute value. So `1 / df` is near `4 log(factor) / (q^2 - 2)`.
        Here a margin for sampling error comes off the log.
        """
        blocks = self.maxima.blocks
        count = jnp.clip(blocks // 2, 1, tuning.PEAKS_KEPT)
        ranks = jnp.arange(tuning.PEAKS_KEPT)[:, None]
        # The highest peaks may be anomalies.
        used = (ranks >= count // tuning.TAIL_SKIPPED_DIVISOR) & (ranks < count)
        weights = used / used.sum(axis=0)
        mean_rank = jnp.sum(weights * ranks, axis=0) + 0.5
        mean_peak = jnp.sum(weights[:, None, None] * self.maxima.peaks, axis=0)

        # If a row exceeds a value with chance c, a block of m rows does with `1 - exp(-m c)`.
        exceedances_per_block = -jnp.log1p(-mean_rank / (blocks + 1))
        rows = self.maxima.rows + tuning.CALIBRATION_BLOCK_ROWS
        chance = exceedances_per_block * (blocks + 1) / rows
        gaussian_quantile = -ndtri(jnp.minimum(chance, tuning.TAIL_LARGEST_CHANCE))

        log_ratio = jnp.log(mean_peak / (sd * gaussian_quantile) + TINY_FACTOR)
        sampling_margin = tuning.TAIL_MARGIN / (jnp.sqrt(count) * gaussian_quantile**2)
        excess = log_ratio - sampling_margin
        tail_index = 4 * excess / jnp.maximum(gaussian_quantile**2 - 2, 1)
        return jnp.clip(tail_index, 0, tuning.TAIL_INDEX_RANGE) + tuning.LEAST_TAIL_INDEX

    def refitted(
        self, sd: PerStatistic, tail_index: PerSide, trust_all: Bool[AnyArray, " p"]
    ) -> "Calibration":
        """The calibration with a new tail. In the channels `trust_all`, every peak was ordinary."""
        peaks = self.maxima.peaks
        trusted_rank = jnp.minimum(self.maxima.blocks // 2, tuning.UNTRUSTED_PEAKS)
        is_trusted_rank = (jnp.arange(tuning.PEAKS_KEPT)[:, None] == trusted_rank)[:, None, None]
        trusted = jnp.maximum(jnp.sum(jnp.where(is_trusted_rank, peaks, 0), axis=0), sd)
        # The value that the t makes `PLAUSIBLE_RARITY` times rarer than the trusted peak.
        offset = sd**2 / tail_index
        growth = (tuning.PLAUSIBLE_RARITY**2) ** tail_index
        plausible = jnp.sqrt((offset + trusted**2) * growth - offset)
        highest = jnp.where(trust_all, peaks[0], jnp.minimum(peaks[0], plausible))
        return self._replace(
            tail_threshold=jnp.maximum(highest, trusted), tail_index=tail_index, sd=sd
        )
