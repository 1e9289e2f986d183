"""Minimising a loss that can only be estimated, as by a particle filter.

Every step draws a fresh key, since one fixed key would give a jagged loss with the wrong minimum.
Steps come in windows. A window is calm if the mean gradient is within its own Monte Carlo error
of zero. Calm windows slow the optimizer and are pooled, and the answer is the mean of their
iterates (Polyak and Juditsky 1992).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssjax.backend.trees import select
from ssjax.learning import descent
from ssjax.learning.coordinates import Probes
from ssjax.math.linalg import matmul

Loss: TypeAlias = Callable[[Array, PRNGKeyArray], Float[Array, ""]]

_WINDOW = 20
# The first calm window only slows the optimizer down. The others make up the answer.
_CALM_WINDOWS = 4
_SLOWDOWN, _SLOWEST = 0.35, 0.1
_STANDARD_ERRORS = 3.0
_SCORE_RUNS = 8


class _Pool(NamedTuple):
    """Running means and squared deviations (Welford 1962) of the loss, moves and gradient."""

    steps: Float[Array, ""]
    means: tuple[Array, Array, Array]
    squares: tuple[Array, Array, Array]

    @staticmethod
    def empty(moves: Array) -> "_Pool":
        zeros = jnp.zeros((), moves.dtype), jnp.zeros_like(moves), jnp.zeros_like(moves)
        return _Pool(zeros[0], zeros, zeros)

    def add(self, *found: Array) -> "_Pool":
        count = self.steps + 1
        gaps = jax.tree.map(jnp.subtract, found, self.means)
        means = jax.tree.map(lambda mean, gap: mean + gap / count, self.means, gaps)
        squares = jax.tree.map(lambda s, gap: s + gap**2 * self.steps / count, self.squares, gaps)
        return _Pool(count, means, squares)

    def deviations(self) -> tuple[Array, Array, Array]:
        return jax.tree.map(lambda s: jnp.sqrt(s / jnp.maximum(self.steps - 1, 1)), self.squares)


class StochasticDescent(NamedTuple):
    """The state of a minimisation, which can be paused and resumed."""

    moves: Float[Array, " size"]
    """The last point with a finite loss and gradient, and at the end the pooled mean."""
    loss: Float[Array, ""]
    proposal: Float[Array, " size"]
    optimizer_state: Any
    pool: _Pool
    calm: Int[Array, ""]
    """How many windows in a row were calm."""
    steps: Int[Array, ""]
    probes: Int[Array, ""]
    done: Bool[Array, ""]
    history: Float[Array, " max_steps"]

    def converged(self, tolerance: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether the gradient stayed calm, and no larger noise did better."""
        return self.done & (self.calm >= _CALM_WINDOWS)


def begin(
    optimizer: optax.GradientTransformation, moves: Float[Array, " size"], max_steps: int
) -> StochasticDescent:
    """A descent that has not yet evaluated its loss."""
    d = descent.begin(optimizer, moves, max_steps)
    if optax.tree.get(d.optimizer_state, "grad") is not None:
        raise ValueError(
            "This method draws random numbers, so its loss is too noisy for a line search. Leave "
            "out `optimizer`, or pass one such as `optax.adam(0.1)`."
        )
    pool, zero = _Pool.empty(moves), d.steps
    return StochasticDescent(
        moves, d.loss, moves, d.optimizer_state, pool, zero, zero, zero, d.done, d.history
    )


def advance(
    loss: Loss,
    key: PRNGKeyArray,
    optimizer: optax.GradientTransformation,
    state: StochasticDescent,
    probes: Probes,
    tolerance: Float[Array, ""],
    until: Int[Array, ""],
) -> StochasticDescent:
    """Descend until enough windows are calm, or `until` steps have been taken.

    It tries the `probes` before the first step and at rest, as `descent.advance` does.
    """
    extended = optax.with_extra_args_support(optimizer)
    step_key, probe_key = jax.random.split(key)

    def resting(d: StochasticDescent) -> Array:
        return (d.calm >= _CALM_WINDOWS) | (d.probes == 0)

    def step(d: StochasticDescent) -> StochasticDescent:
        value, grad = jax.value_and_grad(loss)(d.proposal, jax.random.fold_in(step_key, d.steps))
        updates, inner = extended.update(grad, d.optimizer_state, d.proposal, value=value)
        pace = jnp.maximum(_SLOWDOWN ** d.calm.astype(value.dtype), _SLOWEST)
        moved = d._replace(
            moves=d.proposal,
            loss=value,
            proposal=d.proposal + pace * jnp.asarray(updates),
            optimizer_state=jax.tree.map(lambda a, b: a.astype(b.dtype), inner, d.optimizer_state),
            pool=d.pool.add(value, d.proposal, grad),
            history=d.history.at[d.steps].set(value),
        )
        # After a failure, back off towards the last good point. With none, give up.
        failed = d._replace(proposal=(d.moves + d.proposal) / 2, done=~jnp.isfinite(d.loss))
        d = select(jnp.isfinite(value) & jnp.all(jnp.isfinite(grad)), moved, failed)
        d = d._replace(steps=d.steps + 1)
        return select(d.steps % _WINDOW == 0, _judge(d, tolerance), d)

    def probe(d: StochasticDescent) -> StochasticDescent:
        # The best of many noisy losses must win by more than luck.
        margin = tolerance + 2 * _STANDARD_ERRORS * d.pool.deviations()[0]
        own_key = jax.random.fold_in(probe_key, d.probes)
        moves, value, better = descent.best_probe(
            lambda moves: loss(moves, own_key), d.moves, probes, margin, first=d.probes == 0
        )
        fresh = begin(optimizer, moves, d.history.size)
        fresh = fresh._replace(loss=value, steps=d.steps, history=d.history)
        again = better | (d.probes == 0)
        d = select(again, fresh, d)._replace(probes=d.probes + 1)
        return d._replace(done=~again | (d.probes > descent.MOST_PROBES))

    def round_(d: StochasticDescent) -> StochasticDescent:
        d = lax.cond(resting(d), probe, lambda d: d, d)
        return lax.while_loop(lambda d: ~d.done & ~resting(d) & (d.steps < until), step, d)

    return lax.while_loop(lambda d: ~d.done & (resting(d) | (d.steps < until)), round_, state)


def _judge(d: StochasticDescent, tolerance: Array) -> StochasticDescent:
    """The descent at the end of a window."""
    _, center, grad = d.pool.means
    error = d.pool.deviations()[2] / jnp.sqrt(d.pool.steps)
    level = jnp.all(jnp.abs(grad) <= tolerance + _STANDARD_ERRORS * error)
    calm = jnp.where(level & (d.pool.steps > _WINDOW / 2), d.calm + 1, 0)
    return d._replace(
        moves=jnp.where(calm > 1, center, d.moves),
        pool=select(calm > 1, d.pool, _Pool.empty(center)),
        calm=calm,
    )


def information(
    terms: Callable[[Array, PRNGKeyArray], Float[Array, " rows"]],
    moves: Float[Array, " size"],
    key: PRNGKeyArray,
) -> Float[Array, "size size"]:
    """The information, as the sum over rows of the outer product of each row's score.

    Differences of noisy gradients are too rough for a Hessian. The two factors come from
    independent runs, or their Monte Carlo variance would pass for information.
    """

    def add_run(sums: tuple[Array, Array], key: PRNGKeyArray) -> tuple[tuple[Array, Array], None]:
        earlier, products = sums
        scores = jax.jacfwd(terms)(moves, key)
        return (earlier + scores, products + matmul(earlier.T, scores)), None

    rows, size = jax.eval_shape(terms, moves, key).size, moves.size
    start = jnp.zeros((rows, size), moves.dtype), jnp.zeros((size, size), moves.dtype)
    (_, products), _ = lax.scan(add_run, start, jax.random.split(key, _SCORE_RUNS))
    return (products + products.T) / (_SCORE_RUNS * (_SCORE_RUNS - 1))
