"""A fit as a table that a person can read."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from ssjax.core.results import FilterResult
from ssjax.core.series import Series
from ssjax.frames.write import mean_and_deviation
from ssjax.inference.diagnostics import Diagnostics, aligned, diagnostics
from ssjax.inference.filter import filter, lacks_observation_moments
from ssjax.learning.estimates import learned_entries
from ssjax.models.components.regression import Regression
from ssjax.models.counts import linear_part
from ssjax.models.display import show
from ssjax.models.parametric import built

if TYPE_CHECKING:
    import pandas as pd


class ParameterEstimate(NamedTuple):
    """One number that was learned."""

    estimate: float
    standard_error: float
    """NaN if it was not computed, or the fit is not at a maximum."""


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """What `fit.summary()` returns. Print it."""

    title: str
    """The model's parts, and the method."""
    parameters: dict[str, ParameterEstimate]
    """The estimate and the standard error of each learned number, by name."""
    coefficients: dict[str, ParameterEstimate]
    """Those of each `Regression`, which are states: as filtered at the last row."""
    log_likelihood: float
    """That of the fit."""
    aic: float
    """Akaike's information criterion."""
    bic: float
    """The Bayesian information criterion."""
    observations: float
    """The rows that the likelihood scores."""
    converged: bool
    """Whether the fit did."""
    diagnostics: Diagnostics | None
    """None if several series were fitted, or the model has no forecasts."""

    def to_frame(self) -> "pd.DataFrame":
        """The parameters and then the coefficients, one in each row."""
        import pandas as pd

        rows = self.parameters | self.coefficients
        return pd.DataFrame(list(rows.values()), list(rows), list(ParameterEstimate._fields))

    def __repr__(self) -> str:
        totals = f"Log-likelihood {self.log_likelihood:.3f}   AIC {self.aic:.3f}"
        if not math.isnan(self.bic):
            totals += f"   BIC {self.bic:.3f}   Observations {self.observations:.0f}"
        blocks = [f"{self.title}\n{totals}"]
        if not self.converged:
            blocks[0] += "\nThe fit has NOT converged."
        for heading, estimates in (
            ("Parameter", self.parameters),
            ("Coefficient", self.coefficients),
        ):
            rows = [[name, *map(show, estimate)] for name, estimate in estimates.items()]
            if rows:
                blocks.append(aligned([[heading, "Estimate", "Std. error"], *rows]))
        if self.diagnostics is not None:
            blocks.append(str(self.diagnostics))
        return "\n\n".join(blocks)


def summarize(
    fit: Any, series: Series | None, key: PRNGKeyArray | None, lags: int | None
) -> Summary:
    """The summary of a `FitResult`, with the tests of its residuals if it is of one `series`."""
    model = built(fit.model)
    errors = {}
    if fit.standard_errors is not None:
        pair = (fit.standard_errors, fit.method_standard_errors)
        errors = learned_entries(fit.model, fit.method, values=pair)
    parameters = {
        name: ParameterEstimate(estimate=value, standard_error=errors.get(name, math.nan))
        for name, value in fit.parameters.items()
    }
    coefficients = {}
    tests = None
    if series is not None and not lacks_observation_moments(model):
        filtered = filter(model, series, method=fit.method, key=key)
        coefficients = _coefficients(model, filtered)
        tests = diagnostics(filtered, series.ys, lags=lags)
    parts = getattr(model, "components", {"": model}).values()
    kinds = " + ".join(type(part).__name__ for part in parts)
    title = f"{kinds}, fitted through {type(fit.method).__name__}"
    return Summary(
        title=title if fit.log_prior is None else f"{title}: the posterior mode",
        parameters=parameters,
        coefficients=coefficients,
        log_likelihood=float(fit.log_likelihood),
        aic=float(fit.aic),
        bic=math.nan if fit.data is None else float(fit.bic),
        observations=math.nan if fit.data is None else float(fit.observations),
        converged=bool(fit.converged),
        diagnostics=tests,
    )


def _coefficients(model: Any, filtered: FilterResult) -> dict[str, ParameterEstimate]:
    linear = linear_part(model)
    if linear is None or filtered.mean.shape[1] != linear.state_size:
        return {}
    parts = list(linear.components.values())
    wanted = np.repeat(
        [isinstance(part, Regression) for part in parts], [part.state_size for part in parts]
    )
    means, deviations = mean_and_deviation(
        np.asarray(filtered.mean)[-1], np.asarray(filtered.cov)[-1]
    )
    return {
        linear.state_names[i]: ParameterEstimate(
            estimate=float(means[i]), standard_error=float(deviations[i])
        )
        for i in np.flatnonzero(wanted)
    }
