"""Reading a command's table, with a progress bar and the reader's notes."""

import os
import sys

from ssjax.cli import console
from ssjax.io.tables import read
from ssjax.io.tables.options import Options


def shown_name(file: str) -> str:
    """What messages call `file`."""
    return "standard input" if file == "-" else file


def read_file(file: str, options: Options, prefix: str = "") -> read.Table:
    """The table in `file`, which is - for standard input."""
    plain = os.path.isfile(file) and not file.lower().endswith(".gz")
    size = os.path.getsize(file) if plain else None
    with console.progress("Reading", total=size, unit="B", unit_scale=True) as bar:
        table = read.read(sys.stdin.buffer if file == "-" else file, options, bar.update)
    for note in table.notes:
        console.note(prefix + note)
    return table
