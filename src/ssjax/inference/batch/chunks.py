"""Compiling a batch's chunks to fit a memory limit, running them, and collecting the results."""

import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jaxtyping import PRNGKeyArray, PyTree

from ssjax.backend import devices
from ssjax.backend.trees import take
from ssjax.core.series import Prepared
from ssjax.inference.batch.panel import Panel, is_key


class Task(NamedTuple):
    """What decides the compiled program, apart from shapes."""

    function: Callable[..., Any]
    option_structure: Any
    static_options: tuple[Any, ...]
    mesh: Mesh
    vectorize: bool


@functools.partial(jax.jit, static_argnums=0)
def _run_chunk(task: Task, shared: PyTree, each: PyTree) -> PyTree:
    def one(shared: PyTree, each: PyTree) -> PyTree:
        (model, arrays), (series, own_model, own_options) = shared, each
        options = eqx.combine(arrays, task.option_structure.unflatten(task.static_options))
        ys = series.ys if series.dts is None and series.length is None else Prepared(series)
        return task.function(own_model if model is None else model, ys, **options, **own_options)

    width = len(each[0].ys) // task.mesh.size if task.vectorize else None
    return devices.map_over(task.mesh, one, shared, each, width)


@functools.lru_cache(maxsize=32)
def _compile(task: Task, structure: Any, shapes: Any, size: int, x64: bool) -> tuple[Any, int]:
    """The program for `size` series, and the bytes that it needs on each device."""
    shared, one = structure.unflatten(shapes)
    split, whole = (NamedSharding(task.mesh, spec) for spec in (devices.SPLIT, devices.WHOLE))
    shared = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=whole, weak_type=x.weak_type),
        shared,
    )
    each = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((size, *x.shape[1:]), x.dtype, sharding=split), one
    )
    with jax.enable_x64(x64):
        compiled = _run_chunk.lower(task, shared, each).compile()
    temporaries = getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0)
    own = _bytes((each, compiled.out_info)) // task.mesh.size
    return compiled, own + _bytes(shared) + temporaries


class Plan(NamedTuple):
    """A program for chunks of `size` series of `length` rows, and how many may run at once."""

    compiled: Any
    length: int
    size: int
    threads: int


class Results:
    """The stacked outputs, which chunks fill in. They have the shapes of the longest series."""

    def __init__(self, shapes: PyTree, count: int) -> None:
        leaves, self._structure = jax.tree.flatten(shapes)
        raw = [jax.eval_shape(jax.random.key_data, x) if is_key(x) else x for x in leaves]
        self._arrays = [np.empty((count, *x.shape[1:]), x.dtype) for x in raw]
        self._key_kinds: dict[int, Any] = {}

    def write(self, indices: np.ndarray, outputs: PyTree) -> None:
        """Store the outputs of the series at `indices`; any further rows are repeats."""
        for i, output in enumerate(jax.tree.leaves(outputs)):
            if is_key(output):
                self._key_kinds[i] = jax.random.key_impl(output)
                output = jax.random.key_data(output)
            array, part = self._arrays[i], np.asarray(output)[: len(indices)]
            if part.shape[1:] != array.shape[1:]:
                array[indices] = np.nan if jnp.issubdtype(array.dtype, jnp.floating) else 0
            array[(indices, *map(slice, part.shape[1:]))] = part

    def tree(self) -> PyTree:
        """The outputs as the function's own kind of result."""
        leaves: list[Any] = list(self._arrays)
        for i, kind in self._key_kinds.items():
            leaves[i] = jax.random.wrap_key_data(leaves[i], impl=kind)
        return self._structure.unflatten(leaves)


class Job(NamedTuple):
    """A task and its inputs."""

    task: Task
    panel: Panel
    shared: PyTree
    keys: PRNGKeyArray | None

    def inputs(self, indices: np.ndarray, length: int) -> PyTree:
        """What differs from series to series, for those at `indices`."""
        own = {"key": self.keys, "state": self.panel.state}
        own = {name: value for name, value in own.items() if value is not None}
        model = self.panel.model if self.panel.separate else None
        return self.panel.read(indices, length), *take((model, own), indices)

    def plan(self, length: int, most: int, threads: int, limit: int) -> Plan:
        """Compile for the most series on each device, up to `most`, that fit under the limit."""
        example = self.inputs(np.array([self.panel.lengths.argmin()]), length)
        leaves, structure = jax.tree.flatten((self.shared, example))
        shapes = tuple(jax.typeof(leaf) for leaf in leaves)
        share = max(1, min(most, limit // threads // max(1, _bytes(example))))
        while True:
            size = share * self.task.mesh.size
            compiled, needed = _compile(self.task, structure, shapes, size, _x64())
            if needed * threads <= limit or (share == 1 and needed <= limit):
                return Plan(compiled, length, size, min(threads, limit // needed))
            if share == 1:
                raise ValueError(
                    f"One series of {length} rows needs {needed:,} bytes, but `memory_limit` is "
                    f"{limit:,}. Raise it, or store less with `keep=`."
                )
            share = max(1, int(0.9 * share * limit / threads / needed))

    def run(self, plan: Plan, indices: np.ndarray, results: Results) -> Iterator[int]:
        """Fill in the results, and yield the number of series in each chunk as it finishes."""
        split, x64 = NamedSharding(self.task.mesh, devices.SPLIT), _x64()

        def chunk(start: int) -> int:
            own = indices[start : start + plan.size]
            # A thread does not inherit the settings of a `with` block.
            with jax.enable_x64(x64):
                each = jax.device_put(self.inputs(np.resize(own, plan.size), plan.length), split)
                results.write(own, plan.compiled(self.shared, each))
            return len(own)

        with ThreadPoolExecutor(plan.threads) as pool:
            yield from pool.map(chunk, range(0, len(indices), plan.size))


def _x64() -> bool:
    return jnp.result_type(float) == jnp.float64


def _bytes(tree: PyTree) -> int:
    return sum(int(np.prod(x.shape)) * x.dtype.itemsize for x in jax.tree.leaves(tree))
