"""Noticing that a filter has ended out of step with its data. All of it is NumPy.

A filter that resists outliers can settle on a wrong state, and then take the true data for
outliers. Its latest forecast errors show it: most of them are too large, or the large ones recur.
"""

import warnings

import numpy as np
from jaxtyping import Float

from ssjax.core.results import FilterResult

# Each of a channel's last few blocks of observations must show the trouble, so that a passing
# event does not. A block also holds a whole period of a dummy season.
_BLOCKS = 3
_SHORTEST_BLOCK = 32
# The median size of a standardised error is 0.67, and 1.07 if 30% of the rows are outliers.
_LARGEST_MEDIAN = 1.2
_LARGEST_MEDIAN_OF_A_BLOCK = 0.9
# Errors are clipped here, so that outliers cannot recur by their size alone.
_CLIP = 4.0
# Errors recur at a lag if they have this autocorrelation, which is five standard errors, and if
# the part that recurs is as large as the noise.
_LEAST_AUTOCORRELATION = 0.5
_LEAST_AUTOCOVARIANCE = 0.8
# The caller of `filter`, seen from a method's `warn_of_trouble`.
_STACK_LEVEL = 4


def warn_of_misfit(name: str, result: FilterResult, ys: np.ndarray, *, states: int) -> None:
    """Warn if the last forecasts of some channel contradict the spread that was stated for them."""
    if result.expected is None or result.expected_cov is None:
        return
    block = max(_SHORTEST_BLOCK, states + 1)
    variances = np.diagonal(np.asarray(result.expected_cov), axis1=1, axis2=2)
    with np.errstate(all="ignore"):
        errors = np.reshape(ys, variances.shape) - np.asarray(result.expected)
        standardized = np.where(np.isfinite(variances), errors / np.sqrt(variances), np.nan)
    for channel, column in enumerate(standardized.T):
        latest = column[-2 * _BLOCKS * block :]
        symptom = _too_large(column, block) or _recurring(latest, block, longest_lag=states + 1)
        if symptom:
            warnings.warn(
                f"{name} ended out of step with channel {channel}: {symptom}. So its state and "
                "its forecasts are probably wrong. Either the model's scales are too small, and "
                "`fit` will mend them, or the series has changed, and the rows since the change "
                "should be filtered on their own. `detect` says when that was.",
                stacklevel=_STACK_LEVEL,
            )
            return


def _too_large(errors: Float[np.ndarray, " time"], block: int) -> str:
    """In words, how most of the last errors are too large; empty if they are not."""
    sizes = np.abs(errors[np.isfinite(errors)][-_BLOCKS * block :])
    if sizes.size < _BLOCKS * block:
        return ""
    least_median = np.median(sizes.reshape(_BLOCKS, block), axis=1).min()
    if np.median(sizes) <= _LARGEST_MEDIAN or least_median <= _LARGEST_MEDIAN_OF_A_BLOCK:
        return ""
    return (
        f"half of its last {sizes.size} forecasts missed by {np.median(sizes):.2g} standard "
        "deviations or more"
    )


def _recurring(errors: Float[np.ndarray, " time"], block: int, *, longest_lag: int) -> str:
    """In words, how the last errors repeat earlier ones; empty if they do not."""
    rows = _BLOCKS * block
    # Rows are not dropped for a gap, which would put the phases of a season out of line.
    clipped = np.nan_to_num(np.clip(errors, -_CLIP, _CLIP))
    latest = clipped[-rows:]
    for lag in range(1, min(longest_lag, clipped.size - rows) + 1):
        products = latest * clipped[-rows - lag : -lag]
        correlated = products.sum() > _LEAST_AUTOCORRELATION * np.sum(latest**2)
        least_covariance = products.reshape(_BLOCKS, block).mean(axis=1).min()
        if correlated and least_covariance > _LEAST_AUTOCOVARIANCE:
            return f"in the last {rows} rows it made the same large errors at a lag of {lag}"
    return ""
