"""Reading a command's table, with a progress bar and the reader's notes."""

import os
import sys

from ssjax.cli import console
from ssjax.io.tables.options import Options
from ssjax.io.tables.read import ParsedTable, parse_table


def shown_name(file: str) -> str:
    """What messages call `file`."""
    return "standard input" if file == "-" else file


def read_file(file: str, options: Options, prefix: str = "") -> ParsedTable:
    """The table in `file`, which is - for standard input. Each note starts with `prefix`."""
    # Progress counts unpacked bytes, whose total is known only for a plain file.
    is_plain = os.path.isfile(file) and not file.lower().endswith(".gz")
    size = os.path.getsize(file) if is_plain else None
    with console.progress_bar("Reading", total=size, unit="B", unit_scale=True) as bar:
        table = parse_table(sys.stdin.buffer if file == "-" else file, options, bar.update)
    for note in table.notes:
        console.note(prefix + note)
    return table
