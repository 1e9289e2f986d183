"""Noticing data that vary too little beside their size for the precision."""

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Bool, Float

from ssjax.frames.notices import warn_caller

# The judgement reads this many blocks of successive rows, so its cost does not grow with T.
_BLOCKS = 8
_ROWS_IN_A_BLOCK = 32
# A difference is spoilt if rounding changes it by over this share, and a channel is if over this
# share of its differences are. For white noise that is a float spacing of about a third of its
# standard deviation, where rounding adds 1% to the variance.
_SPOILT_SHARE = 0.25
# Of fewer differences than this, a quarter could be small by chance.
_FEWEST_SPOILT = 2
# Differences below this share of the values are the rounding of float64 itself.
_FLOAT64_RESIDUE = 64 * float(np.finfo(np.float64).eps)
# Rounding to float32 changes a second difference by at most this share of the values.
_FLOAT32_ERROR = 2 * float(np.finfo(np.float32).eps)

# Coefficients are off by a fiftieth of a standard error or more once the product of the two largest
# ratios of a regressor's mean to its spread reaches this share of 1 / eps. A lone such regressor
# does the same harm as a pair whose second ratio is the other number.
_MOST_OFFSET_PRODUCT = 0.01
_LEAST_SECOND_RATIO = 10


def loses_variation(values: np.ndarray, dtype: DTypeLike) -> bool:
    """Whether a cast to `dtype` spoils the changes between rows, in any column of `values`."""
    if np.dtype(dtype) != np.float32 or not values.size or not values.ndim:
        return False
    if values.dtype.kind not in "iuf" or np.can_cast(values.dtype, np.float32):
        return False
    sample = _sample_rows(values)
    missing = ~np.isfinite(sample)
    if missing.any():
        # Each column's observed cells go first, so that a difference spans any gap.
        order = np.argsort(missing, axis=0, kind="stable")
        sample = np.take_along_axis(np.where(missing, np.nan, sample), order, axis=0)
    first = sample[1:] - sample[:-1]
    second = first[1:] - first[:-1]
    # Most data leave here: no second difference is so small that rounding could spoil it.
    least_safe = np.abs(sample[2:]) * (_FLOAT32_ERROR / _SPOILT_SHARE)
    if not (np.abs(second) < least_safe).any():
        return False

    with np.errstate(over="ignore"):
        error = sample.astype(np.float32) - sample
    # Noise on a steep trend shows only in second differences. Those of a smooth curve are small
    # too, but keep their sign from row to row, where those of noise mostly change it.
    turns = np.sign(second[1:]) * np.sign(second[:-1])
    is_noisy = np.nansum(turns, axis=0) < 0
    spoilt = _is_spoilt(sample, error, order=1) | (is_noisy & _is_spoilt(sample, error, order=2))
    return bool(spoilt.any())


def warn_of_lost_variation(values: np.ndarray, dtype: DTypeLike, name: str) -> None:
    """Warn, with the remedy, if the cast of `values` to `dtype` loses their variation."""
    if loses_variation(values, dtype):
        warn_caller(
            f"`{name}` varies too little beside its size for float32, which rounds the variation "
            "away, so the results will be wrong. Subtract a constant such as the first value, or "
            'work in float64: `jax.config.update("jax_enable_x64", True)`.'
        )


def warn_of_offset_regressors(regressors: Float[np.ndarray, "time k"], dtype: DTypeLike) -> None:
    """Warn if regressors are so near to constant that rounding will confound them with a level."""
    values = _sample_rows(regressors)
    spreads = values.std(axis=0)
    varies = spreads > _FLOAT64_RESIDUE * np.abs(values).max(axis=0)
    ratios = np.sort(np.abs(values.mean(axis=0))[varies] / spreads[varies])[::-1]
    largest, second = np.append(ratios, [0, 0])[:2]
    if largest * max(second, _LEAST_SECOND_RATIO) * np.finfo(dtype).eps > _MOST_OFFSET_PRODUCT:
        warn_caller(
            f"A regressor's mean is {largest:.2g} times its standard deviation, which is too much "
            f"for {np.dtype(dtype)}: the coefficients and their errors may be wrong. Subtract a "
            "constant from each such regressor, the same one for past and future rows. A level "
            "takes that up."
        )


def _sample_rows(values: np.ndarray) -> Float[np.ndarray, "rows columns"]:
    """Evenly spread blocks of rows, in float64."""
    if len(values) > _BLOCKS * _ROWS_IN_A_BLOCK:
        stride = len(values) // _BLOCKS
        blocks = values[: _BLOCKS * stride].reshape(_BLOCKS, stride, *values.shape[1:])
        values = blocks[:, :_ROWS_IN_A_BLOCK]
        return np.asarray(values, np.float64).reshape(_BLOCKS * _ROWS_IN_A_BLOCK, -1)
    return np.asarray(values, np.float64).reshape(len(values), -1)


def _is_spoilt(
    sample: Float[np.ndarray, "rows columns"], error: Float[np.ndarray, "rows columns"], order: int
) -> Bool[np.ndarray, " columns"]:
    change = np.abs(np.diff(sample, order, axis=0))
    moves = change > _FLOAT64_RESIDUE * np.abs(sample[order:])
    with np.errstate(invalid="ignore"):
        spoilt = moves & (np.abs(np.diff(error, order, axis=0)) > _SPOILT_SHARE * change)
    count = spoilt.sum(axis=0)
    return (count >= _FEWEST_SPOILT) & (count > _SPOILT_SHARE * moves.sum(axis=0))
