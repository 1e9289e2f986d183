"""What a user can say about a table, and the limits on what is read."""

import codecs
import dataclasses
import zoneinfo
from collections.abc import Sequence

MAX_CHANNELS = 1_000
MAX_COLUMNS = 20_000
MAX_ROWS = 50_000_000
MAX_CELLS = 200_000_000
MAX_LINE_LENGTH = 2**20
MAX_UNPACKED_BYTES = 2**31

DATE_ORDERS = ("dmy", "mdy", "ymd")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "none": ""}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Overrides for the reader, which works out whatever is None. See `read_table`."""

    time: Sequence[str] | None = None
    columns: Sequence[str] | None = None
    by: str | None = None
    header: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    missing: Sequence[str] = ()
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.delimiter in _DELIMITER_NAMES:
            object.__setattr__(self, "delimiter", _DELIMITER_NAMES[self.delimiter])
        if self.delimiter and (len(self.delimiter) > 1 or self.delimiter in '"\r\n'):
            raise ValueError(
                f"--delimiter must be one character, tab, space or none, not {self.delimiter!r}."
            )
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        if self.date_order not in (None, *DATE_ORDERS):
            raise ValueError(f"--date-order must be dmy, mdy or ymd, not {self.date_order!r}.")
        if self.timezone is not None:
            try:
                zoneinfo.ZoneInfo(self.timezone)
            except (KeyError, ValueError, OSError):
                raise ValueError(
                    f"--timezone must be a name such as Europe/Berlin, not {self.timezone!r}."
                ) from None
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except LookupError:
                raise ValueError(
                    f"--encoding must be a name such as cp1251 or gbk, not {self.encoding!r}."
                ) from None


def check_size(rows: int, columns: int) -> None:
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


def check_unpacked(size: int) -> None:
    """Refuse a file that is past the limit once it is decompressed."""
    if size > MAX_UNPACKED_BYTES:
        raise ValueError(
            f"The data unpack to more than {MAX_UNPACKED_BYTES:,} bytes, the limit. "
            "Split them, or use `ssjax stream`."
        )
