"""A fit whose series share their parameters and are spread over devices and processes."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from ssjax.backend import devices
from ssjax.backend.loops import recomputed
from ssjax.core.method import Method, run
from ssjax.core.results import ForwardPass
from ssjax.core.series import Series
from ssjax.learning.objective import Problem, stack_series
from ssjax.models.base import Model

# How many series an accelerator differentiates at once, which bounds a gradient's memory.
_WIDEST = 4096


class ShardedProblem(Problem):
    """A problem whose series are split over a mesh. Only sums pass between the devices."""

    numbers: Int[Array, " series"]
    """Each series' place among those of all processes, which picks its random key."""
    mesh: Mesh = eqx.field(static=True)

    def _passes(
        self, model: Model, method: Method, key: PRNGKeyArray | None, record: Callable[..., Any]
    ) -> ForwardPass:
        def one(shared: PyTree, each: tuple[Series, Array]) -> ForwardPass:
            (model, method, key), (series, number) = shared, each
            key = None if key is None else jax.random.fold_in(key, number)
            return run(model, method, series, key=key, record=record)._replace(state=None)

        share = len(self.numbers) // self.mesh.size
        width = _width(share, self.mesh)
        if share > (width or 1):
            one = recomputed(one)
        each = self.data, self.numbers
        return devices.map_over(self.mesh, one, (model, method, key), each, width)


def spread(model: Model, method: Method, ys: Any, times: Any, mesh: Mesh) -> ShardedProblem:
    """This process's series as its part of one problem. Every process of the mesh must call it."""
    mesh = devices.require_mesh(mesh)
    data = jax.device_get(stack_series(model, ys, times))
    count, length = data.ys.shape[:2]
    local = len(mesh.local_devices)
    found = [count, -(-count // local), length, int(not np.isnan(data.ys).all())]
    gathered, own = devices.gathered(mesh, found)
    _, share, longest, observed = gathered.max(axis=0)
    if not observed:
        raise ValueError("`ys` has no observed value, so there is nothing to fit.")
    width = _width(share, mesh) or 1
    padding = -(-share // width) * width * local - count

    def place(array: Any, fill: float) -> Any:
        """The array padded to the common shape with rows and series that are all gaps."""
        widths = [(0, padding), (0, longest - length), (0, 0)][: array.ndim]
        padded = np.pad(array, widths, constant_values=fill)
        whole = (len(padded) // local * mesh.size, *padded.shape[1:])
        sharding = NamedSharding(mesh, devices.SPLIT)
        return jax.make_array_from_process_local_data(sharding, padded, whole)

    numbers = (gathered[:own, 0].sum() + np.arange(count)).astype(np.uint32)
    series = Series(place(data.ys, np.nan), None if data.dts is None else place(data.dts, 1), None)
    return ShardedProblem(model, method, series, place(numbers, 0), mesh)


def local_copy(result: PyTree) -> PyTree:
    """A result that every device holds, as ordinary arrays that tie later calls to no mesh."""
    return jax.device_put(jax.device_get(result))


def _width(share: int, mesh: Mesh) -> int | None:
    """How many series to vectorise over, in groups that are as equal as can be."""
    groups = -(-share // _WIDEST)
    return int(-(-share // groups)) if devices.prefers_vectors(mesh) else None
