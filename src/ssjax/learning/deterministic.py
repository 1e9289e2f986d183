"""Minimising a deterministic loss with any optax optimizer, inside compiled loops."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ssjax.backend.trees import select
from ssjax.learning.coordinates import Probes

Loss: TypeAlias = Callable[[Array], Float[Array, ""]]

# The logs of the factors by which a probe rescales all noises together, and raises each alone.
_COMMON_FACTORS = (-27.0, -18.0, -12.0, -7.5, -4.5, -2.0, 2.0, 4.5, 7.5, 12.0, 18.0, 27.0)
_SINGLE_FACTORS = (1.5, 3.5, 6.0, 9.0, 13.0, 18.0)
MOST_PROBES = 12
# A line search that fails this often in a row has reached the noise of its own arithmetic.
_PATIENCE = 3


class Descent(NamedTuple):
    """The state of a minimisation, which can be paused and resumed."""

    moves: Float[Array, " size"]
    loss: Float[Array, ""]
    slope: Float[Array, ""]
    """The largest entry of the gradient at `moves`; infinite until it has been computed."""
    proposal: Float[Array, " size"]
    """Where the optimizer goes next."""
    optimizer_state: Any
    steps: Int[Array, ""]
    stalls: Int[Array, ""]
    probes: Int[Array, ""]
    done: Bool[Array, ""]
    history: Float[Array, " max_steps"]

    def converged(self, tolerance: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether the gradient is within `tolerance`, and no larger noise did better."""
        return self.done & (self.slope <= tolerance)


def begin(
    optimizer: optax.GradientTransformation, moves: Float[Array, " size"], max_steps: int
) -> Descent:
    """A descent that has not yet evaluated its loss."""
    unknown, zero = jnp.asarray(jnp.inf, moves.dtype), jnp.zeros((), jnp.int32)
    state = jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), optimizer.init(moves))
    history = jnp.full(max_steps, jnp.nan, moves.dtype)
    return Descent(moves, unknown, unknown, moves, state, zero, zero, zero, zero > 0, history)


def advance(
    loss: Loss,
    optimizer: optax.GradientTransformation,
    descent: Descent,
    probes: Probes,
    tolerance: Float[Array, ""],
    until: Int[Array, ""],
) -> Descent:
    """Descend until the gradient is within `tolerance`, or `until` steps have been taken.

    On a log scale the loss is flat wherever a noise or a lengthscale is far too small, so a zero
    gradient there proves nothing. The descent therefore tries the `probes` before its first step
    and whenever it comes to rest or runs out of steps, and starts afresh from any better point.
    """
    extended = optax.with_extra_args_support(optimizer)
    searches = optax.tree.get(descent.optimizer_state, "grad") is not None

    def resting(d: Descent) -> Array:
        return ~(d.slope > tolerance) | (d.stalls >= _PATIENCE) | (d.steps >= d.history.size)

    def step(d: Descent) -> Descent:
        if searches:
            evaluate = optax.value_and_grad_from_state(loss)
            value, grad = evaluate(d.proposal, state=d.optimizer_state)
        else:
            value, grad = jax.value_and_grad(loss)(d.proposal)
        updates, state = extended.update(
            grad, d.optimizer_state, d.proposal, value=value, grad=grad, value_fn=loss
        )
        state = jax.tree.map(lambda new, old: new.astype(old.dtype), state, d.optimizer_state)
        slope = jnp.max(jnp.abs(jnp.asarray(grad)))
        # Creeping along a jump in the loss gains a little at every step, for ever.
        progress = (value < d.loss - (10 * tolerance) ** 2) | (slope < d.slope / 2) | (not searches)
        moved = d._replace(
            moves=d.proposal,
            loss=value,
            slope=slope,
            proposal=optax.apply_updates(d.proposal, updates),
            optimizer_state=state,
            steps=d.steps + 1,
            stalls=jnp.where(progress, 0, d.stalls + 1),
            history=d.history.at[d.steps].set(value),
        )
        # After a failure, keep the last point that had a finite loss and gradient.
        failed = d._replace(steps=d.steps + 1, stalls=jnp.full_like(d.stalls, _PATIENCE))
        return select(jnp.isfinite(value) & jnp.isfinite(slope), moved, failed)

    def probe(d: Descent) -> Descent:
        moves, value, better = best_probe(loss, d.moves, probes, tolerance, first=d.probes == 0)
        fresh = begin(optimizer, moves, d.history.size)
        fresh = fresh._replace(loss=value, steps=d.steps, history=d.history)
        again = better | (d.probes == 0)
        d = select(again, fresh, d)._replace(probes=d.probes + 1)
        return d._replace(done=~again | (d.probes > MOST_PROBES))

    def round_(d: Descent) -> Descent:
        d = lax.cond(resting(d) | (d.probes == 0), probe, lambda d: d, d)
        return lax.while_loop(lambda d: ~d.done & ~resting(d) & (d.steps < until), step, d)

    return lax.while_loop(lambda d: ~d.done & (resting(d) | (d.steps < until)), round_, descent)


def best_probe(
    loss: Loss, moves: Array, probes: Probes, tolerance: Array, *, first: Bool[Array, ""]
) -> tuple[Array, Array, Array]:
    """The best of `moves` and its rescalings, its loss, and whether it is a real gain."""
    common = jnp.asarray((0.0, *_COMMON_FACTORS), moves.dtype)[:, None] * probes.noises.sum(axis=0)
    # A lengthscale would make up for scales that are not fitted yet, and spoil a good start.
    inflations = jnp.concatenate([probes.noises, jnp.where(first, 0, probes.lengths)])
    single = jnp.asarray(_SINGLE_FACTORS, moves.dtype)[:, None, None] * inflations
    candidates = moves + jnp.concatenate([common, single.reshape(-1, moves.size)])
    losses = lax.map(loss, candidates)
    losses = jnp.where(jnp.isfinite(losses), losses, jnp.inf)
    best = jnp.argmin(losses)
    better = losses[best] < losses[0] - tolerance
    best = jnp.where(better, best, 0)
    return candidates[best], losses[best], better


def covariance(loss: Loss, moves: Float[Array, " size"]) -> Float[Array, "size size"]:
    """The inverse Hessian of `loss`, by central differences of its exact gradient.

    Coordinates that the loss ignores get zeros. NaN means that `moves` is not a minimum.
    """
    size = moves.shape[0]
    identity = jnp.eye(size, dtype=moves.dtype)
    width = float(jnp.finfo(moves.dtype).eps) ** 0.25
    grads = lax.map(jax.grad(loss), moves + width * jnp.concatenate([identity, -identity]))
    return invert((grads[:size] - grads[size:]) / (2 * width))


def invert(hessian: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """The inverse, with zeros for ignored coordinates; NaN unless positive definite."""
    identity = jnp.eye(hessian.shape[0], dtype=hessian.dtype)
    live = jnp.diagonal(hessian) != 0
    both = live[:, None] & live[None, :]
    factor = jnp.linalg.cholesky(jnp.where(both, hessian, identity))
    return jnp.where(both, jax.scipy.linalg.cho_solve((factor, True), identity), 0)
