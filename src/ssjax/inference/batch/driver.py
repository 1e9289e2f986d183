"""One call over many series, in chunks, on every core and device."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jaxtyping import PRNGKeyArray
from tqdm.auto import tqdm

from ssjax.backend import devices
from ssjax.backend.checks import require_count, require_key
from ssjax.core.method import check_method
from ssjax.inference.batch.chunks import Job, Results, Task
from ssjax.inference.batch.panel import Panel

_HOST_MEMORY_LIMIT = 2**30
# On a CPU, each thread gets about this many chunks, so that none is left waiting for the others.
_CHUNKS_A_THREAD = 4
# Each padded length is compiled apart, so the lengths are few: they fall by this factor.
_LENGTH_RATIO = 4
_SHORTEST_LENGTH = 256


def batch(
    function: Callable[..., Any],
    model: Any,
    ys: Any,
    /,
    *,
    stacked: bool = False,
    times: Any = None,
    key: PRNGKeyArray | None = None,
    state: Any = None,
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
    panel = Panel(model, ys, times, state, stacked)
    if "method" in options and not panel.separate:
        check_method(model, options["method"])
    mesh = devices.line_of(jax.local_devices()) if mesh is None else devices.require_mesh(mesh)
    keys = None if key is None else _keys(require_key(key, "batch"), panel.count, mesh)
    mesh = devices.line_of(mesh.local_devices)
    on_cpu = mesh.devices.flat[0].platform == "cpu"
    if threads is None:
        # The extra thread reads and writes while the others compute.
        cores = devices.usable_cores()
        threads = max(1, cores // mesh.size) + (cores > 1) if on_cpu else 2
    threads = require_count("threads", threads)
    limit = _default_limit(mesh) if memory_limit is None else memory_limit
    limit = require_count("memory_limit", limit)
    vectorize = devices.prefers_vectors(mesh) if vectorize is None else bool(vectorize)

    arrays, static = eqx.partition(options, eqx.is_array)
    leaves, structure = jax.tree.flatten(static)
    task = Task(function, structure, tuple(leaves), mesh, vectorize)
    shared = jax.device_put(
        (None if panel.separate else model, arrays), NamedSharding(mesh, devices.WHOLE)
    )
    job, results = Job(task, panel, shared, keys), None
    with tqdm(total=panel.count, unit="series", disable=not progress) as bar:
        for length, indices in _by_length(panel.lengths):
            parts = mesh.size * (threads * _CHUNKS_A_THREAD if on_cpu else 1)
            plan = job.plan(length, -(-len(indices) // parts), threads, limit)
            results = results or Results(plan.compiled.out_info, panel.count)
            for finished in job.run(plan, indices, results):
                bar.update(finished)
    assert results is not None
    return results.tree()


def _by_length(lengths: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Padded lengths, longest first, each with the series that it serves."""
    left = np.arange(len(lengths))
    while left.size:
        length = int(lengths[left].max())
        later = (lengths[left] * _LENGTH_RATIO <= length) & (length > _SHORTEST_LENGTH)
        later &= lengths[left][later].any()
        yield length, left[~later]
        left = left[later]


def _keys(key: PRNGKeyArray, count: int, mesh: Mesh) -> PRNGKeyArray:
    counts, own = devices.gathered(mesh, [count])
    numbers = counts[:own].sum() + np.arange(count)
    return jax.vmap(jax.random.fold_in, (None, 0))(key, numbers.astype(np.uint32))


def _default_limit(mesh: Mesh) -> int:
    total = (mesh.devices.flat[0].memory_stats() or {}).get("bytes_limit")
    return _HOST_MEMORY_LIMIT if total is None else total // 2
