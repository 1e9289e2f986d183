"""Traced programs on disk, so that a later process need not run the Python that builds them.

JAX's own cache is keyed by the traced program, so it saves the compiling and not the tracing, which
takes as long. This one is keyed by all that a trace depends on: the library's source, its
dependencies' versions, JAX's settings, and the arguments' types and static values. It cannot know
when a user's class or function has changed, so a call that holds one is always traced.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import tempfile
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from types import BuiltinFunctionType, FunctionType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jaxlib.version
import numpy as np
from jax import export
from jaxtyping import PyTree

_PACKAGE = Path(__file__).parents[1]
_IMPORTED_AT = time.time_ns()
# Code from these packages changes only with something that is in the key.
_KNOWN_PACKAGES = {"ssjax", "jax", "jaxlib", "equinox", "numpy", "builtins", "collections"}
_PICKLING_ERRORS = (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError)

_folder: Path | None = None


def keep_traces_in(folder: Path | None) -> None:
    """Set the folder for the whole process. None keeps no traces."""
    global _folder
    _folder = folder


def keeps_traces() -> bool:
    """Whether there is a folder."""
    return _folder is not None


class _Layout(NamedTuple):
    """A pytree without its arrays."""

    structure: Any
    others: tuple[Any, ...]
    """Its leaves, with None in place of each array."""

    @staticmethod
    def split(tree: PyTree) -> tuple[list[jax.Array], "_Layout"]:
        leaves, structure = jax.tree.flatten(tree)
        others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        return list(filter(eqx.is_array, leaves)), _Layout(structure=structure, others=others)

    def filled(self, arrays: list[jax.Array]) -> PyTree:
        remaining = iter(arrays)
        return self.structure.unflatten(
            next(remaining) if leaf is None else leaf for leaf in self.others
        )


class _Trace(NamedTuple):
    program: Callable[..., Any]
    """From the arguments' arrays to the result's."""
    result: _Layout


def from_saved_trace(function: Callable[..., PyTree], identity: Any) -> Callable[..., PyTree]:
    """`function`, for a `jit` on the CPU that nothing else transforms. `identity` stands for it."""

    @functools.wraps(function)
    def replay(*args: Any, **kwargs: Any) -> PyTree:
        arrays, layout = _Layout.split((args, kwargs))
        path = _path_of(identity, layout, arrays)
        if path is None:
            return function(*args, **kwargs)
        trace = _read(path) or _trace_and_write(function, arrays, layout, path)
        return trace.result.filled(trace.program(*arrays))

    return replay


def _read(path: Path) -> _Trace | None:
    try:
        program, result = pickle.loads(zlib.decompress(path.read_bytes()))
    except (OSError, zlib.error):
        # An entry that was cut short is written again.
        return None
    return _Trace(program=export.deserialize(program).call, result=result)


def _trace_and_write(
    function: Callable[..., PyTree], arrays: list[jax.Array], layout: _Layout, path: Path
) -> _Trace:
    results: list[_Layout] = []

    @jax.jit
    def on_arrays(*arrays: jax.Array) -> list[jax.Array]:
        args, kwargs = layout.filled(list(arrays))
        outputs, result = _Layout.split(function(*args, **kwargs))
        results.append(result)
        return outputs

    types = [jax.typeof(array) for array in arrays]
    shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
    outputs = on_arrays.trace(*shapes).out_info
    unsaved = _Trace(program=on_arrays, result=results[0])
    # An exported program forgets that an output is weakly typed.
    if any(output.weak_type for output in outputs):
        return unsaved
    try:
        program = export.export(on_arrays, platforms=["cpu"])(*shapes).serialize()
        entry = pickle.dumps((program, unsaved.result))
    except (NotImplementedError, KeyError, *_PICKLING_ERRORS):
        # It calls back into Python, or holds something else that cannot be written.
        return unsaved
    if pickle.loads(entry)[1] != unsaved.result:
        return unsaved
    with contextlib.suppress(OSError):
        _write(path, zlib.compress(entry))
    # By way of its bytes, so that JAX's cache sees the program that a later process will have.
    return _Trace(program=export.deserialize(program).call, result=unsaved.result)


def _write(path: Path, content: bytes) -> None:
    """Another process that reads the entry meanwhile finds all of it or none."""
    path.parent.mkdir(mode=0o700, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=path.parent, suffix="-cache", delete=False) as file:
        file.write(content)
    os.replace(file.name, path)


class _Describer(pickle.Pickler):
    """Writes equal values as equal bytes, and refuses code that is not the library's."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        # Otherwise the bytes would depend on which equal values are one object.
        self.fast = True

    def persistent_id(self, obj: Any) -> str | None:
        if isinstance(obj, type | FunctionType | BuiltinFunctionType):
            package = (obj.__module__ or "").partition(".")[0]
            if package not in _KNOWN_PACKAGES:
                raise pickle.PicklingError(f"{obj!r} may have changed.")
        if isinstance(obj, frozenset) and all(isinstance(name, str) for name in obj):
            # The order of a set of strings differs from one process to the next.
            return repr(sorted(obj))
        return None


def _path_of(identity: Any, layout: _Layout, arrays: list[jax.Array]) -> Path | None:
    """Where the call's trace belongs; None if it is not to be kept."""
    sources = _digest_of_sources()
    if _folder is None or sources is None or _sources_changed():
        return None
    versions = (jax.__version__, jaxlib.version.__version__, eqx.__version__, np.__version__)
    settings = (repr(sorted(jax.config.values.items())), os.environ.get("XLA_FLAGS"))
    types = [(t.shape, str(t.dtype), t.weak_type) for t in map(jax.typeof, arrays)]
    description = io.BytesIO()
    try:
        _Describer(description).dump((sources, versions, settings, identity, layout, types))
    except _PICKLING_ERRORS:
        return None
    return _folder / f"{hashlib.sha256(description.getvalue()).hexdigest()}-cache"


@functools.cache
def _sources() -> list[Path]:
    return sorted(_PACKAGE.rglob("*.py"))


@functools.cache
def _digest_of_sources() -> bytes | None:
    digest = hashlib.sha256()
    try:
        for path in _sources():
            digest.update(path.read_bytes())
    except OSError:
        return None
    return digest.digest() if _sources() else None


def _sources_changed() -> bool:
    """Whether the files may no longer be the code that this process runs."""
    try:
        return any(path.stat().st_mtime_ns > _IMPORTED_AT for path in _sources())
    except OSError:
        return True
