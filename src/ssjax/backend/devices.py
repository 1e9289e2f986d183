"""How a batch of independent computations is laid over devices and processes."""

import math
import os
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from ssjax.backend.fast_loops import fast_loops_enabled

Tree = TypeVar("Tree")

_AXIS = "series"
_SPLIT = PartitionSpec(_AXIS)
_REPLICATED = PartitionSpec()

# The default memory limit, in bytes, of a device that reports no size of its own, as a CPU does.
_HOST_MEMORY_LIMIT = 2**30
# An accelerator computes one chunk while the host reads or writes another.
_ACCELERATOR_THREADS = 2
# On a CPU, each thread gets about this many chunks, so that none is left waiting for the others.
_CHUNKS_PER_THREAD = 4
# How many series an accelerator differentiates at once, which bounds a gradient's memory.
_MAX_GRADIENT_WIDTH = 4096


def require_mesh(mesh: object) -> Mesh:
    """The devices of `mesh` along the one axis that series are split over."""
    if not isinstance(mesh, Mesh):
        raise TypeError(
            "`mesh` must be a `jax.sharding.Mesh`, such as "
            f"`jax.make_mesh((jax.device_count(),), ('series',))`, but got {mesh!r}."
        )
    processes = {device.process_index for device in mesh.devices.flat}
    if len(processes) not in (1, jax.process_count()):
        raise ValueError("`mesh` must hold devices of this process alone, or of every process.")
    if not mesh.local_devices:
        raise ValueError("`mesh` holds no device of this process.")
    return _mesh_of(mesh.devices.flat)


def local_mesh(mesh: Mesh | None = None) -> Mesh:
    """This process's devices: those in `mesh`, or else all of them."""
    return _mesh_of(jax.local_devices() if mesh is None else mesh.local_devices)


def _mesh_of(devices: Iterable[Any]) -> Mesh:
    return Mesh(np.array(list(devices)), (_AXIS,))


def split_sharding(mesh: Mesh) -> NamedSharding:
    """The layout that gives each device an equal share of an array's first axis."""
    return NamedSharding(mesh, _SPLIT)


def replicated_sharding(mesh: Mesh) -> NamedSharding:
    """The layout that gives each device the whole array."""
    return NamedSharding(mesh, _REPLICATED)


def replicate(mesh: Mesh, tree: Tree) -> Tree:
    """`tree`, copied to every device."""
    return jax.device_put(tree, replicated_sharding(mesh))


def join_processes(mesh: Mesh, local_part: np.ndarray) -> Array:
    """One array that is split over the mesh, from each process's part of its first axis."""
    per_device = len(local_part) // len(mesh.local_devices)
    shape = (per_device * mesh.size, *local_part.shape[1:])
    return jax.make_array_from_process_local_data(split_sharding(mesh), local_part, shape)


def local_copy(tree: Tree) -> Tree:
    """A result that every device holds, as ordinary arrays that tie later calls to no mesh."""
    return jax.device_put(jax.device_get(tree))


def max_over_processes(mesh: Mesh, count: int) -> int:
    """The largest `count` among the mesh's processes, all of which must make this call."""
    return int(_gather(count).max()) if mesh.is_multi_process else count


def series_numbers(mesh: Mesh, count: int) -> np.ndarray:
    """The places of this process's `count` series, when those of all are put in process order.

    Every process of the mesh must make this call.
    """
    first = _gather(count)[: jax.process_index()].sum() if mesh.is_multi_process else 0
    return (first + np.arange(count)).astype(np.uint32)


def _gather(count: int) -> np.ndarray:
    """The `count` of every process, in process order."""
    return np.ravel(multihost_utils.process_allgather(np.array([count], np.int32)))


def usable_cores() -> int:
    """How many cores this process may run on."""
    affinity = getattr(os, "sched_getaffinity", None)  # macOS and Windows have none.
    if affinity is not None:
        return len(affinity(0))
    return os.cpu_count() or 1


def _is_cpu(mesh: Mesh) -> bool:
    return mesh.devices.flat[0].platform == "cpu"


def default_threads(mesh: Mesh) -> int:
    """How many chunks must be under way at once to keep the devices busy."""
    if not _is_cpu(mesh):
        return _ACCELERATOR_THREADS
    cores = usable_cores()
    if cores == 1:
        return 1
    # The extra thread reads and writes while the others compute.
    return max(1, cores // mesh.size) + 1


def default_memory_limit(mesh: Mesh) -> int:
    """How many bytes a batch may use on each device: half of an accelerator's memory."""
    statistics = mesh.devices.flat[0].memory_stats() or {}
    total = statistics.get("bytes_limit")
    return _HOST_MEMORY_LIMIT if total is None else total // 2


def preferred_chunks(mesh: Mesh, threads: int) -> int:
    """How many chunks to cut a batch into, if memory does not call for more."""
    return threads * _CHUNKS_PER_THREAD if _is_cpu(mesh) else 1


def prefers_vmap(mesh: Mesh) -> bool:
    """Whether `vmap` beats a loop over series here. It does unless a CPU can fuse each filter."""
    return not (_is_cpu(mesh) and fast_loops_enabled())


def gradient_width(mesh: Mesh, per_device: int) -> int | None:
    """The `width` for `map_over` under a gradient, in groups that are as equal as can be."""
    if not prefers_vmap(mesh):
        return None
    groups = math.ceil(per_device / _MAX_GRADIENT_WIDTH)
    return math.ceil(per_device / groups)


def map_over(
    mesh: Mesh,
    function: Callable[[Any, Any], Any],
    shared: PyTree,
    stacked: PyTree,
    width: int | None,
) -> PyTree:
    """`function(shared, one)` for each `one` along the first axis of `stacked`.

    Every device takes an equal share, and vectorises over `width` of them at a time. With None it
    takes them one by one.
    """

    def on_device(shared: PyTree, stacked: PyTree) -> PyTree:
        return lax.map(lambda one: function(shared, one), stacked, batch_size=width)

    if mesh.size == 1:
        return on_device(shared, stacked)
    on_all_devices = jax.shard_map(
        on_device, mesh=mesh, in_specs=(_REPLICATED, _SPLIT), out_specs=_SPLIT, check_vma=False
    )
    return on_all_devices(shared, stacked)
