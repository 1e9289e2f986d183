"""Messages, progress bars and exit codes. Results alone go to standard output."""

import contextlib
import errno
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import click

FAILED, INTERRUPTED, PIPE_CLOSED, TERMINATED = 1, 130, 141, 143
MISTAKES = (ValueError, OSError, ImportError, MemoryError)
"""What bad input, a bad path or a missing extra raises. Anything else is a bug."""


def printable(text: str) -> str:
    """`text` on one line, with nothing in it that a terminal would obey."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "\ufffd" for c in text)


def say(message: str) -> None:
    """Write a line to standard error, above any progress bar."""
    from tqdm import tqdm

    tqdm.write(printable(message), file=sys.stderr)


def note(message: str) -> None:
    """`say`, unless the user asked for quiet."""
    if not click.get_current_context().meta.get("quiet"):
        say(message)


def complain(error: BaseException, subject: str | None = None) -> None:
    """Report a mistake in one line."""
    if os.environ.get("SSJAX_TRACEBACK"):
        raise error
    reason = str(error) or "There is not enough memory."
    if isinstance(error, OSError) and error.strerror:
        subject, reason = error.filename or subject, f"{error.strerror}."
    say(f"Error: {subject}: {reason}" if subject else f"Error: {reason}")


def progress(description: str, *, disable: bool = False, **style: Any) -> Any:
    """A bar that appears on a terminal only, and only once the work has taken a while."""
    from tqdm import tqdm

    disable = disable or click.get_current_context().meta.get("quiet") or not sys.stderr.isatty()
    return tqdm(desc=description, disable=disable, leave=False, delay=0.5, **style)


def check_writable(path: str) -> None:
    """Fail now, and not after the work, if `path` cannot be written."""
    folder = os.path.dirname(os.path.realpath(path))
    if os.path.exists(path) and not os.path.isfile(path):
        return
    if not os.path.isdir(folder):
        raise OSError(errno.ENOENT, "Its folder does not exist", path)
    if not os.access(folder, os.W_OK):
        raise OSError(errno.EACCES, "Its folder is not writable", path)


def check_distinct(inputs: tuple[str, ...], outputs: list[str]) -> None:
    """Refuse to write one result over the input or over another result."""
    taken = {os.path.realpath(path) for path in inputs if path != "-"}
    for path in outputs:
        if os.path.realpath(path) in taken:
            raise click.UsageError(f"Writing {path} would overwrite another file of this command.")
        taken.add(os.path.realpath(path))


@contextlib.contextmanager
def polite() -> Iterator[None]:
    """Turn each way in which a command can end into a line of text, or none, and an exit code."""
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")
            warnings.filterwarnings("ignore", "Error .* persistent compilation cache")
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            yield
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes once more as it exits, and would complain of the pipe again.
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(OSError, ValueError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        sys.exit(PIPE_CLOSED)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except MISTAKES as error:
        complain(error)
        sys.exit(FAILED)
