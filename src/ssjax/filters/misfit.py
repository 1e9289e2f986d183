"""Noticing that a filter has ended out of step with its data, on the host.

A filter that resists outliers can settle on a wrong state, and then take the true data for
outliers. Its latest forecast errors show it: most of them are too large, or the large ones recur
with a season or a regressor, where outliers would fall at random.
"""

import jax
import numpy as np
from jaxtyping import Float

from ssjax.core.clock import first_row
from ssjax.core.method import Method
from ssjax.core.results import FilterResult
from ssjax.frames.notices import warn_caller
from ssjax.models.base import LinearModel, Model
from ssjax.models.parameters import unwrap

# Each of a channel's last few blocks of rows must show the trouble, so that a passing event does
# not. A block also holds a whole period of a dummy season.
_BLOCKS = 3
_SHORTEST_BLOCK = 32
# Up to this mean square of the standardised errors a misfit is mild, and passes in silence. No
# square counts for more than the second, which one wrong phase in twelve needs to be noticed.
_MILD_MEAN_SQUARE = 3.3
_LARGEST_SQUARE = 64.0
# The median size of a standardised error is 0.67, and 0.97 if a quarter of the rows are outliers.
_LARGEST_MEDIAN = 1.35
_LARGEST_MEDIAN_OF_A_BLOCK = 0.9
# Errors are clipped here, so that a few outliers cannot make a pattern by their size alone.
_CLIP = 4.0
# A pattern counts if it holds this share of the squared errors, which for an autocorrelation is
# five standard errors, and if its variance in each block is this share of the stated one.
_LEAST_SHARE = 0.5
_LEAST_VARIANCE = 0.8
# Chance alone lets each regressor explain one row's share, so there must be many rows to each.
_FEWEST_ROWS_FOR_A_REGRESSOR = 12


def warn_of_misfit(method: Method, model: Model, result: FilterResult, ys: np.ndarray) -> None:
    """Warn if the last forecasts of some channel contradict the spread that was stated for them."""
    if result.expected is None or result.expected_cov is None:
        return
    states = model.state_size if isinstance(model, LinearModel) else 1
    block = max(_SHORTEST_BLOCK, states + 1)
    variances = np.diagonal(np.asarray(result.expected_cov), axis1=1, axis2=2)
    with np.errstate(all="ignore"):
        errors = np.reshape(ys, variances.shape) - np.asarray(result.expected)
        standardized = np.where(np.isfinite(variances), errors / np.sqrt(variances), np.nan)

    for channel, column in enumerate(standardized.T):
        scored = np.flatnonzero(np.isfinite(column))
        if scored.size < _BLOCKS * block:
            continue
        latest = scored[-_BLOCKS * block :]
        squares = np.minimum(column[latest] ** 2, _LARGEST_SQUARE).reshape(_BLOCKS, block)
        if np.median(squares.mean(axis=1)) <= _MILD_MEAN_SQUARE:
            continue
        clipped = np.nan_to_num(np.clip(column, -_CLIP, _CLIP))
        symptom = _too_large(column[latest]) or _recurring(clipped, latest, longest_lag=states + 1)
        if not symptom and isinstance(model, LinearModel) and model.varies_by_step:
            rows = latest + int(first_row(result.state)) - len(column)
            symptom = _following(clipped[latest], _loadings(model, rows)[:, channel])
        if symptom:
            warn_caller(
                f"{type(method).__name__} ended out of step with channel {channel}: in its last "
                f"{latest.size} observations {symptom}. So its state and its forecasts are "
                "probably wrong. If the model's scales are too small, `fit` them. If the series "
                "has changed, `detect` says when: filter the later rows on their own."
            )
            return


def _too_large(errors: Float[np.ndarray, " rows"]) -> str:
    """In words, how most of the errors are too large; empty if they are not."""
    median = np.median(np.abs(errors))
    least_median = np.median(np.abs(errors).reshape(_BLOCKS, -1), axis=1).min()
    if median <= _LARGEST_MEDIAN or least_median <= _LARGEST_MEDIAN_OF_A_BLOCK:
        return ""
    return f"half of the forecasts missed by {median:.2g} standard deviations or more"


def _recurring(errors: Float[np.ndarray, " time"], latest: np.ndarray, *, longest_lag: int) -> str:
    """In words, how the errors at the `latest` rows repeat earlier ones; empty if they do not."""
    for lag in range(1, longest_lag + 1):
        earlier = np.where(latest >= lag, errors[np.maximum(latest - lag, 0)], 0)
        if _is_pattern(errors[latest], earlier):
            return f"the same large errors recurred at a lag of {lag}"
    return ""


def _following(errors: Float[np.ndarray, " rows"], loadings: Float[np.ndarray, "rows n"]) -> str:
    """In words, that an error in the state would explain the errors; empty if it would not."""
    if not np.isfinite(loadings).all():
        return ""
    coefficients, _, rank, _ = np.linalg.lstsq(loadings, errors)
    if rank * _FEWEST_ROWS_FOR_A_REGRESSOR > errors.size:
        return ""
    explained = _is_pattern(errors, loadings @ coefficients)
    return "the errors followed a regressor" if explained else ""


def _is_pattern(errors: Float[np.ndarray, " rows"], guess: Float[np.ndarray, " rows"]) -> bool:
    products = errors * guess
    is_large_share = products.sum() > _LEAST_SHARE * np.sum(errors**2)
    least_variance = products.reshape(_BLOCKS, -1).mean(axis=1).min()
    return bool(is_large_share and least_variance > _LEAST_VARIANCE)


def _loadings(model: LinearModel, rows: np.ndarray) -> Float[np.ndarray, "rows p n"]:
    plain = unwrap(model)
    return np.asarray(jax.vmap(lambda row: plain.emission_at(row).matrix)(rows.astype(np.int32)))
