"""Whitening rows that have gaps, irregular times or uneven noise, by the Kalman filter.

The recursion is that of `ssjax.Kalman` on a `ChannelModel` with a diffuse level, which a test
checks. It is written out for these three states because the choice of a model runs it hundreds of
times: on 32 candidates and 4,096 rows it takes 7 ms, and `ssjax.log_likelihood` under `vmap` 60. It
also filters a regressor beside the data, and returns its gains. Given those, whitening any other
regressor is a banded triangular solve.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jaxtyping import Array, Float, Int

from ssjax.backend.eager import Effort, compiled, padded_size
from ssjax.backend.host_calls import float64_on_cpu, to_host
from ssjax.detection import tuning
from ssjax.detection.arrays import AnyArray, Vector, stack_records
from ssjax.detection.model.interventions import ByKindAndRow
from ssjax.detection.model.parameters import StructuralParameters
from ssjax.detection.model.sampling import Sampling

PerCandidate = Float[AnyArray, " candidates"]

_OBSERVED_STATES = np.array([1.0, 0.0, 1.0])
# A smooth trend alone forecasts a row that repeats a time exactly. This keeps its cost finite.
_LEAST_VARIANCE_SHARE = 1e-12
# Rows are padded to the length of an offline block, so that one compiled program serves.
_PADDED_ROWS = tuning.OFFLINE_BLOCK_ROWS + 2 * tuning.OFFLINE_BLOCK_MARGIN


class InnovationSums(NamedTuple):
    """Sums over the rows of `v v' / F` for the data and for a line, and of `log F`."""

    data_data: PerCandidate
    data_line: PerCandidate
    line_line: PerCandidate
    log_determinant: PerCandidate


class _Row(NamedTuple):
    columns: Float[AnyArray, "2 1"]
    """The data and the line."""
    move: Float[AnyArray, ""]
    shock_time: Float[AnyArray, ""]
    alternation: Float[AnyArray, ""]
    """`cos(pi shock_time)`, the sign that a negative AR coefficient gathers."""
    noise_scale: Float[AnyArray, ""]


class _Moments(NamedTuple):
    """The mean of the level, slope and AR(1) term for both columns, and their covariance."""

    level: Float[Array, "2 candidates"]
    slope: Float[Array, "2 candidates"]
    ar: Float[Array, "2 candidates"]
    level_level: PerCandidate
    level_slope: PerCandidate
    level_ar: PerCandidate
    slope_slope: PerCandidate
    slope_ar: PerCandidate
    ar_ar: PerCandidate


class _Gains(NamedTuple):
    """What the filter does at each row, whatever the data."""

    gain: Float[np.ndarray, "n 3"]
    precision: Vector
    """`1 / F`; zero in the first row, which only places the level."""
    ar_decay: Vector
    ar_shock_variance: Vector


def filter_candidates(
    candidates: StructuralParameters,
    values: Vector,
    line: Vector,
    sampling: Sampling,
    shortest_step: float,
) -> InnovationSums:
    """The sums for `tuning.EXACT_CANDIDATES` stacked models."""
    sums, _ = _run(candidates, np.stack([values, line], axis=1), sampling, shortest_step)
    return sums


class InnovationWhitening:
    """The `Whitening` of a structural model by its standardised innovations.

    The filtered state follows `m[t] = L[t] m[t-1] + K[t] y[t]`, and the innovation is
    `y[t] - h[t] . m[t-1]`. The transpose is the disturbance smoother (de Jong 1989).
    """

    def __init__(self, structure: StructuralParameters, sampling: Sampling) -> None:
        n = sampling.positions.size
        copies = stack_records([structure] * tuning.EXACT_CANDIDATES)
        _, self._gains = _run(copies, np.zeros((n, 2)), sampling, structure.shortest_step)
        self.moves = sampling.moves
        transitions = np.tile(np.eye(3), (n, 1, 1))
        transitions[:, 0, 1] = self.moves
        transitions[:, 2, 2] = self._gains.ar_decay
        self._forecasts = _OBSERVED_STATES @ transitions
        closed_loop = transitions - self._gains.gain[:, :, None] * self._forecasts[:, None]
        self._recursion = _LinearRecursion(closed_loop)
        self._inverse_sd = np.sqrt(self._gains.precision[1:])
        self._noise_variance = structure.noise_variance * sampling.noise_scale
        self.information = self._information(closed_loop)

    def whiten(self, values: Vector) -> Vector:
        states = self._recursion.forward(self._gains.gain * values[:, None])
        return (values[1:] - np.sum(self._forecasts[1:] * states[:-1], axis=1)) * self._inverse_sd

    def transposed(self, whitened: Vector) -> Vector:
        errors = np.append(0, whitened * self._inverse_sd)
        later = self._recursion.backward(np.roll(self._forecasts * errors[:, None], -1, axis=0))
        return errors - np.sum(self._gains.gain * later, axis=1)

    def by_row(self, whitened: Vector) -> Vector:
        return np.append(whitened[:1], whitened)

    def stationary_part(self, whitened: Vector) -> Vector:
        errors = self.transposed(whitened)
        ar = _LinearRecursion(self._gains.ar_decay[:, None, None])
        shocks = self._gains.ar_shock_variance[:, None] * ar.backward(errors[:, None])
        return self._noise_variance * errors + ar.forward(shocks)[:, 0]

    def _information(self, closed_loop: Float[np.ndarray, "n 3 3"]) -> ByKindAndRow:
        """Each intervention's own row, and what the state's error after it does to later rows."""
        n = len(closed_loop)
        precision = self._gains.precision
        own = np.einsum("ni,nj,n->nij", self._forecasts, self._forecasts, precision)
        squared = np.einsum("nik,njl->nijkl", closed_loop, closed_loop).reshape(n, 9, 9)
        later = _LinearRecursion(squared).backward(np.roll(own.reshape(n, 9), -1, axis=0))

        state_moves = np.zeros((3, n, 3))
        state_moves[1, :, 0] = 1
        state_moves[2, :, 0] = self.moves
        state_moves[2, :, 1] = 1
        innovations = np.stack([np.ones(n), np.ones(n), self.moves])
        errors = state_moves - innovations[..., None] * self._gains.gain
        from_later = np.einsum("kni,nij,knj->kn", errors, later.reshape(n, 3, 3), errors)
        return innovations**2 * precision + from_later


class _LinearRecursion:
    """`x[t] = A[t] x[t-1] + b[t]` and its transpose, as a banded triangular system."""

    def __init__(self, matrices: Float[np.ndarray, "n k k"]) -> None:
        n, k, _ = matrices.shape
        bands = np.zeros((n, k, 2 * k))
        for column in range(k):
            bands[:-1, column, k - column : 2 * k - column] = -matrices[1:, :, column]
        self._bands = bands.reshape(n * k, 2 * k).T

    def forward(self, inputs: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k"]:
        return self._solve(inputs, "N")

    def backward(self, inputs: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k"]:
        return self._solve(inputs, "T")

    def _solve(self, inputs: np.ndarray, transpose: str) -> np.ndarray:
        (solve,) = scipy.linalg.get_lapack_funcs(("tbtrs",), (self._bands,))
        solution, _ = solve(self._bands, inputs.reshape(-1, 1), "L", transpose, "U")
        return solution.reshape(inputs.shape)


def _run(
    candidates: StructuralParameters,
    columns: Float[np.ndarray, "n 2"],
    sampling: Sampling,
    shortest_step: float,
) -> tuple[InnovationSums, _Gains]:
    """The sums of every candidate, and the gains of the first."""
    n = len(columns)
    padding = padded_size(max(n, _PADDED_ROWS)) - n
    shock_times = sampling.shock_times(shortest_step)
    by_row = [sampling.moves, shock_times, np.cos(np.pi * shock_times), sampling.noise_scale]
    rows = np.pad(np.column_stack([columns, *by_row]), ((0, padding), (0, 0)))
    variances = [candidates.noise_variance, candidates.level_variance, candidates.slope_variance]
    parameters = np.array([*variances, candidates.ar_variance, candidates.ar_coefficient], float)
    with float64_on_cpu():
        sums, steps = to_host(compiled(_filter, Effort.QUICK)(parameters, rows, np.array(n)))
    steps = steps[:n]
    gains = _Gains(
        gain=steps[:, :3],
        precision=steps[:, 3],
        ar_decay=steps[:, 4],
        ar_shock_variance=steps[:, 5],
    )
    return sums, gains


def _filter(
    parameters: Float[Array, "5 candidates"], rows: Float[Array, "rows 6"], length: Int[Array, ""]
) -> tuple[InnovationSums, Float[Array, "rows 6"]]:
    """Filter the first `length` rows. The second result holds the columns of `_Gains`."""
    noise, level_shock, slope_shock, ar_shock, coefficient = parameters
    ar_variance = ar_shock / (1 - coefficient**2)
    log_decay = jnp.log(jnp.abs(coefficient))
    has_no_noise = (noise == 0) & (ar_shock == 0)
    least_variance = _LEAST_VARIANCE_SHARE * jnp.sum(parameters[:4], axis=0)
    zeros = jnp.zeros_like(noise)

    def row_at(index: Array | int) -> _Row:
        cells = rows[index]
        return _Row(
            columns=cells[:2, None],
            move=cells[2],
            shock_time=cells[3],
            alternation=cells[4],
            noise_scale=cells[5],
        )

    def advance(
        index: Array, carry: tuple[_Moments, InnovationSums, Array]
    ) -> tuple[_Moments, InnovationSums, Array]:
        old, sums, steps = carry
        row = row_at(index)
        move = row.move
        time = row.shock_time
        decay = jnp.exp(time * log_decay) * jnp.where(coefficient < 0, row.alternation, 1)
        ar_added = ar_variance * (1 - decay**2) * row.noise_scale
        trend_time = time * jnp.where(has_no_noise, row.noise_scale, 1)
        slope_added = slope_shock * trend_time
        level_added = jnp.maximum(level_shock + slope_shock * (time**2 - 1) / 12, 0) * trend_time
        lead = (time - 1) / 2

        moved = old.level_slope + move * old.slope_slope
        level_level = old.level_level + move * (old.level_slope + moved)
        level_level += level_added + lead**2 * slope_added
        level_slope = moved + lead * slope_added
        level_ar = decay * (old.level_ar + move * old.slope_ar)
        slope_ar = decay * old.slope_ar
        ar_ar = decay**2 * old.ar_ar + ar_added

        with_level = level_level + level_ar
        with_slope = level_slope + slope_ar
        with_ar = level_ar + ar_ar
        row_noise = noise * row.noise_scale
        precision = 1 / jnp.maximum(with_level + with_ar + row_noise, least_variance)
        level = old.level + move * old.slope
        innovations = row.columns - level - decay * old.ar
        weighted = precision * innovations
        new = _Moments(
            level=level + with_level * weighted,
            slope=old.slope + with_slope * weighted,
            ar=decay * old.ar + with_ar * weighted,
            # After a long gap, `P - P h h' P / F` would leave no digits in the level's entries.
            level_level=(level_level * (ar_ar + row_noise) - level_ar**2) * precision,
            level_slope=(level_slope * (with_ar + row_noise) - with_level * slope_ar) * precision,
            level_ar=(level_ar * (level_ar + row_noise) - level_level * ar_ar) * precision,
            slope_slope=old.slope_slope + slope_added - with_slope**2 * precision,
            slope_ar=slope_ar - with_slope * with_ar * precision,
            ar_ar=ar_ar - with_ar**2 * precision,
        )
        sums = InnovationSums(
            data_data=sums.data_data + innovations[0] * weighted[0],
            data_line=sums.data_line + innovations[0] * weighted[1],
            line_line=sums.line_line + innovations[1] * weighted[1],
            log_determinant=sums.log_determinant - jnp.log(precision),
        )
        gain = [covariance * precision for covariance in (with_level, with_slope, with_ar)]
        step = jnp.stack([entry[0] for entry in (*gain, precision, decay, ar_added)])
        return new, sums, lax.dynamic_update_index_in_dim(steps, step, index, axis=0)

    # The first row places the diffuse level: it is that row less its AR(1) term and its noise.
    first = row_at(0)
    first_ar = ar_variance * first.noise_scale
    start = _Moments(
        level=jnp.asarray(first.columns + zeros),
        slope=jnp.stack([zeros, zeros]),
        ar=jnp.stack([zeros, zeros]),
        level_level=first_ar + noise * first.noise_scale,
        level_slope=zeros,
        level_ar=-first_ar,
        # The slope is estimated apart, so this changes no residual. It keeps F above zero.
        slope_slope=slope_shock,
        slope_ar=zeros,
        ar_ar=first_ar,
    )
    no_sums = InnovationSums(
        data_data=zeros, data_line=zeros, line_line=zeros, log_determinant=zeros
    )
    steps = jnp.zeros_like(rows).at[0, 0].set(1).at[0, 5].set(first_ar[0])
    _, sums, steps = lax.fori_loop(1, length, advance, (start, no_sums, steps))
    return sums, steps
