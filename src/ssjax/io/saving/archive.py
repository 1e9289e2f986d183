"""Saving and loading, with no pickle.

A file is an uncompressed zip archive, as `numpy.savez` writes: one `.npy` member for each array,
and `header.json` with the format version and the tree that holds the arrays together.
"""

import errno
import io
import json
import math
import os
import zipfile
from typing import Any, BinaryIO, TypeAlias

import jax
import numpy as np

from ssjax import __version__
from ssjax.io.atomic import replacing
from ssjax.io.saving.migrations import FORMAT_VERSION, Contents, migrate
from ssjax.io.saving.tree import decode, encode

PathLike: TypeAlias = str | os.PathLike[str]

_HEADER = "header.json"
# A zip file begins with this signature, and its first member's name begins at this byte.
_ZIP_SIGNATURE = b"PK\x03\x04"
_FIRST_NAME_OFFSET = 30
_DAMAGE = (
    zipfile.BadZipFile,
    EOFError,
    KeyError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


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
        MemoryError: The arrays do not fit in the memory of the host or the device.
    """
    value, _ = load_with_notes(path)
    return value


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
        except (MemoryError, *_DAMAGE) as error:
            if _is_out_of_memory(error):
                message = f"Cannot load {os.fspath(path)}: there is not enough memory."
                raise MemoryError(message) from error
            if _is_system_failure(error):
                raise
            reason = f"it is truncated or damaged ({error})."
        except LookupError as error:
            reason = str(error)
    raise ValueError(f"Cannot load {os.fspath(path)}: {reason}")


def _is_out_of_memory(error: Exception) -> bool:
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    if isinstance(error, RuntimeError | ValueError):
        return str(error).startswith("RESOURCE_EXHAUSTED")  # As XLA reports a full device.
    return isinstance(error, MemoryError)


def _is_system_failure(error: Exception) -> bool:
    """Whether the disk or the device failed. A damaged offset makes a seek invalid instead."""
    if isinstance(error, OSError):
        return error.errno not in (None, errno.EINVAL)
    return isinstance(error, jax.errors.JaxRuntimeError)


def _read(file: BinaryIO) -> tuple[Any, Any]:
    """Raises `LookupError` for a sound file that this process cannot take."""
    if not _begins_as_ours(file):
        raise LookupError("it is not a file that ssjax saved.")
    with zipfile.ZipFile(file) as archive:
        # Without compression, no member can unpack to more than the size of the file.
        if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()):
            raise LookupError("it is compressed, so it is not a file that ssjax saved.")
        size = os.fstat(file.fileno()).st_size
        if any(member.compress_size > size for member in archive.infolist()):
            raise ValueError("a member is larger than the file")
        header = json.loads(archive.read(_HEADER))
        _check_header(header)
        arrays = {
            member.removesuffix(".npy"): _read_array(archive, member)
            for member in archive.namelist()
            if member.endswith(".npy")
        }
    header, arrays = migrate(Contents(header=header, arrays=arrays))
    return decode(header["value"], arrays), decode(header["notes"], arrays)


def _begins_as_ours(file: BinaryIO) -> bool:
    """Whether the file, however short, could be the start of a zip that leads with the header."""
    start = file.read(_FIRST_NAME_OFFSET + len(_HEADER))
    is_zip = _ZIP_SIGNATURE.startswith(start[: len(_ZIP_SIGNATURE)])
    return is_zip and _HEADER.encode().startswith(start[_FIRST_NAME_OFFSET:])


def _read_array(archive: zipfile.ZipFile, member: str) -> np.ndarray:
    # Reading the whole member is what makes `zipfile` verify its checksum.
    content = io.BytesIO(archive.read(member))
    _check_array_size(content)
    return np.lib.format.read_array(content, allow_pickle=False)


def _check_array_size(content: io.BytesIO) -> None:
    """NumPy allocates what the header states, so a false shape would pass for a lack of memory."""
    if np.lib.format.read_magic(content) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(content)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(content)
    if math.prod(shape) * dtype.itemsize > content.seek(0, os.SEEK_END):
        raise ValueError("an array is larger than its member")
    content.seek(0)


def _check_header(header: Any) -> None:
    if not isinstance(header, dict) or header.get("format") != "ssjax":
        raise LookupError("it is not a file that ssjax saved.")
    if header["version"] > FORMAT_VERSION:
        raise LookupError(
            f"it has format version {header['version']}, from ssjax {header.get('written_by')}, "
            f"and ssjax {__version__} reads up to version {FORMAT_VERSION}. Upgrade ssjax."
        )
