"""Checks on where a command is to write, made before it does any work."""

import errno
import os
from collections.abc import Sequence

import click


def check_outputs(*, inputs: Sequence[str], outputs: Sequence[str]) -> None:
    """Refuse an output that would overwrite an input or another output, or cannot be written."""
    taken = {os.path.realpath(path) for path in inputs if path != "-"}
    for path in outputs:
        if os.path.realpath(path) in taken:
            raise click.UsageError(f"Writing {path} would overwrite another file of this command.")
        taken.add(os.path.realpath(path))
    for path in outputs:
        _check_writable(path)


def _check_writable(path: str) -> None:
    if os.path.exists(path) and not os.path.isfile(path):
        return  # A pipe or a device is written in place, so its folder does not matter.
    folder = os.path.dirname(os.path.realpath(path))
    if not os.path.isdir(folder):
        raise OSError(errno.ENOENT, "Its folder does not exist", path)
    if not os.access(folder, os.W_OK):
        raise OSError(errno.EACCES, "Its folder is not writable", path)
