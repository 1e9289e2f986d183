"""Smoothing for the RBPF, by Rao-Blackwellised backward simulation (Lindsten et al. 2016).

Paths of the mixing variables are drawn backward through the particles, with the state integrated
out, so early rows do not collapse onto one ancestor. Each path leaves a Gaussian model, which is
smoothed exactly, and the results are averaged. A row costs O(paths particles n^3).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from ssjax.backend import loops
from ssjax.backend.trees import concatenate, take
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
from ssjax.models.base import LinearModel, TimeDelta
from ssjax.models.noise.markov import MixingState
from ssjax.models.noise.sources import Conditioned, Source, scale_emission, scale_transition

# Folded into the filter's last key. No step splits a key into so many, so the smoother's draws are
# independent of those of a filter that resumes.
_SMOOTHER_STREAM = 2**30


class _PseudoObservation(NamedTuple):
    """The likelihood of a state x under all later rows, in square-root information form.

    It is that of one observation, `value = matrix (x - centre) + N(0, I)`.
    """

    matrix: Float[Array, "n n"]
    value: Float[Array, " n"]
    centre: Float[Array, " n"]
    """A point near the state, so that a large level does not cancel."""

    @property
    def emission(self) -> Emission:
        return Emission(
            matrix=self.matrix,
            offset=-matvec(self.matrix, self.centre),
            cov=jnp.eye(self.value.size, dtype=self.value.dtype),
            independent=True,
        )


class _MixingPath(NamedTuple):
    """One draw of the mixing variables at every row."""

    origin: Int[Array, ""]
    """The particle that it starts from, before the first row."""
    mixing: dict[str, MixingState]


class _PathHeads(NamedTuple):
    """Where each path has got to, on its way backward."""

    particles: Int[Array, " paths"]
    later_rows: _PseudoObservation


class _BackwardRow(NamedTuple):
    """What the backward simulation reads at one row."""

    position: Int[Array, ""]
    """In this series, which may have resumed from an earlier one."""
    y: Float[Array, " p"]
    dt: TimeDelta
    per_step_values: PyTree
    uniforms: Float[Array, " paths"]


def smooth_by_backward_simulation(
    model: LinearModel,
    sources: dict[str, Source],
    series: Series,
    start: RBPFState,
    states: RBPFState,
    path_count: int,
) -> Belief:
    """The moments of the mixture over paths. `states` stacks the filter's state after each row."""
    history = concatenate(take(start, jnp.newaxis), states)
    paths = _draw_paths(model, sources, series, lax.stop_gradient(history), path_count)

    def smooth_given(path: _MixingPath) -> Belief:
        conditioned = Conditioned(
            model=model, paths=scalings_at(sources, path.mixing), first=start.clock.row
        )
        origin = GaussianState(belief=take(start.beliefs, path.origin), clock=start.clock)
        smoothed, _ = kalman_smooth(conditioned, series, origin)
        return smoothed

    by_path = lax.map(smooth_given, paths)
    weights = jnp.full(path_count, 1 / path_count, series.ys.dtype)
    return jax.vmap(collapse, (None, 1))(weights, by_path)


def _draw_paths(
    model: LinearModel,
    sources: dict[str, Source],
    series: Series,
    history: RBPFState,
    path_count: int,
) -> _MixingPath:
    """A stack of paths. `history` stacks the filter's state before each row, and its last one.

    A path steps back to a particle with a probability proportional to the particle's weight, times
    the density of all later rows under its belief, times that of the kernels' move from it.
    """
    length = series.ys.shape[0]
    dtype = series.ys.dtype
    first_row = history.clock.row[0]
    per_step_values, model_at = by_row(model, first_row, length)
    key = jax.random.fold_in(history.key[-1], _SMOOTHER_STREAM)
    uniforms = draws.uniform(key, (length + 1, path_count), dtype)

    def step_back(
        heads: _PathHeads, row: _BackwardRow
    ) -> tuple[_PathHeads, dict[str, MixingState]]:
        before = take(history, row.position)
        mixing = take(take(history.mixing, row.position + 1), heads.particles)
        centre = before.beliefs.mean[jnp.argmax(before.log_weights)]
        row_model = model_at(row.per_step_values)
        index = first_row + row.position
        transition = row_model.transition_at(index, row.dt)
        shocks = row_model.shocks_at(index, row.dt)
        emission = row_model.emission_at(index)

        def include_row(
            later_rows: _PseudoObservation, path_mixing: dict[str, MixingState]
        ) -> _PseudoObservation:
            scalings = scalings_at(sources, path_mixing)
            return _one_row_earlier(
                later_rows,
                scale_transition(transition, shocks, scalings),
                scale_emission(emission, scalings),
                row.y,
                centre,
            )

        later_rows = jax.vmap(include_row)(heads.later_rows, mixing)
        log_weights = before.log_weights + _later_log_densities(before.beliefs, later_rows)
        for name, source in sources.items():
            # Over (paths, particles, variables).
            current = jax.tree.map(lambda leaf: leaf[:, None], mixing[name])
            log_moves = source.kernel.log_link(current, before.mixing[name].value)
            log_weights += jnp.sum(log_moves, axis=2)
        particles = jax.vmap(_draw_particles)(log_weights, row.uniforms[:, None])[:, 0]
        return _PathHeads(particles=particles, later_rows=later_rows), mixing

    n = model.state_size
    no_information = _PseudoObservation(
        matrix=jnp.zeros((path_count, n, n), dtype),
        value=jnp.zeros((path_count, n), dtype),
        centre=jnp.zeros((path_count, n), dtype),
    )
    at_end = _PathHeads(
        particles=_draw_particles(history.log_weights[-1], uniforms[-1]), later_rows=no_information
    )
    rows = _BackwardRow(
        position=jnp.arange(length, dtype=jnp.int32),
        y=series.ys,
        dt=series.dts,
        per_step_values=per_step_values,
        uniforms=uniforms[:-1],
    )
    at_start, mixing_by_row = loops.scan(step_back, at_end, rows, reverse=True)
    mixing_by_path = jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), mixing_by_row)
    return _MixingPath(origin=at_start.particles, mixing=mixing_by_path)


def _draw_particles(
    log_weights: Float[Array, " particles"], uniforms: Float[Array, " draws"]
) -> Int[Array, " draws"]:
    return inverse_cdf(jnp.exp(log_weights - jnp.max(log_weights)), uniforms)


def _later_log_densities(
    beliefs: Belief, later_rows: _PseudoObservation
) -> Float[Array, "paths particles"]:
    """The log density of each path's later rows under each particle, up to a constant by path."""

    def for_pair(belief: Belief, later: _PseudoObservation) -> Float[Array, ""]:
        _, innovation = gaussian.update(belief, later.emission, later.value)
        return innovation.log_density

    def for_all_pairs(beliefs: Belief) -> tuple[Belief, Array]:
        over_particles = jax.vmap(for_pair, (0, None))
        return beliefs, jax.vmap(over_particles, (None, 0))(beliefs, later_rows)

    _, log_densities = with_diffuse_phase(for_all_pairs, beliefs)
    return log_densities


def _one_row_earlier(
    later_rows: _PseudoObservation,
    transition: Transition,
    emission: Emission,
    y: Float[Array, " p"],
    centre: Float[Array, " n"],
) -> _PseudoObservation:
    """The likelihood of the state one row before, under `y` and the rows after it.

    Both are stacked into one observation with matrix C, whose innovation from a state known to be
    at `centre` is e, with covariance S. With `G = C A`, the earlier state has the information
    `G' S^-1 G` and the score `G' S^-1 e`. This needs no inverse of Q or R, which may be singular.
    """
    later = later_rows.emission
    stacked = Emission(
        matrix=jnp.concatenate([emission.matrix, later.matrix]),
        offset=jnp.concatenate([emission.offset, later.offset]),
        cov=linalg.block_diagonal([emission.cov, later.cov]),
        independent=emission.independent or y.size == 1,
    )
    predicted = Belief(
        mean=matvec(transition.matrix, centre) + transition.offset, cov=transition.cov
    )
    _, innovation = gaussian.update(predicted, stacked, jnp.concatenate([y, later_rows.value]))
    loadings = matmul(matmul(innovation.inverse_ldl_factor, stacked.matrix), transition.matrix)
    weighted = loadings.T * innovation.precisions
    information = linalg.symmetrize(matmul(weighted, loadings))
    score = matvec(weighted, innovation.residuals)

    # With information = L D L', the matrix is sqrt(D) L', and matrix' value must be the score.
    lower, pivots = linalg.ldl(information)
    roots = linalg.safe_sqrt(pivots)
    value = linalg.unit_lower_solve(lower, score[:, None])[:, 0] * linalg.safe_reciprocal(roots)
    return _PseudoObservation(matrix=(lower * roots).T, value=value, centre=centre)
