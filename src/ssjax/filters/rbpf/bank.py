"""One step of a bank of Kalman filters that differ in their mixing variables."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.backend.fusion import materialize
from ssjax.filters.rbpf.surprise import Miss, Surprise, about_channels, about_shocks
from ssjax.math import gaussian
from ssjax.math.gaussian.belief import Belief, Emission, Innovation, Transition
from ssjax.math.linalg import diagonal, diagonal_matrix, matmul, safe_reciprocal, safe_sqrt
from ssjax.math.sampling.mixtures import reported_moments
from ssjax.models.base import Shocks
from ssjax.models.noise.markov import MixingState
from ssjax.models.noise.sources import Scalings, Source, scale_emission, scale_transition


def scalings_at(sources: dict[str, Source], mixing: dict[str, MixingState]) -> Scalings:
    """What the mixing variables do to each noise."""
    return {name: source.at(mixing[name].value) for name, source in sources.items()}


class Bank(NamedTuple):
    """The model at one step. Each call takes a stack of beliefs, one for each particle."""

    sources: dict[str, Source]
    transition: Transition
    shocks: Shocks
    emission: Emission

    def update(self, beliefs: Belief, scalings: Scalings, y: Array) -> tuple[Belief, Innovation]:
        """Each particle's Kalman step."""
        update = jax.vmap(lambda b, s: gaussian.update(*self._predict(b, s), y))
        beliefs, innovations = update(beliefs, scalings)
        return _stored(beliefs), innovations

    def forecast(
        self,
        beliefs: Belief,
        weights: Array,
        previous: dict[str, Array],
        drawn: dict[str, MixingState],
    ) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
        """The mean and covariance of the observation.

        Draws from a heavy tail average slowly, so their exact means stand in wherever they can.
        """
        scalings = {}
        for name, source in self.sources.items():
            law, correlation = source.kernel.law, source.kernel.correlation
            variance, shift = law.effect(drawn[name].value)
            means = jnp.stack(law.mean_effect())
            known = jnp.isfinite(means[0])
            exact = (1 - correlation) * jnp.where(known, means, 0)[:, None, None]
            exact = exact + correlation * jnp.stack(law.effect(previous[name]))
            shift = shift + known * jnp.sum(weights[:, None] * (exact[1] - shift), axis=0)
            if name == "observation" and source.count > 1:
                # The covariance between two channels is not linear in their variances.
                cov = self.emission.cov
                known = known & jnp.all(cov == diagonal_matrix(diagonal(cov)))
            scalings[name] = source.scaling(jnp.where(known, exact[0], variance), shift)
        observe = jax.vmap(lambda b, s: gaussian.observe(*self._predict(b, s)))
        return reported_moments(weights, observe(beliefs, scalings))

    def surprises(self, beliefs: Belief, values: dict[str, Array], y: Array) -> dict[str, Surprise]:
        """What `y` says about each mixing variable, measured from the baseline `values`."""
        loadings = matmul(self.emission.matrix, self.shocks.directions)
        loadings = loadings * safe_sqrt(self.shocks.variances)
        observed = ~jnp.isnan(y)

        def measure(belief: Belief, scalings: Scalings) -> dict[str, Surprise]:
            predicted, emission = self._predict(belief, scalings)
            expected = gaussian.observe(predicted, emission)
            miss = Miss(
                error=jnp.where(observed, y - expected.mean, 0),
                precision=gaussian.update(predicted, emission, y)[1].precision,
                own_precision=observed * safe_reciprocal(diagonal(expected.reported_cov)),
            )
            return {
                name: about_shocks(source, loadings, miss)
                if name == "transition"
                else about_channels(source, self.emission.cov, miss)
                for name, source in self.sources.items()
            }

        scalings = {name: source.at(values[name]) for name, source in self.sources.items()}
        return jax.vmap(measure)(beliefs, scalings)

    def _predict(self, belief: Belief, scalings: Scalings) -> tuple[Belief, Emission]:
        transition = scale_transition(self.transition, self.shocks, scalings)
        predicted = _stored(gaussian.predict(belief, transition))
        return predicted, scale_emission(self.emission, scalings)


def _stored(belief: Belief) -> Belief:
    return belief._replace(mean=materialize(belief.mean), cov=materialize(belief.cov))
