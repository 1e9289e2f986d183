"""Running the monitor over NumPy rows: in float64, and by one program whatever their number."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ssjax.backend.eager import Effort, compiled
from ssjax.backend.host_calls import float64_on_cpu, to_host, unwrap_keys, wrap_keys
from ssjax.backend.trees import take
from ssjax.detection import tuning
from ssjax.detection.online.forecaster import MonitorInput
from ssjax.detection.online.monitor import Monitor, MonitorOutput, MonitorState
from ssjax.detection.scoring import ROW_TERMS

# The most rows in one compiled call. Fewer are padded to this many.
_CHUNK_ROWS = 512


class _ChunkCarry(NamedTuple):
    next_row: Int[Array, ""]
    state: MonitorState
    outputs: Float[Array, "chunk width"]
    """Each row's `MonitorOutput`, flattened, so that a row writes to one buffer."""


def start_monitor(monitor: Monitor, season_tables: np.ndarray, key: PRNGKeyArray) -> MonitorState:
    """The monitor's first state, in NumPy."""
    with float64_on_cpu():
        return to_host(compiled(_start, Effort.LEAST)(monitor, season_tables, key))


def run_monitor(
    monitor: Monitor, state: MonitorState, rows: MonitorInput
) -> tuple[MonitorState, MonitorOutput]:
    """The state after a stack of rows, and their outputs, in NumPy."""
    total = len(rows.values)
    outputs = []
    with float64_on_cpu():
        # No rows still take one call, which gives the outputs their shapes.
        for first in range(0, max(total, 1), _CHUNK_ROWS):
            length = min(_CHUNK_ROWS, total - first)
            chunk = jax.tree.map(_padded, take(rows, slice(first, first + length)))
            state, output = _run_chunk(monitor, state, chunk, np.int64(length))
            outputs.append(take(to_host(output), slice(length)))
        return to_host(state), jax.tree.map(lambda *chunks: np.concatenate(chunks), *outputs)


def _padded(rows: np.ndarray) -> np.ndarray:
    padded = np.zeros((_CHUNK_ROWS, *rows.shape[1:]), rows.dtype)
    padded[: len(rows)] = rows
    return padded


def _start(monitor: Monitor, season_tables: Array, key: PRNGKeyArray) -> MonitorState:
    return unwrap_keys(monitor.init(season_tables, key))


@jax.jit
def _run_chunk(
    monitor: Monitor, state: MonitorState, rows: MonitorInput, length: Int[Array, ""]
) -> tuple[MonitorState, MonitorOutput]:
    """The first `length` rows. A loop, unlike a scan, can stop there without a new program."""
    block_rows = tuning.CALIBRATION_BLOCK_ROWS
    flat_output, unflatten = ravel_pytree(_blank_output(monitor.channels))

    def run_row(index: Array, carry: tuple[MonitorState, Array]) -> tuple[MonitorState, Array]:
        state, outputs = carry
        state, output = monitor.step(state, take(rows, index))
        flat, _ = ravel_pytree(output)
        return state, lax.dynamic_update_index_in_dim(outputs, flat, index, axis=0)

    def run_block(carry: _ChunkCarry) -> _ChunkCarry:
        """Go on to the end of the calibration's block, or of the rows if that comes first."""
        stop = jnp.minimum(carry.next_row + block_rows - carry.state.row % block_rows, length)
        state, outputs = lax.fori_loop(carry.next_row, stop, run_row, (carry.state, carry.outputs))
        calibration = lax.cond(
            state.row % block_rows == 0,
            lambda: monitor.recalibrated(state),
            lambda: state.calibration,
        )
        state = state._replace(calibration=calibration)
        return _ChunkCarry(next_row=stop, state=state, outputs=outputs)

    start = _ChunkCarry(
        next_row=jnp.zeros_like(length),
        state=wrap_keys(state),
        outputs=jnp.zeros((_CHUNK_ROWS, flat_output.size)),
    )
    end = lax.while_loop(lambda carry: carry.next_row < length, run_block, start)
    return unwrap_keys(end.state), jax.vmap(unflatten)(end.outputs)


def _blank_output(channels: int) -> MonitorOutput:
    zeros = jnp.zeros(channels)
    return MonitorOutput(
        adjusted=zeros,
        seasonal=zeros,
        expected=zeros,
        sd=zeros,
        variance_scale=zeros,
        surprise=zeros,
        residual=zeros,
        error=zeros,
        deviation=zeros,
        score_inputs=jnp.zeros((ROW_TERMS + len(tuning.SCORE_MEMORIES), channels)),
        remembered=zeros,
        shape_leads=jnp.zeros(()),
        seasoned_evidence=jnp.zeros(()),
        evidence=jnp.zeros(()),
        sudden_evidence=jnp.zeros(()),
    )
