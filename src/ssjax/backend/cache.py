"""The folder of traced and compiled programs that outlasts a process."""

import contextlib
import os
import sys
import warnings
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from ssjax.backend.cache_repair import remove_damaged_entries
from ssjax.backend.trace_cache import keep_traces_in

_CACHE_BYTES = 500_000_000


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep programs on disk, so that a later process need not compile them again.

    It sets up JAX's own cache for the whole process, as the `ssjax` command does, and can be called
    at any time. A call from plain Python on the CPU, with built-in models and methods, is not
    traced again either. The cache holds code: use no folder that others can write to.

    Args:
        folder: Where to keep it. By default, the folder that JAX has already been given, if any.
            Otherwise it is `ssjax` in the user's cache folder, which is cut down to its newest
            500 MB at each call.

    Returns:
        The folder. If the default one cannot be used, it warns and returns None.
    """
    if folder is not None:
        chosen = Path(folder).expanduser().absolute()
        chosen.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(chosen, os.W_OK):
            raise PermissionError(f"The cache cannot be kept in {chosen}, which is not writable.")
        folder = str(chosen)
    folder = folder or jax.config.values["jax_compilation_cache_dir"] or usable_cache()
    if not folder:
        warnings.warn(
            "The user's cache folder is missing, read-only or someone else's, so nothing will be "
            "cached. Pass another as `folder`.",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
    remove_damaged_entries(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    # By default JAX keeps only slow compilations, but the many quick ones add up.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    # JAX reads these settings at its first compilation, which may be past.
    compilation_cache.reset_cache()
    # JAX also takes the address of a remote folder, and has a setting that turns its cache off.
    with_traces = os.path.isdir(folder) and jax.config.values["jax_enable_compilation_cache"]
    keep_traces_in(Path(folder).absolute() / "traces" if with_traces else None)
    return Path(folder)


def usable_cache(limit: int = _CACHE_BYTES) -> Path | None:
    """The cache's folder, cut down to its newest `limit` bytes; None if it cannot be used."""
    try:
        folder = _user_cache() / "ssjax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # The cache holds machine code, so one that another user owns is not to be trusted.
        foreign = sys.platform != "win32" and folder.stat().st_uid != os.getuid()
        if foreign or not os.access(folder, os.W_OK):
            return None
    except (OSError, RuntimeError):
        return None
    with contextlib.suppress(OSError):
        _evict_oldest(folder, limit)
    return folder


def _evict_oldest(folder: Path, limit: int) -> None:
    entries = {path: path.stat() for path in folder.rglob("*-cache")}
    total = 0
    for path in sorted(entries, key=lambda path: entries[path].st_mtime, reverse=True):
        total += entries[path].st_size
        if total > limit:
            path.unlink()


def _user_cache() -> Path:
    folder = os.environ.get("XDG_CACHE_HOME", "")
    if os.path.isabs(folder):
        return Path(folder)
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
