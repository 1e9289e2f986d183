"""A bank of Kalman filters that differ only in their mixing variables."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ssjax.backend.fusion import materialize
from ssjax.backend.trees import take
from ssjax.filters.rbpf.likelihood import (
    BaselineError,
    MixingLikelihood,
    observation_noise_likelihood,
    process_noise_likelihood,
)
from ssjax.filters.rbpf.state import MixingValues
from ssjax.filters.start.augmented import StartRow
from ssjax.math import gaussian
from ssjax.math.gaussian.belief import Belief, Dynamics, Emission, Innovation
from ssjax.math.linalg import diagonal, diagonal_matrix, matmul, safe_reciprocal, safe_sqrt
from ssjax.math.sampling.mixtures import reported_moments
from ssjax.models.base import Shocks
from ssjax.models.noise.markov import MixingState
from ssjax.models.noise.sources import (
    NoiseScaling,
    Scalings,
    Source,
    scale_emission,
    scale_transition,
)


def scalings_at(sources: dict[str, Source], mixing: dict[str, MixingState]) -> Scalings:
    """What the mixing variables do to each noise."""
    return {name: source.at(mixing[name].value) for name, source in sources.items()}


class KalmanBank(NamedTuple):
    """The model at one step. Each call takes a stack of beliefs, one for each particle."""

    sources: dict[str, Source]
    transition: Dynamics
    shocks: Shocks
    emission: Emission

    def update(
        self, beliefs: Belief, scalings: Scalings, y: Float[Array, " p"]
    ) -> tuple[Belief, Innovation]:
        """Each particle's Kalman step."""

        def update_one(belief: Belief, scalings: Scalings) -> tuple[Belief, Innovation]:
            predicted, emission = self._predict(belief, scalings)
            return gaussian.update(predicted, emission, y)

        beliefs, innovations = jax.vmap(update_one)(beliefs, scalings)
        return _materialize_moments(beliefs), innovations

    def forecast(
        self,
        beliefs: Belief,
        weights: Float[Array, " particles"],
        previous: MixingValues,
        drawn: dict[str, MixingState],
    ) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
        """The mean and covariance of the observation, given variables `drawn` from the kernels."""

        def observe_one(belief: Belief, scalings: Scalings) -> Belief:
            predicted, emission = self._predict(belief, scalings)
            return gaussian.observe(predicted, emission)

        scalings = {
            name: self._forecast_scaling(name, weights, previous[name], drawn[name].value)
            for name in self.sources
        }
        return reported_moments(weights, jax.vmap(observe_one)(beliefs, scalings))

    def mixing_likelihoods(
        self, beliefs: Belief, baselines: MixingValues, y: Float[Array, " p"]
    ) -> dict[str, MixingLikelihood]:
        """The likelihood of each mixing variable under `y`, expanded about its baseline."""
        loadings = matmul(self.emission.matrix, self.shocks.directions)
        loadings = loadings * safe_sqrt(self.shocks.variances)
        observed = ~jnp.isnan(y)

        def for_one(belief: Belief, scalings: Scalings) -> dict[str, MixingLikelihood]:
            predicted, emission = self._predict(belief, scalings)
            expected = gaussian.observe(predicted, emission)
            _, innovation = gaussian.update(predicted, emission, y)
            marginal_precision = safe_reciprocal(diagonal(expected.reported_cov))
            error = BaselineError(
                error=jnp.where(observed, y - expected.mean, 0),
                precision=innovation.precision,
                marginal_precision=jnp.where(observed, marginal_precision, 0),
            )
            likelihoods = {}
            for name, source in self.sources.items():
                if name == "transition":
                    likelihood = process_noise_likelihood(source, loadings, error)
                else:
                    likelihood = observation_noise_likelihood(source, self.emission.cov, error)
                likelihoods[name] = likelihood
            return likelihoods

        scalings = {name: source.at(baselines[name]) for name, source in self.sources.items()}
        return jax.vmap(for_one)(beliefs, scalings)

    def ordinary_row(
        self, row: Int[Array, ""], drawn: dict[str, MixingState], y: Float[Array, " p"]
    ) -> StartRow:
        """The model for the robust start, at a typical value of the variables `drawn` for a row.

        That is the geometric mean of each variable's effect on the variance, which no one draw
        from a heavy tail can dominate, with the mean of its shift.
        """

        def typical(name: str, source: Source) -> NoiseScaling:
            variance, shift = source.kernel.law.effect(drawn[name].value)
            log_variance = jnp.mean(jnp.log(variance), axis=0, keepdims=True)
            mean_shift = jnp.mean(jnp.broadcast_to(shift, variance.shape), axis=0, keepdims=True)
            return take(source.scaling(jnp.exp(log_variance), mean_shift), 0)

        scalings = {name: typical(name, source) for name, source in self.sources.items()}
        return StartRow(
            row=row,
            dynamics=scale_transition(self.transition, self.shocks, scalings),
            shock_directions=self.shocks.directions,
            emission=scale_emission(self.emission, scalings),
            y=y,
        )

    def _forecast_scaling(
        self,
        name: str,
        weights: Float[Array, " particles"],
        previous: Float[Array, "particles count"],
        drawn: Float[Array, "particles count"],
    ) -> NoiseScaling:
        """A noise's scaling in the forecast.

        Draws from a heavy tail average slowly, so their exact means stand in wherever they can.
        Under every kernel, `E[next | now] = r now + (1 - r) mean`, where r is the correlation.
        """
        source = self.sources[name]
        law = source.kernel.law
        r = source.kernel.correlation
        mean_variance, mean_shift = law.mean_effect()
        previous_variance, previous_shift = law.effect(previous)
        drawn_variance, drawn_shift = law.effect(drawn)
        has_mean = jnp.isfinite(mean_variance)
        expected_variance = (1 - r) * jnp.where(has_mean, mean_variance, 0) + r * previous_variance
        expected_shift = (1 - r) * jnp.where(has_mean, mean_shift, 0) + r * previous_shift

        # The shifts are only recentred, because their spread is part of the forecast's variance.
        shift_error = jnp.sum(weights[:, None] * (expected_shift - drawn_shift), axis=0)
        shift = drawn_shift + jnp.where(has_mean, shift_error, 0)
        use_expected = has_mean
        if name == "observation" and source.count > 1:
            # The covariance between two channels is not linear in their variances.
            cov = self.emission.cov
            use_expected = has_mean & jnp.all(cov == diagonal_matrix(diagonal(cov)))
        return source.scaling(jnp.where(use_expected, expected_variance, drawn_variance), shift)

    def _predict(self, belief: Belief, scalings: Scalings) -> tuple[Belief, Emission]:
        """One particle's predicted state and observation equation."""
        transition = scale_transition(self.transition, self.shocks, scalings)
        predicted = _materialize_moments(gaussian.predict(belief, transition))
        return predicted, scale_emission(self.emission, scalings)


def _materialize_moments(belief: Belief) -> Belief:
    """The same belief, which XLA then computes once and not again in each of its consumers."""
    return belief._replace(mean=materialize(belief.mean), cov=materialize(belief.cov))
