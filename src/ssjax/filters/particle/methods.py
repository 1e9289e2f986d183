"""The four general particle filters of Wanjohi (2014), chapter 4."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ssjax.backend.trees import take
from ssjax.filters.particle.base import ParticleFilter, ParticleState
from ssjax.filters.particle.dynamics import GeneralDynamics, States
from ssjax.math.sampling import draws, shrinkage as kernels
from ssjax.math.sampling.resampling import Scheme
from ssjax.models.constraints import FRACTION
from ssjax.models.general import GeneralModel
from ssjax.models.parameters import ParameterLike, cast, checked, parameter


class Bootstrap(ParticleFilter):
    """Move each particle by the transition, and weigh it by the observation (Gordon et al. 1993).

    It takes a `GeneralModel`, a `Nonlinear` or a linear one, or counts. Use it when the
    observations are not much sharper than the transitions. The likelihood estimate is unbiased, and
    its gradient is a consistent estimate if the model's draws are differentiable in the parameters.
    A step costs O(particles).

    Args:
        particles: How many.
        resampling: "multinomial", "stratified", "systematic" or "residual".
        resample_below: Resample when the effective sample size is under this share of the
            particles; at every row if 1.
        smoothing_paths: How many paths `smooth` draws backward through the particles (Godsill,
            Doucet and West 2004), at O(particles) for each path and row.
    """


class Auxiliary(ParticleFilter):
    """Resample with the next observation in view, and then move (Pitt and Shephard 1999).

    A particle is resampled by its weight times its look-ahead likelihood, `p(y | its expected next
    state)`. Use it when the transitions add little noise, so that this is near the true one. The
    settings and the gradient are those of `Bootstrap`, and a step costs about twice as much.
    """

    _looks_ahead: ClassVar[bool] = True


class LiuWest(ParticleFilter):
    """The auxiliary filter, learning static parameters as it goes (Liu and West 2001).

    At each row a particle's parameters are redrawn from `N(r x + (1 - r) mean, (1 - r^2) cov)`,
    where the mean and the covariance are the particles'. That is exact only for a Gaussian
    posterior, so give parameters a scale on which any real value is legal. It needs a
    `GeneralModel` with a `parameter_prior`, whose `parameters` it ignores, so it has no gradient.

    Args:
        shrinkage: The r above. The other settings are those of `Bootstrap`.
    """

    shrinkage: Float[Array, ""] = parameter(FRACTION, learned=False)

    _looks_ahead: ClassVar[bool] = True
    _learns_from: ClassVar[str | None] = "parameter_prior"

    def __init__(
        self,
        particles: int = 1000,
        *,
        shrinkage: ParameterLike = 0.98,
        resampling: Scheme = "systematic",
        resample_below: ParameterLike = 0.5,
    ) -> None:
        super().__init__(particles=particles, resampling=resampling, resample_below=resample_below)
        self.shrinkage = checked(self, "shrinkage", shrinkage, ndim=0)

    def _initial_learned(self, model: GeneralModel, key: PRNGKeyArray) -> PyTree:
        assert model.parameter_prior is not None
        keys = draws.threefry_keys(key, self.particles)
        drawn = jax.vmap(model.parameter_prior)(keys)
        return jax.tree.map(lambda x: x.astype(model.dtype), drawn)

    def _expected_parameters(self, model: GeneralModel, state: ParticleState) -> PyTree:
        weights = jnp.exp(state.log_weights)
        return jax.tree.map(lambda x: kernels.shrink(weights, x, self.shrinkage), state.learned)

    def _draw_parameters(
        self,
        key: PRNGKeyArray,
        model: GeneralModel,
        state: ParticleState,
        ancestors: Int[Array, " size"],
    ) -> PyTree:
        _, unravel = ravel_pytree(take(state.learned, 0))
        points = jax.vmap(lambda parameters: ravel_pytree(parameters)[0])(state.learned)
        normals = draws.normal(key, points.shape, points.dtype)
        jitter = kernels.gaussian_jitter(
            normals, jnp.exp(state.log_weights), points, self.shrinkage
        )
        centres = take(self._expected_parameters(model, state), ancestors)
        return jax.tree.map(jnp.add, centres, jax.vmap(unravel)(jitter))

    def _update_learned(
        self,
        dynamics: GeneralDynamics,
        learned: PyTree,
        parameters: PyTree,
        previous_states: States,
        states: States,
        y: Float[Array, " p"],
    ) -> PyTree:
        return parameters


class Storvik(ParticleFilter):
    """The bootstrap filter, learning static parameters by sufficient statistics (Storvik 2002).

    At each row a particle draws parameters given its statistics, moves, and updates them. Unlike
    `LiuWest` it converges to the exact posterior, but it needs a `GeneralModel` with `conjugate`.
    It ignores that model's `parameters`, so it has no gradient. The settings and the cost are
    those of `Bootstrap`.
    """

    _learns_from: ClassVar[str | None] = "conjugate"

    def _initial_learned(self, model: GeneralModel, key: PRNGKeyArray) -> PyTree:
        assert model.conjugate is not None
        statistics = model.conjugate.statistics
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (self.particles, *x.shape)), statistics)

    def _draw_parameters(
        self,
        key: PRNGKeyArray,
        model: GeneralModel,
        state: ParticleState,
        ancestors: Int[Array, " size"],
    ) -> PyTree:
        assert model.conjugate is not None
        keys = draws.threefry_keys(key, self.particles)
        drawn = jax.vmap(model.conjugate.sample)(keys, take(state.learned, ancestors))
        return cast(drawn, state.log_weights.dtype)

    def _update_learned(
        self,
        dynamics: GeneralDynamics,
        learned: PyTree,
        parameters: PyTree,
        previous_states: States,
        states: States,
        y: Float[Array, " p"],
    ) -> PyTree:
        assert dynamics.model.conjugate is not None
        # The first row has no state before it.
        previous_states = jnp.where(dynamics.when.row == 0, states, previous_states)
        update = jax.vmap(dynamics.model.conjugate.update, in_axes=(0, 0, 0, None, None))
        return cast(update(learned, previous_states, states, y, dynamics.when), states.dtype)
