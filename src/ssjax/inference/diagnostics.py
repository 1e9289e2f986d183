"""Tests of whether a filter's standardised residuals are independent, normal and equally large."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ssjax.backend.checks import concrete, require_count
from ssjax.core.results import FilterResult
from ssjax.frames.read import read_concrete

# With fewer residuals than this, no test has a distribution to speak of.
_FEWEST_RESIDUALS = 6
# The default number of lags, if there are five residuals for each, as in statsmodels.
_LAGS = 10
_RESIDUALS_FOR_A_LAG = 5


class HypothesisTest(NamedTuple):
    """A test for each channel. A small p-value speaks against the model."""

    statistic: Float[np.ndarray, " p"]
    p_value: Float[np.ndarray, " p"]


class Diagnostics(NamedTuple):
    """Tests of the standardised residuals. They are NaN for a channel that has too few."""

    ljung_box: HypothesisTest
    """Of autocorrelation up to `lags` (Ljung and Box 1978)."""
    normality: HypothesisTest
    """Of skewness and kurtosis (Jarque and Bera 1980)."""
    heteroskedasticity: HypothesisTest
    """The last third's sum of squares over the first third's, in a two-sided F test."""
    skewness: Float[np.ndarray, " p"]
    """0 for a normal distribution."""
    kurtosis: Float[np.ndarray, " p"]
    """3 for a normal distribution."""
    lags: Int[np.ndarray, " p"]
    """How many autocorrelations were tested."""
    residuals: Float[np.ndarray, "time p"]
    """NaN where a cell is missing or has no forecast."""

    def __str__(self) -> str:
        if self.lags.ndim > 1:
            return repr(self)
        header = ["Residuals", "Ljung-Box", "p", "Jarque-Bera", "p", "Variance ratio", "p"]
        rows = [header]
        for channel, lags in enumerate(self.lags):
            row = [f"channel {channel}, {lags} lags" if len(self.lags) > 1 else f"{lags} lags"]
            for test in self[:3]:
                assert isinstance(test, HypothesisTest)
                row += [f"{test.statistic[channel]:.2f}", f"{test.p_value[channel]:.3f}"]
            rows.append(row)
        return aligned(rows)


def diagnostics(
    filtered: FilterResult, data: Any = None, *, lags: int | None = None, model_df: int = 0
) -> Diagnostics:
    """Test a filter's one-step errors, as in Durbin and Koopman (2012), section 2.12.

    Under the model, the standardised errors are independent N(0, 1). Autocorrelation calls for
    another component, and heavy tails for a robust method. Each channel's error is given those of
    the channels before it. It runs on the host, for one result or for a batch.

    Args:
        filtered: From `filter`.
        data: What was filtered. It is needed if the method reports no `info.residual`, and each
            channel's error is then standardised by itself.
        lags: How many autocorrelations to test: by default 10, or a fifth of the residuals. For
            seasonal data take twice the period.
        model_df: How many ARMA coefficients were fitted, to take off the degrees of freedom.
    """
    if not isinstance(filtered, FilterResult):
        raise TypeError(
            f"`diagnostics` needs the result of `filter`, not a {type(filtered).__name__}."
        )
    lags = None if lags is None else require_count("lags", lags)
    model_df = require_count("model_df", model_df, minimum=0)
    residuals = _residuals(filtered, data)
    table = np.apply_along_axis(_test_channel, -2, residuals, lags, model_df)
    box, box_p, bera, bera_p, ratio, ratio_p, skewness, kurtosis, used = np.moveaxis(table, -2, 0)
    return Diagnostics(
        ljung_box=HypothesisTest(statistic=box, p_value=box_p),
        normality=HypothesisTest(statistic=bera, p_value=bera_p),
        heteroskedasticity=HypothesisTest(statistic=ratio, p_value=ratio_p),
        skewness=skewness,
        kurtosis=kurtosis,
        lags=used.astype(int),
        residuals=residuals,
    )


def aligned(rows: list[list[str]]) -> str:
    """A table as text, with its first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for first, *others in rows:
        cells = (cell.rjust(width) for cell, width in zip(others, widths[1:], strict=True))
        lines.append("  ".join([first.ljust(widths[0]), *cells]))
    return "\n".join(lines)


def _residuals(filtered: FilterResult, data: Any) -> Float[np.ndarray, "... time p"]:
    ok = concrete(filtered.ok)
    if ok is None:
        raise TypeError("`diagnostics` runs on the host: call it outside `jit` and `vmap`.")
    own = getattr(filtered.info, "residual", None)
    if own is None and (data is None or filtered.expected is None or filtered.expected_cov is None):
        raise ValueError(
            "This result holds no standardised residuals. Filter without `keep`, and if the method "
            "reports no `info.residual`, pass the data too: `diagnostics(filtered, ys)`."
        )
    shape = np.shape(filtered.expected if own is None else own)
    ys = None if data is None else read_concrete(data, "data").values
    if ys is not None and shape not in (ys.shape, (*ys.shape, 1)):
        raise ValueError(f"`data` has shape {ys.shape}, but the result is for shape {shape}.")

    scored = np.broadcast_to(ok[..., None, None], shape)
    variances = np.ones(shape)
    if filtered.expected_cov is not None:
        variances = np.diagonal(np.asarray(filtered.expected_cov, float), axis1=-2, axis2=-1)
    has_forecast = np.isfinite(variances) & (variances > 0)
    if own is None:
        assert ys is not None
        errors = ys.reshape(shape) - np.asarray(filtered.expected)
        residuals = errors / np.sqrt(np.where(has_forecast, variances, np.nan))
        return np.where(scored, residuals, np.nan)
    # A cell that was not scored has a residual of zero, but so has one that equals its forecast.
    residuals = np.asarray(own, float)
    observed = np.zeros(shape, bool)
    if ys is not None:
        observed = ~np.isnan(ys.reshape(shape))
    elif shape[-1] == 1 and filtered.log_density is not None:
        observed = np.asarray(filtered.log_density)[..., None] != 0
    return np.where(scored & ((residuals != 0) | (observed & has_forecast)), residuals, np.nan)


def _test_channel(
    residuals: Float[np.ndarray, " time"], lags: int | None, model_df: int
) -> Float[np.ndarray, "9"]:
    """Each test's statistic and p-value, and then the skewness, the kurtosis and the lags."""
    # Every fit imports this module, and SciPy's import would add a fifth of a second to its wait.
    from scipy import special

    present = ~np.isnan(residuals)
    values = residuals[present]
    count = len(values)
    if count < _FEWEST_RESIDUALS or values.min() == values.max():
        return np.append(np.full(8, np.nan), 0)
    if lags is None:
        lags = min(_LAGS, count // _RESIDUALS_FOR_A_LAG)
    if not model_df < lags < count:
        raise ValueError(
            f"`lags` must be above `model_df`, {model_df}, and below the number of residuals, "
            f"{count}, but is {lags}."
        )
    centred = np.where(present, residuals - values.mean(), 0)
    variance = centred @ centred / count

    # Gaps keep their places, and each lag counts the pairs that it has (Stoffer and Toloi 1992).
    products = np.array([centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)])
    pairs = np.array([np.sum(present[lag:] & present[:-lag]) for lag in range(1, lags + 1)])
    box = count * (count + 2) * np.sum((products / (count * variance)) ** 2 / np.maximum(pairs, 1))
    freedom = np.count_nonzero(pairs) - model_df

    skewness = np.sum(centred**3) / count / variance**1.5
    kurtosis = np.sum(centred**4) / count / variance**2
    bera = count * (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24)

    third = round(count / 3)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.sum(values[-third:] ** 2) / np.sum(values[:third] ** 2)
    tail = min(special.fdtr(third, third, ratio), special.fdtrc(third, third, ratio))
    tests = [box, special.chdtrc(freedom, box), bera, special.chdtrc(2, bera), ratio, 2 * tail]
    return np.array([*tests, skewness, kurtosis, lags])
