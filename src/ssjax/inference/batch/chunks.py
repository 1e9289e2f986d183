"""Cutting a batch into chunks that fit a memory limit, and running them."""

import dataclasses
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from ssjax.backend import devices
from ssjax.backend.executables import Executable, compile_program, size_in_bytes
from ssjax.backend.trees import take
from ssjax.core.series import Prepared, Series
from ssjax.inference.batch.panel import Panel
from ssjax.inference.batch.results import StackedResults
from ssjax.models.base import Model

# A chunk that is too large shrinks to this share of the size that should just fit. Part of its
# memory does not shrink with it, and each further attempt is another compilation.
_SHRINK_MARGIN = 0.9


class _SharedInputs(NamedTuple):
    """What is the same for every series."""

    model: Model | None
    """None if each series has its own."""
    array_options: dict[str, PyTree]


class _SeriesInputs(NamedTuple):
    """What differs from series to series."""

    series: Series
    model: Model | None
    """None if all series share one."""
    options: dict[str, PyTree]
    """The `key`, the `state` and the inputs, if they were given."""


@dataclasses.dataclass(frozen=True)
class _ChunkProgram:
    """The call on each series of a chunk. Equal programs share a compilation."""

    function: Callable[..., Any]
    option_structure: PyTree
    static_options: tuple[Hashable, ...]
    """The options' leaves that are not arrays."""
    mesh: Mesh
    vectorize: bool

    def __call__(self, shared: _SharedInputs, chunk: _SeriesInputs) -> PyTree:
        width = len(chunk.series.ys) // self.mesh.size if self.vectorize else None
        return devices.map_over(self.mesh, self._call_on_series, shared, chunk, width)

    def _call_on_series(self, shared: _SharedInputs, own: _SeriesInputs) -> PyTree:
        static_options = self.option_structure.unflatten(self.static_options)
        options = eqx.combine(shared.array_options, static_options)
        model = own.model if shared.model is None else shared.model
        # Where an array says it all, a user's own function gets one.
        is_plain = own.series.dts is None and own.series.length is None
        ys = own.series.ys if is_plain else Prepared(series=own.series)
        return self.function(model, ys, **options, **own.options)


class ChunkPlan(NamedTuple):
    """How to run the series of one padded length."""

    executable: Executable
    length: int
    """The number of rows that each series is padded to."""
    size: int
    """The number of series in a chunk."""
    threads: int
    """The number of chunks that are under way at once."""


class BatchJob:
    """One function, to be called on every series of a panel."""

    def __init__(
        self,
        function: Callable[..., Any],
        panel: Panel,
        *,
        options: dict[str, Any],
        keys: PRNGKeyArray | None,
        mesh: Mesh,
        vectorize: bool,
    ) -> None:
        array_options, static_options = eqx.partition(options, eqx.is_array)
        static_leaves, option_structure = jax.tree.flatten(static_options)
        self._program = _ChunkProgram(
            function=function,
            option_structure=option_structure,
            static_options=tuple(static_leaves),
            mesh=mesh,
            vectorize=vectorize,
        )
        shared_model = None if panel.separate_models else panel.model
        shared = _SharedInputs(model=shared_model, array_options=array_options)
        self._shared = devices.replicate(mesh, shared)
        self._panel = panel
        self._keys = keys
        self._mesh = mesh

    def plan(self, length: int, *, max_per_device: int, threads: int, limit: int) -> ChunkPlan:
        """Compile for the largest chunks of which `threads` fit in `limit` bytes on each device."""
        # The shortest series fits every padded length.
        example = self._read(np.array([self._panel.lengths.argmin()]), length)
        inputs_that_fit = limit // threads // max(1, size_in_bytes(example))
        per_device = max(1, min(max_per_device, inputs_that_fit))
        while True:
            size = per_device * self._mesh.size
            executable = compile_program(self._program, self._mesh, self._shared, example, size)
            needed = executable.bytes_per_device
            if needed * threads <= limit or per_device == 1:
                break
            per_device = max(1, int(_SHRINK_MARGIN * per_device * limit / threads / needed))
        if needed > limit:
            raise ValueError(
                f"One series of {length} rows needs {needed:,} bytes, but `memory_limit` is "
                f"{limit:,}. Raise it, or store less with `keep=`."
            )
        threads = min(threads, limit // needed)
        return ChunkPlan(executable=executable, length=length, size=size, threads=threads)

    def run(self, plan: ChunkPlan, indices: np.ndarray, results: StackedResults) -> Iterator[int]:
        """Fill in the results, and yield the number of series in each chunk as it finishes."""

        def run_chunk(start: int) -> int:
            chunk = indices[start : start + plan.size]
            # The last chunk repeats some series, to have the size that was compiled.
            filled = np.resize(chunk, plan.size)
            plan.executable.run(
                self._shared,
                read=lambda: self._read(filled, plan.length),
                write=lambda outputs: results.write(chunk, outputs),
            )
            return len(chunk)

        with ThreadPoolExecutor(plan.threads) as pool:
            yield from pool.map(run_chunk, range(0, len(indices), plan.size))

    def _read(self, indices: np.ndarray, length: int) -> _SeriesInputs:
        panel = self._panel
        options: dict[str, PyTree] = panel.read_inputs(indices, length)
        if self._keys is not None:
            options["key"] = self._keys[indices]
        if panel.state is not None:
            options["state"] = take(panel.state, indices)
        model = take(panel.model, indices) if panel.separate_models else None
        return _SeriesInputs(series=panel.read(indices, length), model=model, options=options)
