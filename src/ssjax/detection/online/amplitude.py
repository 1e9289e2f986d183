"""Following a season that stops, starts again or changes its amplitude."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssjax.detection import tuning
from ssjax.detection.arrays import TINY_FACTOR, AnyArray, PerChannel


class SeasonGain(NamedTuple):
    """The factor on the seasonal tables, and the regression that may replace it.

    The rows are regressed on the tables' pattern over blocks of whole cycles. A new gain is taken
    when two blocks in succession agree on it, which a level shift or one odd cycle cannot cause.
    """

    gain: PerChannel
    proposed: PerChannel
    """By the last block, or else the gain itself."""
    sums: Float[AnyArray, "6 p"]
    """In the open block, of 1, y, s, y y, y s and s s, where y is the row and s the pattern."""

    @staticmethod
    def start(zeros: PerChannel) -> "SeasonGain":
        """A gain of one, with no row seen."""
        return SeasonGain(gain=zeros + 1, proposed=zeros + 1, sums=zeros[None].repeat(6, axis=0))

    def observe(
        self, values: PerChannel, pattern: PerChannel, observed: Bool[Array, " p"], rows: PerChannel
    ) -> "SeasonGain":
        """Add a row, and close each channel's block once it holds `rows` of them."""
        y = jnp.where(observed, values, 0)
        s = jnp.where(observed, pattern, 0)
        sums = self.sums + jnp.stack([observed * 1.0, y, s, y * y, y * s, s * s])
        count = jnp.maximum(sums[0], 1)
        yy = sums[3] - sums[1] ** 2 / count
        ys = sums[4] - sums[1] * sums[2] / count
        ss = sums[5] - sums[2] ** 2 / count
        fitted = ys / (ss + TINY_FACTOR)
        change = jnp.abs(fitted - self.gain)

        fits_better = change**2 * ss > (tuning.GAIN_ERROR_RATIO - 1) * (yy - fitted * ys)
        is_large = change > tuning.LEAST_GAIN_CHANGE * jnp.maximum(fitted, self.gain)
        is_proposed = fits_better & is_large & (ss > count * tuning.SMALLEST_NOISE_SD**2)
        agrees = jnp.abs(fitted - self.proposed) < tuning.GAIN_AGREEMENT * change
        closes = sums[0] >= rows
        gain = jnp.where(closes & is_proposed & agrees, fitted, self.gain)
        return SeasonGain(
            gain=gain,
            proposed=jnp.where(closes, jnp.where(is_proposed, fitted, gain), self.proposed),
            sums=jnp.where(closes, 0, sums),
        )
