"""How a batch of independent computations is laid over devices and processes."""

import os
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from ssjax.backend.fast_loops import fast_loops_enabled

SPLIT = PartitionSpec("series")
WHOLE = PartitionSpec()


def line_of(devices: Iterable[Any]) -> Mesh:
    """A mesh with the one axis that `SPLIT` names."""
    return Mesh(np.array(list(devices)), ("series",))


def require_mesh(mesh: Any) -> Mesh:
    """The devices of `mesh` in one line, whatever its own axes are."""
    if not isinstance(mesh, Mesh):
        raise TypeError(
            "`mesh` must be a `jax.sharding.Mesh`, such as "
            f"`jax.make_mesh((jax.device_count(),), ('series',))`, but got {mesh!r}."
        )
    if len({device.process_index for device in mesh.devices.flat}) not in (1, jax.process_count()):
        raise ValueError("`mesh` must hold devices of this process alone, or of every process.")
    if not mesh.local_devices:
        raise ValueError("`mesh` holds no device of this process.")
    return line_of(mesh.devices.flat)


def gathered(mesh: Mesh, counts: list[int]) -> tuple[np.ndarray, int]:
    """The `counts` of each of the mesh's processes, as rows, and which row is this one's."""
    if not mesh.is_multi_process:
        return np.array([counts]), 0
    rows = multihost_utils.process_allgather(np.array(counts, np.int32))
    return np.asarray(rows), jax.process_index()


def usable_cores() -> int:
    """How many cores this process may run on."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def prefers_vectors(mesh: Mesh) -> bool:
    """Whether `vmap` beats a loop over series here. It does unless a CPU can fuse each filter."""
    return mesh.devices.flat[0].platform != "cpu" or not fast_loops_enabled()


def map_over(
    mesh: Mesh, function: Callable[[Any, Any], Any], shared: PyTree, each: PyTree, width: int | None
) -> PyTree:
    """`function(shared, one)` for each row of `each`, of which every device takes an equal share.

    A device vectorises `width` rows at a time. With None it takes them one by one.
    """

    def share(shared: PyTree, each: PyTree) -> PyTree:
        return lax.map(lambda one: function(shared, one), each, batch_size=width)

    if mesh.size == 1:
        return share(shared, each)
    specs = {"in_specs": (WHOLE, SPLIT), "out_specs": SPLIT}
    return jax.shard_map(share, mesh=mesh, check_vma=False, **specs)(shared, each)
