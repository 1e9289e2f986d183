"""Noticing that the rows from which the scales were learned no longer describe the data.

A particle's sufficient statistics are never revised. After a quiet start it takes ordinary rows
for outliers, which then teach it almost nothing; after a wild one, its sum of squares stays too
large. So the size of each channel's forecast errors is tested for a change point, and the
particles start afresh when the rows before it should no longer count.

The errors are the pilot filter's, so the test is the same for every key, and what the particles
believe cannot feed back into it. They are taken in blocks, and a block's *size* is the log of its
mean absolute error, with outliers capped. Sizes are nearly Gaussian and nearly independent. The
change point is the split of the sizes that leaves the least sum of squares. To keep the memory
constant, only the latest splits compete with the best one so far.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

BLOCK_LENGTH = 5
# How many of the latest splits compete.
_RECENT_BLOCKS = 12
# How many blocks say whether a change has passed.
_LATEST_BLOCKS = 4
# An error is capped at this multiple of the median of its block and the two beside it, which is
# about two standard deviations.
_CAP_OVER_MEDIAN = 3.0
# A block of nothing but ties has no log. It counts as this far below the mean size.
_TIED_BLOCK_DROP = 5.0

# The variance of a block's size under Gaussian noise. An estimate from few blocks may not be less.
_GAUSSIAN_SIZE_VARIANCE = 0.45**2
# Any more comes from clusters of outliers, which span blocks, and so counts this many times.
_EXCESS_VARIANCE_WEIGHT = 4.0
# The t statistic at which a change is significant. A needless restart costs only some early rows.
_SIGNIFICANT_T = 3.3
# The particles recover by themselves from a change by less than this factor.
_MILD_FACTOR = 2.0
# A mild change counts only in this many first blocks. Later a restart would discard too much.
_EARLY_BLOCKS = 48
_LARGE_FACTOR = 4.0
# Errors that stay large for this many blocks are no burst of outliers, however many rows came
# before. There is no such rule for small errors: a pause does no harm while it is the minority.
_LONGEST_BURST = 20
# New units are not measured on errors of which more than this share are ties.
_LARGEST_TIED_SHARE = 0.25


class ScaleChange(NamedTuple):
    """Each channel's likeliest change point. Its properties also work on NumPy arrays."""

    earlier_blocks: Int[Array, " p"]
    later_blocks: Int[Array, " p"]
    log_factor: Float[Array, " p"]
    """The mean size after it, less the mean size before."""
    significant: Bool[Array, " p"]
    ongoing: Bool[Array, " p"]
    """Whether the latest blocks are still nearer the later mean than the earlier."""

    @property
    def large(self) -> Bool[Array, " p"]:
        """Whether the change is both certain and too large for one scale to serve both sides."""
        return self.significant & (abs(self.log_factor) > math.log(_LARGE_FACTOR))

    @property
    def outdates_earlier_rows(self) -> Bool[Array, " p"]:
        """Whether the scales should be learned from the later rows alone."""
        early = self.earlier_blocks + self.later_blocks <= _EARLY_BLOCKS
        mild = self.significant & early & (abs(self.log_factor) > math.log(_MILD_FACTOR))
        outnumbered = self.later_blocks >= self.earlier_blocks
        risen = self.large & self.ongoing & (self.log_factor > 0)
        lasting_rise = risen & (self.later_blocks >= _LONGEST_BURST)
        return (outnumbered & (mild | self.large)) | lasting_rise


class ScaleMonitor(NamedTuple):
    """The sizes of each channel's forecast errors, since the start or the last restart."""

    last_values: Float[Array, " p"]
    """Each channel's latest observed value. One that repeats it is a tie, with an error of zero."""
    recent_errors: Float[Array, "p sample"]
    """Absolute values, the newest first."""
    error_counts: Int[Array, " p"]
    recent_sizes: Float[Array, "p recent"]
    """The newest first."""
    mean_size: Float[Array, " p"]
    sum_of_squares: Float[Array, " p"]
    """Of the sizes, about their mean."""
    later_blocks: Int[Array, " p"]
    """How many blocks follow the best split."""
    later_mean_size: Float[Array, " p"]

    @staticmethod
    def start(channels: int, sample_size: int, dtype: DTypeLike) -> "ScaleMonitor":
        """The monitor before any row. It keeps the latest `sample_size` errors."""
        zeros = jnp.zeros(channels, dtype)
        no_counts = jnp.zeros(channels, jnp.int32)
        return ScaleMonitor(
            last_values=zeros,
            recent_errors=jnp.zeros((channels, sample_size), dtype),
            error_counts=no_counts,
            recent_sizes=jnp.zeros((channels, _RECENT_BLOCKS), dtype),
            mean_size=zeros,
            sum_of_squares=zeros,
            later_blocks=no_counts,
            later_mean_size=zeros,
        )

    @property
    def blocks(self) -> Int[Array, " p"]:
        """How many blocks have a size. The latest whole block waits for the next."""
        return (self.error_counts // BLOCK_LENGTH - 1).clip(0)

    @property
    def is_varying(self) -> Bool[Array, " p"]:
        """Whether the latest errors can give a unit."""
        sample_size = self.recent_errors.shape[1]
        return jnp.sum(self.recent_errors == 0, axis=1) <= _LARGEST_TIED_SHARE * sample_size

    def with_errors(
        self, y: Float[Array, " p"], errors: Float[Array, " p"], scored: Bool[Array, " p"]
    ) -> "ScaleMonitor":
        """The monitor after a row, whose `scored` cells have these absolute forecast errors."""
        errors = jnp.where(y == self.last_values, 0, errors)
        pushed = _with_newest(self.recent_errors, errors)
        monitor = self._replace(
            last_values=jnp.where(jnp.isnan(y), self.last_values, y),
            recent_errors=jnp.where(scored[:, None], pushed, self.recent_errors),
            error_counts=self.error_counts + scored,
        )
        ends_block = monitor.blocks > self.blocks

        def by_channel(new: Array, old: Array) -> Array:
            return jnp.where(jnp.expand_dims(ends_block, range(1, new.ndim)), new, old)

        return jax.tree.map(by_channel, _with_latest_block(monitor), monitor)

    def change(self) -> ScaleChange:
        """The best split, and a two-sample t test of it. It also works on NumPy arrays."""
        blocks = self.blocks
        earlier_blocks = blocks - self.later_blocks
        dtype = self.mean_size.dtype
        excess = self.later_mean_size - self.mean_size
        log_factor = excess * blocks.astype(dtype) / earlier_blocks.clip(1).astype(dtype)
        between = self.later_blocks.astype(dtype) * excess * log_factor
        within = (self.sum_of_squares - between) / (blocks - 2).clip(1).astype(dtype)
        latest_size = self.recent_sizes[:, :_LATEST_BLOCKS].mean(axis=1)
        ongoing = (self.later_mean_size - latest_size) * log_factor < log_factor**2 / 2
        # A start that is itself uneven would hide behind its own variance. So once the recent
        # blocks all follow the split, theirs is taken if it is less.
        settled = (ongoing & (self.later_blocks >= _RECENT_BLOCKS)).astype(dtype)
        within = within - settled * (within - self.recent_sizes.var(axis=1, ddof=1)).clip(0)
        excess_variance = (within - _GAUSSIAN_SIZE_VARIANCE).clip(0)
        variance = _GAUSSIAN_SIZE_VARIANCE + _EXCESS_VARIANCE_WEIGHT * excess_variance
        return ScaleChange(
            earlier_blocks=earlier_blocks,
            later_blocks=self.later_blocks,
            log_factor=log_factor,
            significant=between > _SIGNIFICANT_T**2 * variance,
            ongoing=ongoing,
        )

    def calls_for_restart(self, buffered_rows: int) -> Bool[Array, ""]:
        """Whether to start afresh from this many latest rows, which must all follow the change."""
        change = self.change()
        fewest_errors = max(buffered_rows, self.recent_errors.shape[1])
        enough = change.later_blocks * BLOCK_LENGTH >= fewest_errors
        return jnp.any(change.outdates_earlier_rows & enough & self.is_varying)

    def restarted(self) -> "ScaleMonitor":
        """The monitor of the latest errors alone.

        The new particles learn from those rows, so those too must stay open to a later change.
        """
        most_blocks = self.recent_errors.shape[1] // BLOCK_LENGTH
        blocks = jnp.minimum(self.blocks, most_blocks)
        kept = jnp.arange(_RECENT_BLOCKS) < blocks[:, None]
        mean = jnp.sum(self.recent_sizes, axis=1, where=kept) / blocks.clip(1)
        return self._replace(
            error_counts=self.error_counts - (self.blocks - blocks) * BLOCK_LENGTH,
            mean_size=mean,
            sum_of_squares=jnp.sum((self.recent_sizes - mean[:, None]) ** 2, axis=1, where=kept),
            later_blocks=jnp.zeros_like(blocks),
            later_mean_size=mean,
        )


def _with_latest_block(monitor: ScaleMonitor) -> ScaleMonitor:
    """The monitor with the size of one more block."""
    dtype = monitor.mean_size.dtype
    blocks = monitor.blocks.clip(1)
    mean_error = _capped_mean_of_middle_block(monitor.recent_errors[:, : 3 * BLOCK_LENGTH])
    # A channel that is constant from its first block lies below whatever follows, in any units.
    usual_size = jnp.where(blocks > 1, monitor.mean_size, math.log(jnp.finfo(dtype).tiny))
    size = jnp.where(mean_error > 0, jnp.log(mean_error), usual_size - _TIED_BLOCK_DROP)
    recent_sizes = _with_newest(monitor.recent_sizes, size)
    # Welford's updates.
    mean = monitor.mean_size + (size - monitor.mean_size) / blocks
    sum_of_squares = monitor.sum_of_squares + (size - monitor.mean_size) * (size - mean)

    # The splits that compete: the best so far, and one before each of the recent blocks.
    best_count = monitor.later_blocks + 1
    best_mean = monitor.later_mean_size + (size - monitor.later_mean_size) / best_count
    recent_counts = jnp.arange(1, _RECENT_BLOCKS + 1, dtype=jnp.int32)
    recent_counts = jnp.broadcast_to(recent_counts, recent_sizes.shape)
    later_counts = jnp.column_stack([best_count, recent_counts])
    later_means = jnp.column_stack([best_mean, jnp.cumsum(recent_sizes, axis=1) / recent_counts])
    earlier_counts = blocks[:, None] - later_counts
    # This is proportional to the sum of squares between the two sides.
    between = (later_means - mean[:, None]) ** 2 * later_counts / earlier_counts.clip(1)
    best = jnp.argmax(jnp.where(earlier_counts > 0, between, -1), axis=1, keepdims=True)
    chosen = jnp.arange(_RECENT_BLOCKS + 1) == best
    return monitor._replace(
        recent_sizes=recent_sizes,
        mean_size=mean,
        sum_of_squares=sum_of_squares,
        later_blocks=jnp.sum(later_counts, axis=1, where=chosen, dtype=jnp.int32),
        later_mean_size=jnp.sum(later_means, axis=1, where=chosen),
    )


def _capped_mean_of_middle_block(errors: Float[Array, "p length"]) -> Float[Array, " p"]:
    """Both neighbours set the cap, so that it removes an outlier but does not blur a change."""
    untied = jnp.where(errors > 0, errors, jnp.inf)
    ranks = jnp.sum(untied[:, None, :] <= untied[:, :, None], axis=2)
    count = jnp.sum(errors > 0, axis=1, keepdims=True)
    median = jnp.min(jnp.where(2 * ranks >= count, untied, jnp.inf), axis=1, keepdims=True)
    middle = errors[:, BLOCK_LENGTH:-BLOCK_LENGTH]
    return jnp.mean(jnp.minimum(middle, _CAP_OVER_MEDIAN * median), axis=1)


def _with_newest(
    rows: Float[Array, "p length"], values: Float[Array, " p"]
) -> Float[Array, "p length"]:
    """Put a value at the front of each row, and drop the row's last."""
    return jnp.column_stack([values, rows[:, :-1]])
