"""Programs that are compiled ahead of time, so that XLA can say how much memory they need."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.sharding import Mesh
from jax.stages import Compiled
from jaxtyping import PyTree

from ssjax.backend import devices

Program: TypeAlias = Callable[[PyTree, PyTree], PyTree]
"""A hashable function of the inputs that all series share, and of those stacked over series."""

_CACHED_EXECUTABLES = 32


class Executable(NamedTuple):
    """A program that is compiled for one mesh and one number of series. Any thread may run it."""

    compiled: Compiled
    mesh: Mesh
    x64: bool
    """Whether JAX's 64-bit mode was on when it was compiled."""
    bytes_per_device: int
    """The size of its inputs, temporaries and outputs."""

    @property
    def output_shapes(self) -> PyTree:
        """The shape and dtype of each output."""
        return self.compiled.out_info

    def run(
        self, shared: PyTree, read: Callable[[], PyTree], write: Callable[[PyTree], None]
    ) -> None:
        """Run on the stacked inputs that `read` gives, and hand the outputs to `write`."""
        # A thread does not inherit the settings of a `with` block. All three parts need this one.
        with jax.enable_x64(self.x64):
            stacked = jax.device_put(read(), devices.split_sharding(self.mesh))
            write(self.compiled(shared, stacked))


def compile_program(
    program: Program, mesh: Mesh, shared: PyTree, example: PyTree, count: int
) -> Executable:
    """Compile for `count` series, whose stacked inputs are like `example` in all but number."""
    leaves, structure = jax.tree.flatten((shared, example))
    types = tuple(jax.typeof(leaf) for leaf in leaves)
    x64 = jnp.result_type(float) == jnp.float64
    return _compile(program, mesh, structure, types, count, x64)


def size_in_bytes(tree: PyTree) -> int:
    """The total size of a pytree's arrays, or of the arrays that its shapes stand for."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


@functools.partial(jax.jit, static_argnums=0)
def _run_program(program: Program, shared: PyTree, stacked: PyTree) -> PyTree:
    return program(shared, stacked)


@functools.lru_cache(maxsize=_CACHED_EXECUTABLES)
def _compile(
    program: Program,
    mesh: Mesh,
    structure: PyTree,
    types: tuple[ShapedArray, ...],
    count: int,
    x64: bool,
) -> Executable:
    def replicated(leaf: ShapedArray) -> jax.ShapeDtypeStruct:
        sharding = devices.replicated_sharding(mesh)
        return jax.ShapeDtypeStruct(
            leaf.shape, leaf.dtype, sharding=sharding, weak_type=leaf.weak_type
        )

    def split(leaf: ShapedArray) -> jax.ShapeDtypeStruct:
        shape = (count, *leaf.shape[1:])
        return jax.ShapeDtypeStruct(shape, leaf.dtype, sharding=devices.split_sharding(mesh))

    shared, example = structure.unflatten(types)
    shared = jax.tree.map(replicated, shared)
    stacked = jax.tree.map(split, example)
    with jax.enable_x64(x64):
        compiled = _run_program.lower(program, shared, stacked).compile()
    # A back end that has no memory analysis returns None.
    temporaries = getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0)
    device_share = size_in_bytes((stacked, compiled.out_info)) // mesh.size
    return Executable(
        compiled=compiled,
        mesh=mesh,
        x64=x64,
        bytes_per_device=device_share + size_in_bytes(shared) + temporaries,
    )
