"""One call over many series, in chunks, on every core and device."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree
from tqdm.auto import tqdm

from ssjax.backend import devices
from ssjax.backend.checks import require_count, require_key
from ssjax.core.method import check_method
from ssjax.inference.batch.chunks import BatchJob
from ssjax.inference.batch.panel import Panel
from ssjax.inference.batch.results import StackedResults
from ssjax.models.base import Model

# Each padded length is compiled apart, so the lengths are few. A series is padded to less than
# this many times its own length,
_MAX_PADDING_RATIO = 4
# or to at most this many rows.
_SHORT_LENGTH = 256


def batch(
    function: Callable[..., Any],
    model: Model | Sequence[Model],
    ys: Any,
    /,
    *,
    stacked: bool = False,
    times: Any = None,
    inputs: Any = None,
    future_inputs: Any = None,
    key: PRNGKeyArray | None = None,
    state: PyTree = None,
    mesh: Mesh | None = None,
    memory_limit: int | None = None,
    threads: int | None = None,
    vectorize: bool | None = None,
    progress: bool = False,
    **options: Any,
) -> Any:
    """`function(model, series, **options)` for each series, with the results stacked on the host.

    A series that fails has `.ok` or `.converged` false, or a NaN score, and the others are
    unharmed. Series of unequal lengths get NaN in the rows past their ends.

    Args:
        function: `filter`, `log_likelihood`, `smooth`, `forecast` or `fit`, or a function of your
            own that `jit` can compile. With `times` or unequal lengths, it gets each series in a
            form that it can only hand on to those calls.
        model: One model for all series, or a list with one for each.
        ys: A list of series, or an array of shape (series, time) or (series, time, channels).
        stacked: Whether each array of `model` has a leading axis over series, as in the `.model`
            of a batch of fits.
        times: One array of times for all series, or one for each.
        inputs: What the model reads: one array or frame for all series, or one for each.
        future_inputs: The same for the steps of a `forecast`.
        key: A random key. Series i gets `jax.random.fold_in(key, i)`.
        state: The `.state` of an earlier batch, to resume from.
        mesh: The devices to use; by default, all of this process. If it spans processes, each
            passes its own series and gets their results, and series count in process order.
        memory_limit: The most bytes of inputs, temporaries and outputs in use on a device at
            once: by default 1 GiB on a CPU, and half of an accelerator's memory.
        threads: How many chunks are under way at once; by default, enough to use every core.
        vectorize: Whether to `vmap` over a chunk, or to loop. By default it loops on a CPU with
            fast loops, and vectorises elsewhere.
        progress: Whether to show a progress bar.
        **options: Passed to `function` for every series, such as `method` and `keep`.
    """
    if not callable(function) or isinstance(function, eqx.Module):
        raise TypeError(f"The first argument must be a call such as `ssjax.filter`: {function!r}.")
    panel = Panel(
        model,
        ys,
        times=times,
        inputs=inputs,
        future_inputs=future_inputs,
        state=state,
        stacked=stacked,
    )
    if options.get("method") is not None and not panel.separate_models:
        check_method(panel.model, options["method"])
    mesh = devices.local_mesh() if mesh is None else devices.require_mesh(mesh)
    keys = None if key is None else _series_keys(require_key(key, "batch"), panel.count, mesh)
    # Once the series are numbered, each process works alone.
    mesh = devices.local_mesh(mesh)

    if threads is None:
        threads = devices.default_threads(mesh)
    if memory_limit is None:
        memory_limit = devices.default_memory_limit(mesh)
    if vectorize is None:
        vectorize = devices.prefers_vmap(mesh)
    threads = require_count("threads", threads)
    memory_limit = require_count("memory_limit", memory_limit)

    job = BatchJob(
        function, panel, options=options, keys=keys, mesh=mesh, vectorize=bool(vectorize)
    )
    chunk_count = devices.preferred_chunks(mesh, threads)
    results = None
    with tqdm(total=panel.count, unit="series", disable=not progress) as bar:
        for length, indices in group_by_length(panel.lengths):
            per_device = math.ceil(len(indices) / (chunk_count * mesh.size))
            plan = job.plan(length, max_per_device=per_device, threads=threads, limit=memory_limit)
            if results is None:
                # The first group is the longest, so its shapes have room for all.
                results = StackedResults(plan.executable.output_shapes, panel.count)
            for finished in job.run(plan, indices, results):
                bar.update(finished)
    assert results is not None
    return results.tree()


def group_by_length(lengths: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Padded lengths, longest first, each with the indices of the series that are padded to it."""
    remaining = np.arange(len(lengths))
    while remaining.size:
        length = int(lengths[remaining].max())
        much_shorter = lengths[remaining] * _MAX_PADDING_RATIO <= length
        shorter = remaining[much_shorter]
        # Series with no rows at all never make a group of their own.
        if length <= _SHORT_LENGTH or not lengths[shorter].any():
            yield length, remaining
            return
        yield length, remaining[~much_shorter]
        remaining = shorter


def _series_keys(key: PRNGKeyArray, count: int, mesh: Mesh) -> PRNGKeyArray:
    """A key for each series, which does not depend on how the series are shared out."""
    numbers = devices.series_numbers(mesh, count)
    return jax.vmap(jax.random.fold_in, in_axes=(None, 0))(key, numbers)
