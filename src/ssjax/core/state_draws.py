"""Drawing the hidden state from what a filter carries."""

from typing import Any

import jax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ssjax.backend.trees import take
from ssjax.math.gaussian.belief import Belief
from ssjax.math.linalg import matvec, psd_factor


def draw_from_belief(key: PRNGKeyArray, belief: Belief) -> Float[Array, " n"]:
    """One draw. In a direction that is still diffuse it stays at the mean."""
    normals = jax.random.normal(key, belief.mean.shape, belief.mean.dtype)
    return belief.mean + matvec(psd_factor(belief.finite_cov), normals)


def single_belief(state: Any) -> Belief | None:
    """A state's one Gaussian, in plain form; None if it carries none."""
    belief = getattr(state, "belief", None)
    belief = getattr(belief, "plain", belief)
    return belief if isinstance(belief, Belief) else None


def draw_from_state(key: PRNGKeyArray, state: Any) -> Float[Array, " n"]:
    """One draw from a state's `belief`, or by its `log_weights` from its `beliefs` or `states`."""
    belief = single_belief(state)
    if belief is not None:
        return draw_from_belief(key, belief)
    members = getattr(state, "beliefs", getattr(state, "states", None))
    if members is None or not hasattr(state, "log_weights"):
        raise TypeError(
            f"A {type(state).__name__} holds no distribution of the model's state to draw from. "
            "Filter with another method, such as `Kalman` or `ACM2`."
        )
    _, draw = draw_from_particles(key, state.log_weights, members)
    return draw


def draw_from_particles(
    key: PRNGKeyArray, log_weights: Float[Array, " particles"], particles: Belief | Array
) -> tuple[Int[Array, ""], Float[Array, " n"]]:
    """A particle chosen by its weight, and a draw from it. Each is a belief or a point."""
    choice_key, draw_key = jax.random.split(key)
    chosen = jax.random.categorical(choice_key, log_weights)
    particle = take(particles, chosen)
    return chosen, draw_from_belief(draw_key, particle) if isinstance(
        particle, Belief
    ) else particle
