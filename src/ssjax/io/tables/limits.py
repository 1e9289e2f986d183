"""The sizes past which a table is refused, so that no file can exhaust the memory."""

MAX_CHANNELS = 1_000
MAX_COLUMNS = 20_000
MAX_ROWS = 50_000_000
MAX_CELLS = 200_000_000
MAX_LINE_LENGTH = 2**20
MAX_UNPACKED_BYTES = 2**31


def check_size(*, rows: int, columns: int) -> None:
    """Refuse a table that is past the limits."""
    if columns > MAX_COLUMNS:
        raise ValueError(
            f"There are {columns:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Time must run down the rows."
        )
    if rows > MAX_ROWS:
        raise ValueError(f"There are more than {MAX_ROWS:,} rows, the limit. Use `ssjax stream`.")
    if rows * columns > MAX_CELLS:
        raise ValueError(f"There are more than {MAX_CELLS:,} cells, the limit. Split the table.")


def check_unpacked_size(size: int) -> None:
    """Refuse a file that is past the limit once it is decompressed."""
    if size > MAX_UNPACKED_BYTES:
        raise ValueError(
            f"The data unpack to more than {MAX_UNPACKED_BYTES:,} bytes, the limit. "
            "Split them, or use `ssjax stream`."
        )


def check_line_length(line: str, number: int) -> None:
    """Refuse a line that is past the limit."""
    if len(line) > MAX_LINE_LENGTH:
        raise ValueError(f"Line {number} is longer than {MAX_LINE_LENGTH:,} characters, the limit.")
