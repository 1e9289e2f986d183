"""Messages, progress bars and exit codes. Results alone go to standard output."""

import contextlib
import errno
import os
import sys
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from tqdm import tqdm

# A command that a signal ends exits with 128 plus the signal's number, as shells expect.
EXIT_FAILED = 1
EXIT_INTERRUPTED = 130
EXIT_PIPE_CLOSED = 141
EXIT_TERMINATED = 143

USER_ERRORS = (ValueError, OSError, ImportError, MemoryError)
"""What bad input, a bad path or a missing extra raises. Anything else is a bug."""


def printable(text: str) -> str:
    """`text` on one line, with nothing in it that a terminal would obey."""
    return "".join(map(_printable_character, text))


def _printable_character(character: str) -> str:
    if character.isprintable():
        return character
    return " " if character.isspace() else "\N{REPLACEMENT CHARACTER}"


def set_quiet(quiet: bool) -> None:
    """Turn the notes and progress bars of the running command off, or on."""
    click.get_current_context().meta["quiet"] = quiet


def _is_quiet() -> bool:
    return click.get_current_context().meta.get("quiet", False)


def say(message: str) -> None:
    """Write a line to standard error, above any progress bar."""
    from tqdm import tqdm

    tqdm.write(printable(message), file=sys.stderr)


def note(message: str) -> None:
    """`say`, unless the user asked for quiet."""
    if not _is_quiet():
        say(message)


def report_error(error: BaseException, subject: str | None = None) -> None:
    """Report one of the `USER_ERRORS` in one line, after the file or series that it concerns."""
    if os.environ.get("SSJAX_TRACEBACK"):
        raise error
    reason = str(error) or "There is not enough memory."  # A `MemoryError` has no message.
    if isinstance(error, OSError) and error.strerror:
        subject = error.filename or subject
        reason = f"{error.strerror}."
    say(f"Error: {subject}: {reason}" if subject else f"Error: {reason}")


def progress_bar(description: str, *, disable: bool = False, **style: Any) -> "tqdm":
    """A bar that appears on a terminal only, and only once the work has taken a while."""
    from tqdm import tqdm

    disable = disable or _is_quiet() or not sys.stderr.isatty()
    return tqdm(desc=description, disable=disable, leave=False, delay=0.5, **style)


@contextlib.contextmanager
def handling_errors() -> Iterator[None]:
    """Turn each way in which a command can end into a line of text, or none, and an exit code."""
    for stream in (sys.stdout, sys.stderr):
        # A name from the data must not fail to print, whatever the terminal's encoding.
        reconfigure = getattr(stream, "reconfigure", None)
        if reconfigure:
            reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")
            warnings.filterwarnings("ignore", "Error .* persistent compilation cache")
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            yield
        sys.stdout.flush()
    except KeyboardInterrupt:
        sys.exit(EXIT_INTERRUPTED)
    except USER_ERRORS as error:
        if _is_closed_pipe(error):
            _discard_output()
            sys.exit(EXIT_PIPE_CLOSED)
        report_error(error)
        sys.exit(EXIT_FAILED)


def _is_closed_pipe(error: BaseException) -> bool:
    if isinstance(error, BrokenPipeError):
        return True
    # Windows reports it as an invalid argument. So it does a bad path, but that error has a name.
    is_invalid = isinstance(error, OSError) and error.errno == errno.EINVAL and not error.filename
    return is_invalid and sys.platform == "win32"


def _discard_output() -> None:
    """Python flushes once more as it exits, and would complain of the pipe again."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError):
            descriptor = stream.fileno()
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
