"""Time zones of any library as text, which a saved file can hold, and back."""

import datetime
import re
import zoneinfo
from pathlib import PurePosixPath

_OFFSET = re.compile(r"UTC[-+]\d\d:\d\d(:\d\d)?")
# How dateutil and pytz print their zones. Files of format 1 hold these for fixed offsets too.
_ZONE_FILE = re.compile(r"tzfile\('(.+)'\)")
_POSIX_RULE = re.compile(r"tzstr\('(.+)'\)")
_OFFSET_IN_MINUTES = re.compile(r"pytz\.FixedOffset\((-?\d+)\)")
_OFFSET_IN_SECONDS = re.compile(r"tzoffset\(.*, (-?\d+)\)")


def zone_name(zone: datetime.tzinfo) -> str:
    """Text from which `zone_named` makes a zone with the same clock."""
    offset = zone.utcoffset(None)
    if offset is not None and not isinstance(zone, zoneinfo.ZoneInfo):
        # A fixed offset may print as any name that its maker chose, such as "CET".
        return str(datetime.timezone(offset))
    return str(zone)


def zone_named(name: str) -> datetime.tzinfo:
    """The zone that `name` stands for; UTC if it is unknown here, which changes no instant."""
    if name == "UTC":
        return datetime.UTC
    if _OFFSET.fullmatch(name):
        return datetime.datetime.strptime(name.removeprefix("UTC"), "%z").tzinfo or datetime.UTC
    if match := _OFFSET_IN_MINUTES.fullmatch(name):
        return datetime.timezone(datetime.timedelta(minutes=int(match[1])))
    if match := _OFFSET_IN_SECONDS.fullmatch(name):
        return datetime.timezone(datetime.timedelta(seconds=int(match[1])))
    if name == "tzlocal()":
        from dateutil import tz

        return tz.tzlocal()
    match = _ZONE_FILE.fullmatch(name) or _POSIX_RULE.fullmatch(name)
    # The key of a zone is the end of its file's path, which differs from machine to machine.
    parts = PurePosixPath(name if match is None else match[1]).parts
    for start in range(len(parts)):
        try:
            return zoneinfo.ZoneInfo("/".join(parts[start:]))
        except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
            continue
    return datetime.UTC
