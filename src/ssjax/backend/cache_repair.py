"""Removing damaged entries from JAX's persistent compilation cache.

JAX writes an entry in place and never overwrites one. So an entry that a crash or a full disk cut
short fails to load at every later start, and its program is compiled each time.
"""

import contextlib
import importlib
import os
import re
import zlib
from collections.abc import Callable
from pathlib import Path

_ENTRY_NAME = re.compile(r".+-[0-9a-f]{64}-cache")
_ZSTD_SIGNATURE = b"\x28\xb5\x2f\xfd"
_VERIFIED_LIST = ".ssjax-verified"
"""The name, size and modification time of each entry that was found sound, one on each line."""
_BYTES_PER_CALL = 16_000_000
"""Bounds the delay at the first start with a large cache. Later starts check the rest."""


def remove_damaged_entries(folder: str | os.PathLike[str]) -> None:
    """Delete the entries that do not decompress, so that JAX writes them again.

    An entry is read only if it is new or has changed, newest first, so the usual cost is one
    `stat` for each. A folder that is absent, remote or read-only is left as it is.
    """
    if os.access(folder, os.W_OK):
        with contextlib.suppress(OSError, MemoryError):
            _check_new_entries(Path(folder))


def _check_new_entries(folder: Path) -> None:
    listing = folder / _VERIFIED_LIST
    # Damage to the list itself only makes entries be checked again.
    known = set(listing.read_bytes().splitlines()) if listing.exists() else set()
    entries = _entries(folder)
    verified = set()
    bytes_read = 0
    for name in sorted(entries, key=lambda name: entries[name].st_mtime_ns, reverse=True):
        status = entries[name]
        identity = os.fsencode(f"{name} {status.st_size} {status.st_mtime_ns}")
        if identity in known:
            verified.add(identity)
        elif bytes_read < _BYTES_PER_CALL:
            bytes_read += status.st_size
            with contextlib.suppress(OSError):
                if _is_damaged((folder / name).read_bytes()):
                    (folder / name).unlink()
                else:
                    verified.add(identity)
    if verified != known:
        listing.write_bytes(b"\n".join(verified))


def _entries(folder: Path) -> dict[str, os.stat_result]:
    entries = {}
    with os.scandir(folder) as files:
        for file in files:
            if _ENTRY_NAME.fullmatch(file.name):
                # Another process may be evicting it.
                with contextlib.suppress(FileNotFoundError):
                    entries[file.name] = file.stat()
    return entries


def _is_damaged(content: bytes) -> bool:
    """JAX compresses with Zstandard where Python has it, and otherwise with zlib."""
    decompress = _zstd_decompressor() if content.startswith(_ZSTD_SIGNATURE) else zlib.decompress
    if decompress is None:
        return False  # Another environment wrote it, and this one cannot judge it.
    try:
        decompress(content)
    except MemoryError:
        raise
    except Exception:  # Each of the three libraries has an error class of its own.
        return True
    return False


def _zstd_decompressor() -> Callable[[bytes], bytes] | None:
    for module in ("compression.zstd", "zstandard"):
        with contextlib.suppress(ImportError):
            return importlib.import_module(module).decompress
    return None
