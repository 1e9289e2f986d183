"""Reading a command's table, with a progress bar and the reader's notes."""

import os
import sys

import numpy as np

from ssjax.cli import console
from ssjax.io.holidays import read_holiday_file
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


def read_holidays_option(file: str | None, options: Options) -> np.ndarray | None:
    """The dates of --holidays, if it was given. A file that cannot be used ends the command."""
    if file is None:
        return None
    try:
        dates = read_holiday_file(file, options)
    except console.USER_ERRORS as error:
        console.report_error(error, file)
        sys.exit(console.EXIT_FAILED)
    console.note(f"Holidays: {len(dates):,}, from {dates.min()} to {dates.max()}.")
    return dates
