"""Warnings of data that one scale for each noise cannot describe. All of it is NumPy."""

import math
from typing import NamedTuple

import numpy as np

from ssjax.filters.learning_smc.scale_monitor import BLOCK_LENGTH, ScaleChange
from ssjax.frames.notices import warn_caller

# Fewer observations than this can be tied by chance.
_FEWEST_VALUES = 20
# A Cauchy likelihood grows without bound as its scale shrinks once half the errors are zero. These
# shares leave a margin: of values that equal the commonest, and that repeat the one before.
_COMMONEST_SHARE = 0.45
_REPEATED_SHARE = 0.4
# Rounding alone adds noise of 0.29 steps. A scale under this many steps has collapsed.
_COLLAPSED_STEPS = 0.1
# Values are taken to lie on a grid if at least this share of them equal some other.
_GRID_SHARE = 0.5
_VALUES_NAMED = 3

# A change of scale is worth a warning if each side has this many blocks.
_FEWEST_BLOCKS = 10
# `gibbs` follows the majority of the rows, unless the minority reaches about this share.
_HARMFUL_MINORITY = 0.2
# Beside a constant stretch a factor means nothing, so none beyond this power of ten is stated.
_MOST_ORDERS_STATED = 3


class _Ties(NamedTuple):
    """How one channel's observed values coincide."""

    values: np.ndarray
    """The distinct values, the commonest first."""
    shares: np.ndarray
    repeated_share: float
    """The share of the values that repeat the one before."""
    tied_share: float
    """The share that equal any other."""
    step: float
    """The least difference between two distinct values; zero if there is only one."""

    @staticmethod
    def of(observed: np.ndarray) -> "_Ties":
        values, counts = np.unique(observed, return_counts=True)
        order = np.argsort(-counts, kind="stable")
        return _Ties(
            values=values[order],
            shares=counts[order] / observed.size,
            repeated_share=float(np.mean(observed[1:] == observed[:-1])),
            tied_share=float(np.sum(counts[counts > 1]) / observed.size),
            step=float(np.min(np.diff(values))) if values.size > 1 else 0.0,
        )

    def endanger(self, scale: float) -> bool:
        """Whether the ties are enough to collapse a scale, or have collapsed this one."""
        frequent = self.shares[0] >= _COMMONEST_SHARE or self.repeated_share >= _REPEATED_SHARE
        collapsed = self.tied_share >= _GRID_SHARE and 0 < scale < _COLLAPSED_STEPS * self.step
        return bool(frequent or collapsed)


def warn_of_ties(
    name: str, ys: np.ndarray, scales: np.ndarray, *, skips_constant_start: bool
) -> bool:
    """Warn of the first channel whose values are too often tied, and say whether there was one.

    Args:
        name: What learned the scales.
        ys: The observations, (T, p), with NaN for missing cells.
        scales: The scale that each channel's noise was given; zero if it has none.
        skips_constant_start: Whether the method learns nothing from a channel until it varies.
    """
    for channel, (values, scale) in enumerate(zip(ys.T, scales, strict=True)):
        observed = values[~np.isnan(values)]
        used = _without_constant_start(observed) if skips_constant_start else observed
        if used.size < _FEWEST_VALUES or not _Ties.of(used).endanger(scale):
            continue
        ties = _Ties.of(observed)
        commonest = zip(ties.values[:_VALUES_NAMED], ties.shares[:_VALUES_NAMED], strict=True)
        # Adding zero turns the -0 that rounding leaves into 0.
        named = ", ".join(f"{value + 0:.7g} ({share:.0%})" for value, share in commonest)
        warn_caller(
            f"Channel {channel} of `ys` has many tied values: the commonest are {named}, and "
            f"{ties.repeated_share:.0%} repeat the value before. {name} takes the noise to be "
            "continuous, so ties draw its scale towards zero, and every other value then looks "
            f"like an outlier or a break. The scale came out as {scale:.3g}. For counts or rounded "
            "values, add uniform noise as wide as one step, or sum over longer periods. Mark a "
            "stuck sensor's rows as NaN.",
            UserWarning,
        )
        return True
    return False


def _without_constant_start(observed: np.ndarray) -> np.ndarray:
    """A channel's observed values from the first that differs; all of them if none does."""
    differing = np.flatnonzero(observed != observed[:1])
    return observed[differing[0] :] if differing.size else observed


def warn_of_unfollowed_change(change: ScaleChange) -> bool:
    """Warn if the filter ends in a change of scale that it has not restarted for, and say so."""
    lasting = np.minimum(change.earlier_blocks, change.later_blocks) >= _FEWEST_BLOCKS
    for channel in np.flatnonzero(change.large & change.ongoing & lasting)[:1]:
        warn_caller(
            f"{_describe(change, channel)} `LearningSMC` has learned one scale from them all, so "
            "its scales and weights do not fit the later rows. It starts afresh if the change "
            "lasts. To follow it now, filter the later rows on their own.",
            UserWarning,
        )
        return True
    return False


def warn_of_two_scales(change: ScaleChange) -> None:
    """Warn if a change of scale divides a whole series into two parts that both matter."""
    minority = np.minimum(change.earlier_blocks, change.later_blocks)
    blocks = change.earlier_blocks + change.later_blocks
    harmful = (minority >= _FEWEST_BLOCKS) & (minority >= _HARMFUL_MINORITY * blocks)
    for channel in np.flatnonzero(change.large & harmful)[:1]:
        warn_caller(
            f"{_describe(change, channel)} `gibbs` fits one scale to the whole series, which may "
            "suit neither part. Sample each part on its own, or mark one as NaN.",
            UserWarning,
        )


def _describe(change: ScaleChange, channel: int) -> str:
    direction = "larger" if change.log_factor[channel] > 0 else "smaller"
    orders = abs(float(change.log_factor[channel])) / math.log(10)
    factor = f"about {10**orders:.0f} times" if orders < _MOST_ORDERS_STATED else "far"
    return (
        f"The forecast errors of channel {channel} are {factor} {direction} in its last "
        f"{BLOCK_LENGTH * change.later_blocks[channel]} or so observations than in the "
        f"{BLOCK_LENGTH * change.earlier_blocks[channel]} before."
    )
