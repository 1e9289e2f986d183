"""Setting JAX up for a command: float64, fast loops and a compilation cache."""

import contextlib
import functools
import os
import sys
from pathlib import Path

_CACHE_BYTES = 500_000_000


@functools.cache
def start_jax() -> None:
    """Call this before the first computation."""
    import jax

    from ssjax.backend.cache_repair import remove_damaged_entries
    from ssjax.backend.fast_loops import enable_fast_loops

    enable_fast_loops()
    jax.config.update("jax_enable_x64", True)
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        folder = usable_cache()
        if folder:
            jax.config.update("jax_compilation_cache_dir", str(folder))
    cache = jax.config.values["jax_compilation_cache_dir"]
    if cache:
        remove_damaged_entries(cache)
    # By default JAX keeps only slow compilations, but the many quick ones add up.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)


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
    entries = {path: path.stat() for path in folder.glob("*-cache")}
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
