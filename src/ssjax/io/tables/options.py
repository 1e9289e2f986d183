"""What a user can say about a table."""

import codecs
import dataclasses
import zoneinfo
from collections.abc import Sequence

DATE_ORDERS = ("dmy", "mdy", "ymd")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "none": ""}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Overrides for the reader, which works out whatever is None. See `read_table`."""

    time: Sequence[str] | None = None
    columns: Sequence[str] | None = None
    by: str | None = None
    """The column whose values tell several series apart."""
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
        if self.date_order is not None and self.date_order not in DATE_ORDERS:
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
                # Encoding something also refuses codecs that are not for text, such as base64.
                "".encode(codecs.lookup(self.encoding).name)
            except LookupError:
                raise ValueError(
                    f"--encoding must be a name such as cp1251 or gbk, not {self.encoding!r}."
                ) from None
