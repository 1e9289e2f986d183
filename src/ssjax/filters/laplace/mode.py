"""The posterior mode of the signals given counts, and Laplace's approximation of the likelihood.

This follows Durbin and Koopman (2012), chapters 10 and 11. Each Newton step towards the mode is one
pass of a Kalman smoother, over Gaussian observations that stand in for the counts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ssjax.backend import loops
from ssjax.backend.branching import all_in_batch
from ssjax.backend.trees import select
from ssjax.core.rows import by_row
from ssjax.core.series import Series
from ssjax.math import linalg
from ssjax.math.counts.laws import CountLaw
from ssjax.math.counts.normal_signal import PseudoObservation, tangent_observation
from ssjax.math.gaussian import LOG_TWO_PI
from ssjax.math.gaussian.belief import Emission, Transition
from ssjax.models.altered import AlteredModel
from ssjax.models.base import Index, LinearModel, Shocks, TimeDelta
from ssjax.models.counts import CountModel
from ssjax.models.inputs import RowsFrom

# Where the likelihood has no peak, a signal falls by 1 at each step for ever. Any that has a
# mode has reached it long before this.
_MAX_STEPS = 40
# On a logistic likelihood, Newton's method cycles if its steps are longer than 4.
_LONGEST_STEP = 2.0
# The first short step leaves an error of its square, and the second puts the variances there too.
_SHORT_STEPS = 2


class Counts(NamedTuple):
    """A series of counts with their laws, in a form that is safe to compute with."""

    law: CountLaw
    values: Float[Array, "time p"]
    used: Bool[Array, "time p"]
    rest: Float[Array, "time p"]
    """The log probability of each cell that is not used."""

    @staticmethod
    def of(model: CountModel, series: Series, first: Int[Array, ""] | int) -> "Counts":
        """Those of a series that begins at step `first`."""
        length = len(series.ys)
        model_rows, model_at = by_row(model, first, length)

        def row_at(index: Index, model_row: PyTree, y: Array) -> Counts:
            return Counts(*model_at(model_row).law_at(index).informative(y))

        return jax.vmap(row_at)(first + jnp.arange(length, dtype=jnp.int32), model_rows, series.ys)

    def log_weight(self, pseudo: PseudoObservation, signals: Float[Array, "time p"]) -> Array:
        """The log of their probability over the pseudo-observations' density, at `signals`."""
        signals = jnp.where(self.used, signals, 0)
        of_counts = self.law.log_kernel(self.values, signals) + self.law.log_constant(self.values)
        misfit = (pseudo.value - signals) ** 2 / pseudo.variance
        of_pseudo = -(LOG_TWO_PI + jnp.log(pseudo.variance) + misfit) / 2
        return jnp.sum(jnp.where(self.used, of_counts - of_pseudo, self.rest))


class GaussianFit(NamedTuple):
    """What a smoother found in a Gaussian model that approximates the counts'."""

    signals: Float[Array, "time p"]
    log_likelihood: Float[Array, ""]
    scored: Bool[Array, "time p"]
    """False for a cell that is missing, or that identifies a diffuse state."""
    more: Any
    """Whatever else is wanted of the last pass."""


class Mode(NamedTuple):
    """The last Newton step."""

    pseudo: PseudoObservation
    fit: GaussianFit
    converged: Bool[Array, ""]

    def log_likelihood(self, counts: Counts, log_weight: Float[Array, ""] | None = None) -> Array:
        """The Gaussian model's, times the weight at the mode or else a mean weight over draws.

        Like every likelihood here, it is conditional on the cells that identify diffuse states.
        """
        if log_weight is None:
            log_weight = counts.log_weight(self.pseudo, self.fit.signals)
        under_flat_prior = counts.law.log_integral(counts.law.interior(counts.values))
        identifying = jnp.sum(jnp.where(counts.used & ~self.fit.scored, under_flat_prior, 0))
        total = self.fit.log_likelihood + log_weight - identifying
        return jnp.where(self.converged, total, jnp.nan)


class _WithPseudoNoise(AlteredModel):
    """The signal's model, observed with the variances of the pseudo-observations."""

    variances: RowsFrom

    def __init__(self, model: LinearModel, variances: RowsFrom) -> None:
        super().__init__(model)
        self.variances = variances

    def build_transition(self, index: Index, dt: TimeDelta) -> Transition:
        return self.model.transition_at(index, dt)

    def build_shocks(self, index: Index, dt: TimeDelta) -> Shocks:
        return self.model.shocks_at(index, dt)

    def build_emission(self, index: Index) -> Emission:
        emission = self.model.emission_at(index)
        cov = emission.cov + linalg.diagonal_matrix(self.variances.at(index))
        return emission.with_cov(cov, independent=emission.independent)


class _Search(NamedTuple):
    signals: Float[Array, "time p"]
    """Where the next expansion is taken."""
    latest: tuple[PseudoObservation, GaussianFit]
    short_steps: Int[Array, ""]


def find_mode(
    signal: LinearModel,
    series: Series,
    first: Int[Array, ""] | int,
    counts: Counts,
    smooth: Callable[[LinearModel, Series, PseudoObservation], GaussianFit],
) -> Mode:
    """Newton's method, from the signals that the counts themselves suggest."""

    @jax.jit
    def expand_at(signals: Float[Array, "time p"]) -> tuple[PseudoObservation, GaussianFit]:
        pseudo = tangent_observation(counts.law, counts.values, signals)
        approximation = _WithPseudoNoise(signal, RowsFrom(pseudo.variance, first))
        ys = jnp.where(counts.used, pseudo.value, jnp.nan)
        return pseudo, smooth(approximation, series._replace(ys=ys), pseudo)

    tolerance = float(jnp.finfo(series.ys.dtype).eps) ** 0.25

    def newton_step(search: _Search) -> _Search:
        pseudo, fit = expand_at(search.signals)
        step = jnp.where(counts.used, fit.signals - search.signals, 0)
        is_short = jnp.max(jnp.abs(step), initial=0) < tolerance
        return _Search(
            signals=search.signals + jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP),
            latest=(pseudo, fit),
            short_steps=jnp.where(is_short, search.short_steps + 1, 0),
        )

    def turn(search: _Search, _: None) -> tuple[_Search, None]:
        # A scan that skips its last turns can be differentiated, which a `while` loop cannot.
        done = (search.short_steps >= _SHORT_STEPS) | jnp.any(jnp.isnan(search.signals))
        stepped = lax.cond(all_in_batch(done), lambda search: search, newton_step, search)
        return select(done, search, stepped), None

    start = lax.stop_gradient(counts.law.likeliest_signal(counts.law.interior(counts.values)))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(expand_at, start))
    search = _Search(signals=start, latest=blank, short_steps=jnp.zeros((), jnp.int32))
    search, _ = lax.scan(loops.recomputed(turn), search, length=_MAX_STEPS)
    pseudo, fit = search.latest
    return Mode(pseudo=pseudo, fit=fit, converged=search.short_steps >= _SHORT_STEPS)
