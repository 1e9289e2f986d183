"""Saving and loading, with no pickle.

A file is an uncompressed zip archive, as `numpy.savez` writes: one `.npy` member for each array,
and `header.json` with the format version and the tree that holds the arrays together.
"""

import io
import json
import os
import zipfile
from collections.abc import Callable
from typing import Any, BinaryIO, TypeAlias

import numpy as np

from ssjax import __version__
from ssjax.io.atomic import replacing
from ssjax.io.trees import decode, encode

PathLike: TypeAlias = str | os.PathLike[str]

FORMAT_VERSION = 1
MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}
"""For each earlier version, the function that rewrites its header as the next version's."""

_HEADER = "header.json"
_DAMAGE = (zipfile.BadZipFile, EOFError, KeyError, MemoryError, RuntimeError, TypeError, ValueError)


def save(path: PathLike, value: Any) -> None:
    """Write a model, method, filter state or detector, or any tuple, list or dict of them.

    The file is replaced atomically: after a crash it holds either the old value or the new one.
    """
    save_with_notes(path, value, None)


def load(path: PathLike) -> Any:
    """Read what `save` wrote, in this release or any earlier one.

    No code in the file is run, and only ssjax's classes and those given to `register` are
    built. JAX arrays come back as JAX arrays and NumPy arrays as NumPy arrays, bit for bit.

    Raises:
        ValueError: The file is damaged, foreign or from a newer release, or it holds float64 JAX
            arrays and this process has no float64.
    """
    return load_with_notes(path)[0]


def save_with_notes(path: PathLike, value: Any, notes: Any) -> None:
    """`save`, with a second value beside the first that `load` leaves out."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"The path comes first, as in `save(path, value)`, but got {type(path)}.")
    arrays: dict[str, np.ndarray] = {}
    header = {
        "format": "ssjax",
        "version": FORMAT_VERSION,
        "written_by": __version__,
        "value": encode(value, "value", arrays),
        "notes": encode(notes, "notes", arrays),
    }
    # A bare `ZipInfo` carries no date, so equal values give equal files.
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header))
        for name, array in arrays.items():
            member = zipfile.ZipInfo(f"{name}.npy")
            member.file_size = array.nbytes
            with archive.open(member, "w") as stream:
                np.lib.format.write_array(stream, array, allow_pickle=False)


def load_with_notes(path: PathLike) -> tuple[Any, Any]:
    """The value and the notes that `save_with_notes` wrote."""
    with open(path, "rb") as file:
        try:
            return _read(file)
        except (*_DAMAGE, OSError) as error:
            reason = f"it is truncated or damaged ({error})."
        except LookupError as error:
            reason = str(error)
    raise ValueError(f"Cannot load {os.fspath(path)}: {reason}")


def _read(file: BinaryIO) -> tuple[Any, Any]:
    """Raises `LookupError` for a sound file that this process cannot take."""
    start = file.read(30 + len(_HEADER))
    if not b"PK\x03\x04".startswith(start[:4]) or not _HEADER.encode().startswith(start[30:]):
        raise LookupError("it is not a file that ssjax saved.")
    with zipfile.ZipFile(file) as archive:
        # Without compression, no member can unpack to more than the size of the file.
        if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()):
            raise LookupError("it is compressed, so it is not a file that ssjax saved.")
        header = _current(json.loads(archive.read(_HEADER)))

        def read(name: str) -> np.ndarray:
            # Reading the whole member is what makes `zipfile` verify its checksum.
            content = io.BytesIO(archive.read(f"{name}.npy"))
            return np.lib.format.read_array(content, allow_pickle=False)

        return decode(header["value"], read), decode(header["notes"], read)


def _current(header: Any) -> dict[str, Any]:
    if not isinstance(header, dict) or header.get("format") != "ssjax":
        raise LookupError("it is not a file that ssjax saved.")
    if header["version"] > FORMAT_VERSION:
        raise LookupError(
            f"it has format version {header['version']}, from ssjax {header.get('written_by')}, "
            f"and ssjax {__version__} reads up to version {FORMAT_VERSION}. Upgrade ssjax."
        )
    for version in range(header["version"], FORMAT_VERSION):
        header = MIGRATIONS[version](header)
    return header
