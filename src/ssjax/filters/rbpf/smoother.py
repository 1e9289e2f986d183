"""Smoothing for the RBPF, by Rao-Blackwellised backward simulation (Lindsten et al. 2016).

Paths of the mixing variables are drawn backward through the particles, with the state integrated
out, so early rows do not collapse onto one ancestor. Each path leaves a Gaussian model, which is
smoothed exactly, and the results are averaged. A row costs O(paths particles n^3).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ssjax.backend import loops
from ssjax.backend.trees import take
from ssjax.core.rows import by_row
from ssjax.core.series import Series
from ssjax.filters.kalman.smoother import kalman_smooth
from ssjax.filters.kalman.step import GaussianState
from ssjax.filters.rbpf.bank import scalings_at
from ssjax.filters.rbpf.state import RBPFState
from ssjax.math import gaussian, linalg
from ssjax.math.gaussian.belief import Belief, Emission, Transition, with_diffuse_phase
from ssjax.math.linalg import matmul, matvec
from ssjax.math.sampling import draws
from ssjax.math.sampling.mixtures import collapse
from ssjax.math.sampling.resampling import inverse_cdf
from ssjax.models.base import LinearModel
from ssjax.models.noise.markov import MixingState
from ssjax.models.noise.sources import Conditioned, Source, scale_emission, scale_transition


class _Future(NamedTuple):
    """Later observations, in n numbers: `target = matrix (x - center) + N(0, I)`."""

    matrix: Float[Array, "n n"]
    target: Float[Array, " n"]
    center: Float[Array, " n"]
    """A point near the state, so that a large level does not cancel."""

    @property
    def emission(self) -> Emission:
        identity = jnp.eye(self.target.shape[0], dtype=self.target.dtype)
        return Emission(self.matrix, -matvec(self.matrix, self.center), identity, True)


def smooth_by_backward_simulation(
    model: LinearModel,
    sources: dict[str, Source],
    series: Series,
    start: RBPFState,
    states: RBPFState,
    count: int,
) -> Belief:
    """The average over `count` paths. `states` stacks the state after each row."""
    history = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs]), start, states)
    origins, paths = _draw_paths(model, sources, series, lax.stop_gradient(history), count)

    def smooth_path(path: tuple[Array, dict[str, MixingState]]) -> Belief:
        origin, mixing = path
        given = Conditioned(model, scalings_at(sources, mixing), start.clock.row)
        before = GaussianState(take(start.beliefs, origin), start.clock)
        return kalman_smooth(given, series, before)[0]

    smoothed = lax.map(smooth_path, (origins, paths))
    weights = jnp.full(count, 1 / count, series.ys.dtype)
    return jax.vmap(collapse, (None, 1))(weights, smoothed)


def _draw_paths(
    model: LinearModel, sources: dict[str, Source], series: Series, history: RBPFState, count: int
) -> tuple[Int[Array, " paths"], dict[str, MixingState]]:
    """Each path's particle before the first row, and its variables, of shape (paths, time, ...).

    `history` stacks the state before each row, and the last one.
    """
    length, dtype, first = series.ys.shape[0], series.ys.dtype, history.clock.row[0]
    rows, model_at = by_row(model, first, length)
    # Folded with a number that no step uses, so that these draws are independent of the filter's.
    uniforms = draws.uniform(jax.random.fold_in(history.key[-1], 2**30), (length + 1, count), dtype)

    def step(carry: tuple[Array, _Future], inputs: Any) -> tuple[Any, dict[str, MixingState]]:
        (chosen, futures), (t, y, dt, row, uniform) = carry, inputs
        current, index, before = model_at(row), first + t, take(history, t)
        mixing = take(take(history.mixing, t + 1), chosen)
        center = before.beliefs.mean[jnp.argmax(before.log_weights)]
        plain, shocks = current.transition_at(index, dt), current.shocks_at(index, dt)

        def extend(future: _Future, now: dict[str, MixingState]) -> _Future:
            scalings = scalings_at(sources, now)
            transition = scale_transition(plain, shocks, scalings)
            emission = scale_emission(current.emission_at(index), scalings)
            return _one_row_earlier(future, transition, emission, y, center)

        futures = jax.vmap(extend)(futures, mixing)
        log_weights = before.log_weights + _log_likelihoods(before.beliefs, futures)
        for name, source in sources.items():
            now = jax.tree.map(lambda x: x[:, None], mixing[name])
            log_weights += jnp.sum(source.kernel.log_link(now, before.mixing[name].value), axis=2)
        return (jax.vmap(_choose)(log_weights, uniform[:, None])[:, 0], futures), mixing

    n = model.state_size
    nothing = _Future(*(jnp.zeros((count, *shape), dtype) for shape in ((n, n), (n,), (n,))))
    last = _choose(history.log_weights[-1], uniforms[-1])
    inputs = jnp.arange(length, dtype=jnp.int32), series.ys, series.dts, rows, uniforms[:-1]
    (origins, _), paths = loops.scan(step, (last, nothing), inputs, reverse=True)
    return origins, jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), paths)


def _choose(log_weights: Float[Array, " k"], uniforms: Float[Array, " m"]) -> Int[Array, " m"]:
    return inverse_cdf(jnp.exp(log_weights - jnp.max(log_weights)), uniforms)


def _log_likelihoods(beliefs: Belief, futures: _Future) -> Float[Array, "paths particles"]:
    """The density of each future under each particle."""

    def one(belief: Belief, future: _Future) -> Array:
        return gaussian.update(belief, future.emission, future.target)[1].log_density

    def every(beliefs: Belief) -> tuple[Belief, Array]:
        return beliefs, jax.vmap(jax.vmap(one, (0, None)), (None, 0))(beliefs, futures)

    return with_diffuse_phase(every, beliefs)[1]


def _one_row_earlier(
    future: _Future, transition: Transition, emission: Emission, y: Array, center: Array
) -> _Future:
    """What `y` and its own future say of the state one row before.

    Working from an ordinary update needs no inverse of Q or R, either of which may be singular.
    """
    later = future.emission
    joint = Emission(
        jnp.concatenate([emission.matrix, later.matrix]),
        jnp.concatenate([emission.offset, later.offset]),
        linalg.block_diagonal([emission.cov, later.cov]),
        emission.independent or y.size == 1,
    )
    moved = Belief(matvec(transition.matrix, center) + transition.offset, transition.cov)
    _, innovation = gaussian.update(moved, joint, jnp.concatenate([y, future.target]))
    rows = matmul(matmul(innovation.inverse_ldl_factor, joint.matrix), transition.matrix)
    weighted = rows.T * innovation.precisions
    lower, pivots = linalg.ldl(linalg.symmetrize(matmul(weighted, rows)))
    roots = linalg.safe_sqrt(pivots)
    score = linalg.unit_lower_solve(lower, matvec(weighted, innovation.residuals)[:, None])[:, 0]
    return _Future((lower * roots).T, score * linalg.safe_reciprocal(roots), center)
