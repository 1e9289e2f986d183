"""The XLA option that compiles a whole filter loop into one CPU kernel."""

import os
import warnings
from pathlib import Path

import jax

_FLAG = "--xla_backend_extra_options="
_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_THRESHOLD = 2**24


def enable_fast_loops() -> bool:
    """Let XLA's CPU back end compile each small filter loop into a single kernel.

    Call it before the first JAX computation, which includes building a model. It adds one
    option to `XLA_FLAGS`, for the whole process, and keeps every flag already there, your own
    value of that option included. Results are the same without it.

    Returns whether the option is in force. If it comes too late it warns and changes nothing.
    """
    if fast_loops_enabled():
        return True
    if _backend_has_started():
        warnings.warn(
            "enable_fast_loops() came too late: JAX has already started its back end. "
            "Call it straight after the imports, before any array or model is made.",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    os.environ["XLA_FLAGS"] = _with_option(_present_flags(), f"{_OPTION}={_THRESHOLD}")
    return True


def _present_flags() -> str:
    """XLA's flags. It takes a value that does not begin with a dash for the name of a file."""
    flags = os.environ.get("XLA_FLAGS", "").strip()
    if flags and not flags.startswith("-"):
        return " ".join(Path(flags).read_text().splitlines())
    return flags


def _with_option(flags: str, option: str) -> str:
    head, found, tail = flags.rpartition(_FLAG)
    if not found:
        return f"{flags} {_FLAG}{option}".strip()
    # XLA keeps only the last use of the flag, so the option has to join that list.
    quote = tail[:1] if tail[:1] in ("'", '"') else ""
    tail = tail[len(quote) :]
    comma = "," if tail[:1].strip() not in ("", quote) else ""
    return f"{head}{_FLAG}{quote}{option}{comma}{tail}"


def fast_loops_enabled() -> bool:
    """Whether XLA has been given the option."""
    return _OPTION in _present_flags()


def _backend_has_started() -> bool:
    """JAX has no public query for this, but it refuses a new device count once it has started."""
    current = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", abs(current) + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", current)
    return False
