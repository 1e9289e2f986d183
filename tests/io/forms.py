"""The Nile series, written in each of the forms that people save a table in."""

import datetime as dt
import gzip
import io
from typing import NamedTuple
from zoneinfo import ZoneInfo

import pandas as pd

from tests.oracles import ROOT

NILE = ROOT / "examples/data/nile.csv"
_ROWS = [line.split(",") for line in NILE.read_text().splitlines()[1:]]
YEARS = [int(year) for year, _ in _ROWS]
VOLUMES = [int(volume) for _, volume in _ROWS]
DAYS = [dt.datetime(2024, 3, 5) + dt.timedelta(days=i) for i in range(100)]
UTC_DAYS = [day.replace(tzinfo=dt.UTC) for day in DAYS]
# Berlin's clocks go back during these hours, so 02:00 comes twice.
HOURS = [dt.datetime(2024, 10, 26, tzinfo=dt.UTC) + dt.timedelta(hours=i) for i in range(100)]
BERLIN = [hour.astimezone(ZoneInfo("Europe/Berlin")) for hour in HOURS]


class Form(NamedTuple):
    """A file, the times that it holds, and the reader's options that it needs, as pairs."""

    content: bytes
    times: list = YEARS
    options: tuple = ()


def text(row="{t},{v}", header="year,volume", times=YEARS, step=1, end="\n"):
    rows = [row.format(t=t, v=v, i=i) for i, (t, v) in enumerate(zip(times, VOLUMES, strict=True))]
    header_lines = [header] if header else []
    return end.join(header_lines + rows[::step]) + end


def plain(*args, **changes):
    return Form(content=text(*args, **changes).encode())


def dated(spelling, times=DAYS, **changes):
    return Form(
        content=text(f'"{{t:{spelling}}}",{{v}}', "date,volume", times, **changes).encode(),
        times=times,
    )


def edited(old, new):
    assert old in text()
    return Form(content=text().replace(old, new).encode())


def european(row, thousands):
    return Form(
        content=text(row, "year;volume")
        .translate(str.maketrans({",": thousands, ".": ","}))
        .encode()
    )


def epoch(per_second):
    times = [int(day.timestamp()) * per_second for day in UTC_DAYS]
    return Form(content=text(header="at,volume", times=times).encode(), times=UTC_DAYS)


def binary(write, times=YEARS):
    file = io.BytesIO()
    write(pd.DataFrame({"when": times, "volume": VOLUMES}), file)
    return Form(content=file.getvalue(), times=times)


def local_hours(step):
    form = dated("%Y-%m-%d %H:%M", BERLIN, step=step)
    return form._replace(times=HOURS, options=(("timezone", "Europe/Berlin"),))


JSON = '{{"year": {t}, "volume": {v}}}'
ACCENTS = text("{t},{v},Assouan é", "année,débit,lieu")
FORMS = {
    "clean": lambda: plain(),
    "gzip": lambda: Form(content=gzip.compress(text().encode())),
    "gzip in two members": lambda: Form(
        content=b"".join(gzip.compress(part.encode()) for part in text().partition("1900"))
    ),
    "JSON Lines": lambda: plain(JSON, ""),
    "JSON Lines, gzipped": lambda: Form(content=gzip.compress(text(JSON, "").encode())),
    "JSON Lines, nested text": lambda: plain('{{"m": {{"volume": "{v}"}}, "year": {t}}}', ""),
    "JSON arrays": lambda: plain("[{t}, {v}]", ""),
    "Parquet": lambda: binary(lambda frame, file: frame.to_parquet(file)),
    "Parquet, zoned index": lambda: binary(
        lambda frame, file: frame.set_index("when").to_parquet(file), BERLIN
    )._replace(times=HOURS),
    "Excel": lambda: binary(lambda frame, file: frame.to_excel(file, index=False)),
    "Excel, dates, offset": lambda: binary(
        lambda frame, file: frame.to_excel(file, startrow=2, startcol=1), DAYS
    ),
    "UTF-8 with a mark": lambda: Form(content=ACCENTS.encode("utf-8-sig")),
    "UTF-16": lambda: Form(content=ACCENTS.encode("utf-16")),
    "UTF-16 without a mark": lambda: Form(content=ACCENTS.encode("utf-16-be")),
    "Windows-1252": lambda: Form(content=ACCENTS.encode("cp1252")),
    "Windows-1251": lambda: Form(content=text(header="год,объём").encode("cp1251")),
    "CRLF": lambda: plain(end="\r\n"),
    "CR": lambda: plain(end="\r"),
    "no final line end": lambda: Form(content=text().strip().encode()),
    "semicolons": lambda: plain("{t};{v}", "year;volume"),
    "tabs": lambda: plain("{t}\t{v}", "year\tvolume"),
    "bars": lambda: plain("{t}|{v}", "year|volume"),
    "aligned with spaces": lambda: plain("  {t} {v:8}", "  year   volume"),
    "decimal commas": lambda: european("{t};{v:.1f}", ""),
    "three decimals after a comma": lambda: european("{t};{v:.3f}", ""),
    "thousands commas": lambda: plain('{t},"{v:,}"'),
    "thousands points": lambda: european("{t};{v:,}", "."),
    "thousands points and decimals": lambda: european("{t};{v:,.2f}", "."),
    "thousands spaces": lambda: european("{t};{v:,.1f}", "\u202f"),
    "thousands apostrophes": lambda: european("{t};{v:,}", "'"),
    "currency": lambda: plain('{t},"${v:,.2f}"'),
    "exponents": lambda: plain("{t},{v:.4E}"),
    "quotes and spaces": lambda: plain(' "{t}" , " {v} " ', ' "year" , "volume" '),
    "titles": lambda: plain(header="The Nile, at Aswan\nStation,1234\n\nyear,volume"),
    "padded titles": lambda: plain(header="The Nile,\n,\nyear,volume"),
    "units": lambda: plain(header="year,volume\n(AD),(10^8 m3)"),
    "declared delimiter": lambda: plain("{t};{v}", "sep=;\nyear;volume"),
    "comments": lambda: plain(header="# Annual flow\n# year,volume"),
    "no header": lambda: plain(header=""),
    "pandas without names": lambda: plain("{i},{t},{v}", ",year,0"),
    "blank rows": lambda: edited("\n19", "\n\n,\n  \n19"),
    "header again": lambda: edited("\n1900", "\nyear,volume\n1900"),
    "total and source": lambda: Form(
        content=(text() + "Total,91935\n\nSource: Cobb (1978)\n").encode()
    ),
    "empty trailing columns": lambda: plain("{t},{v},,", "year,volume,,"),
    "text columns": lambda: plain('Aswan,{t},"dry, then\nwet",{v}', "site,year,remark,volume"),
    "time last": lambda: plain("{v},{t}", "volume,year"),
    "newest first": lambda: plain(step=-1),
    "ISO dates": lambda: dated("%Y-%m-%d"),
    "ISO with Z": lambda: dated("%Y-%m-%dT%H:%M:%S.000Z", UTC_DAYS),
    "day first": lambda: dated("%d/%m/%Y"),
    "month first": lambda: dated("%m/%d/%Y %I:%M %p"),
    "dots and short years": lambda: dated("%d.%m.%y %H:%M"),
    "year first": lambda: dated("%Y/%m/%d"),
    "month names": lambda: dated("%A, %B %d, %Y"),
    "short month names": lambda: dated("%d-%b-%y"),
    "compact dates": lambda: dated("%Y%m%d"),
    "date and clock apart": lambda: Form(
        content=text("{t:%d.%m.%Y},{t:%H:%M},{v}", "Date,Time,volume", HOURS).encode(),
        times=[hour.replace(tzinfo=None) for hour in HOURS],
    ),
    "year, month and day apart": lambda: Form(
        content=text("{t.year},{t.month},{t.day},{v}", "year,month,day,volume", DAYS).encode(),
        times=DAYS,
    ),
    "spreadsheet serials": lambda: Form(
        content=text(header="date,volume", times=range(45356, 45456)).encode(), times=DAYS
    ),
    "epoch seconds": lambda: epoch(1),
    "epoch milliseconds": lambda: epoch(1000),
    "epoch nanoseconds": lambda: epoch(10**9),
    "offsets across a change of clocks": lambda: dated("%Y-%m-%d %H:%M%z", BERLIN)._replace(
        times=HOURS
    ),
    "zone abbreviations": lambda: dated("%a %b %d %H:%M:%S %Z %Y", BERLIN)._replace(times=HOURS),
    "local time across a change of clocks": lambda: local_hours(1),
    "the same, newest first": lambda: local_hours(-1),
}
