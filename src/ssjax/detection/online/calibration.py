"""How surprising a value is, given the largest values that the same statistic has taken.

Real residuals are not Gaussian, so each statistic keeps the peaks of its recent blocks of rows.
They give a ceiling, the highest that ordinary rows have reached, and the weight of a Student t
tail beyond it. The few highest peaks are trusted only as far as the others make them plausible,
so one incident does not hide the next, while a spike that keeps coming becomes ordinary.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

BLOCK = 16
MEMORY = 8192
"""A peak is remembered for between this many rows and twice as many."""

_PEAKS = 16
_TRUSTED_RANK = 5
# Below the ceiling, the chance of a value falls as this power of its size.
_BODY_POWER = 12
# Bounds on the reciprocal of the tail's degrees of freedom.
_LIGHTEST, _HEAVIEST = 0.02, 0.45

Views = Float[Array, "views p"]
Sided = Float[Array, "2 views p"]


class Peaks(NamedTuple):
    """The highest block maxima of each statistic, upwards and downwards, in falling order."""

    heights: Float[Array, "peaks 2 views p"]
    rows: Float[Array, " p"]
    """How many observed rows they were chosen from; `blocks` is how many blocks."""
    blocks: Float[Array, " p"]

    def add(self, height: Sided, rows: Float[Array, " p"]) -> "Peaks":
        """The list after one more block. Each entry becomes the median of three: no sort."""
        above = jnp.concatenate([jnp.full_like(height, jnp.inf)[None], self.heights[:-1]])
        heights = jnp.maximum(self.heights, jnp.minimum(above, height))
        return Peaks(heights, self.rows + rows, self.blocks + (rows > 0))


class Calibration(NamedTuple):
    """The history of each statistic, and the tail fitted to it at the end of the last block."""

    peaks: Peaks
    newer_peaks: Peaks
    """The list that replaces `peaks` at the next multiple of `MEMORY` rows."""
    block_height: Sided
    block_rows: Float[Array, " p"]
    ceiling: Sided
    heaviness: Sided
    width: Views
    """The standard deviation of the body."""

    @staticmethod
    def start(views: int, channels: int) -> "Calibration":
        """The calibration before any row."""
        sided, count = jnp.zeros((2, views, channels)), jnp.zeros(channels)
        peaks = Peaks(jnp.zeros((_PEAKS, *sided.shape)), count, count)
        tail = sided + 1e-9, sided + _LIGHTEST, sided[0] + 1e-9
        return Calibration(peaks, peaks, sided, count, *tail)

    def surprise(self, values: Views) -> Views:
        """Minus the log of the chance that an ordinary row goes as far as `values`."""
        ceiling, heaviness = (jnp.where(values > 0, *x) for x in (self.ceiling, self.heaviness))
        knee = self.width**2 / heaviness
        beyond = jnp.abs(values) > ceiling
        ratio = jnp.where(beyond, (knee + values**2) / (knee + ceiling**2), (values / ceiling) ** 2)
        power = jnp.where(beyond, 1 / heaviness, _BODY_POWER) / 2
        return jnp.log1p(self.peaks.rows) + power * jnp.log(ratio + 1e-30)

    def observe(self, values: Views, seen: Array) -> "Calibration":
        """The calibration with one more row in its current block."""
        height = jnp.maximum(self.block_height, seen * jnp.stack([values, -values]))
        return self._replace(block_height=height, block_rows=self.block_rows + seen)

    def close_block(self, row: Array) -> "Calibration":
        """File the block that ends before `row`."""
        block = self.block_height, self.block_rows
        peaks, newer = self.peaks.add(*block), self.newer_peaks.add(*block)
        turn = row % MEMORY == 0
        return self._replace(
            peaks=Peaks(
                *(jnp.where(turn, new, old) for new, old in zip(newer, peaks, strict=True))
            ),
            newer_peaks=Peaks(*(jnp.where(turn, 0, new) for new in newer)),
            block_height=jnp.zeros_like(self.block_height),
            block_rows=jnp.zeros_like(self.block_rows),
        )

    def heaviness_beside(self, width: Views) -> Sided:
        """How far the middle peaks exceed those of a Gaussian of this width, beyond chance.

        A t quantile exceeds the Gaussian one, q, by a factor near `exp((q^2 - 2) / (4 df))` when
        the two have the same mean absolute value.
        """
        heights, rows, blocks = self.peaks
        count = jnp.clip(blocks // 2, 1, _PEAKS)
        ranks = jnp.arange(_PEAKS)[:, None]
        used = (ranks >= count // 3) & (ranks < count)
        weights = used / used.sum(0)
        rank = jnp.sum(weights * ranks, 0) + 0.5
        chance = -jnp.log1p(-rank / (blocks + 1)) * (blocks + 1) / (rows + BLOCK)
        gaussian = -ndtri(jnp.minimum(chance, 0.2))
        height = jnp.sum(weights[:, None, None] * heights, 0)
        excess = jnp.log(height / (width * gaussian) + 1e-30) - 1.4 / (count**0.5 * gaussian**2)
        return jnp.clip(6 * excess / jnp.maximum(gaussian**2 - 2, 1), 0, _HEAVIEST) + _LIGHTEST

    def refitted(self, width: Views, heaviness: Sided, trusting: Array) -> "Calibration":
        """The calibration with a new tail. For `trusting` channels, every peak was ordinary."""
        heights, _, blocks = self.peaks
        rank = jnp.minimum(blocks // 2, _TRUSTED_RANK)
        chosen = (jnp.arange(_PEAKS)[:, None] == rank)[:, None, None]
        trusted = jnp.maximum(jnp.sum(jnp.where(chosen, heights, 0), 0), width)
        # The height at which the tail is half as likely as at the trusted peak.
        knee = width**2 / heaviness
        plausible = jnp.sqrt((knee + trusted**2) * 4**heaviness - knee)
        ceiling = jnp.where(trusting, heights[0], jnp.minimum(heights[0], plausible))
        return self._replace(
            ceiling=jnp.maximum(ceiling, trusted), heaviness=heaviness, width=width
        )
