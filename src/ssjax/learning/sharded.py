"""A fit whose series share their parameters and are spread over devices and processes."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, UInt

from ssjax.backend import devices
from ssjax.backend.loops import recomputed
from ssjax.core.method import Method, run
from ssjax.core.results import ForwardPass
from ssjax.core.scan import Record
from ssjax.core.series import PADDING_INPUT, Series
from ssjax.inference.batch.stacking import PADDING_DT, stack_padded
from ssjax.learning.objective import NOTHING_TO_FIT, FitProblem, is_all_missing
from ssjax.models.base import Model


class _Replicated(NamedTuple):
    """What every device holds."""

    model: Model
    method: Method
    key: PRNGKeyArray | None


class _NumberedSeries(NamedTuple):
    series: Series
    number: UInt[Array, ""]


class ShardedProblem(FitProblem):
    """A problem whose series are split over a mesh. Only sums pass between the devices."""

    series_numbers: UInt[Array, " series"]
    """Each series' place among those of all processes, which picks its random key."""
    mesh: Mesh = eqx.field(static=True)

    def forward_passes(
        self, model: Model, method: Method, key: PRNGKeyArray | None, record: Record
    ) -> ForwardPass:
        def forward_pass(shared: _Replicated, own: _NumberedSeries) -> ForwardPass:
            key = None if shared.key is None else jax.random.fold_in(shared.key, own.number)
            forward = run(shared.model, shared.method, own.series, key=key, record=record)
            return forward._replace(state=None)

        per_device = len(self.series_numbers) // self.mesh.size
        width = devices.gradient_width(self.mesh, per_device)
        # A gradient would store the states of every group of series, unless it recomputes them.
        several_groups = per_device > (width or 1)
        return devices.map_over(
            self.mesh,
            recomputed(forward_pass) if several_groups else forward_pass,
            shared=_Replicated(model=model, method=method, key=key),
            stacked=_NumberedSeries(series=self.data, number=self.series_numbers),
            width=width,
        )


def shard_problem(problem: FitProblem, mesh: Mesh) -> ShardedProblem:
    """This process's series as its part of one problem. Every process of the mesh must call it.

    Missing rows, and series of nothing else, bring every device's share to the same shape.
    """
    data = jax.device_get(problem.data)
    count, length, _ = data.ys.shape
    has_observations = int(not is_all_missing(data))
    if not devices.max_over_processes(mesh, has_observations):
        raise ValueError(NOTHING_TO_FIT)

    local_devices = len(mesh.local_devices)
    longest = devices.max_over_processes(mesh, length)
    per_device = devices.max_over_processes(mesh, math.ceil(count / local_devices))
    width = devices.gradient_width(mesh, per_device) or 1
    groups = math.ceil(per_device / width)
    extra_series = groups * width * local_devices - count

    def shard(stacked: np.ndarray, fill: float) -> Array:
        no_rows = stacked[0, :0]
        all_series = list(stacked) + [no_rows] * extra_series
        return devices.join_processes(mesh, stack_padded(all_series, fill=fill, length=longest))

    ys = shard(data.ys, fill=np.nan)
    dts = None if data.dts is None else shard(data.dts, fill=PADDING_DT)
    inputs = None if data.inputs is None else shard(data.inputs, fill=PADDING_INPUT)
    numbers = np.pad(devices.series_numbers(mesh, count), (0, extra_series))
    return ShardedProblem(
        model=problem.model,
        method=problem.method,
        log_prior=problem.log_prior,
        data=Series(ys=ys, dts=dts, inputs=inputs),
        series_numbers=devices.join_processes(mesh, numbers),
        mesh=mesh,
    )
