"""Setting JAX up for a command: float64, fast loops and a compilation cache."""

import functools
import warnings


@functools.cache
def start_jax() -> None:
    """Call this before the first computation."""
    import jax

    from ssjax.backend.cache import enable_cache
    from ssjax.backend.fast_loops import enable_fast_loops

    enable_fast_loops()
    jax.config.update("jax_enable_x64", True)
    # A command runs as well without a cache, and has no option to choose another folder.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        enable_cache()
