"""JSON Lines: one object or array for each row."""

import json
import re
from collections.abc import Iterable, Iterator

from ssjax.io.tables.limits import check_line_length, check_size
from ssjax.io.tables.numbers import unambiguous_text
from ssjax.io.tables.records import Record, is_comment

_JSON_START = re.compile(r'\{|\[\s*(?:$|[-\d"{[]|null|NaN)')
"""An object, or an array as opposed to a title in brackets."""
_DOCUMENT_START = re.compile(r"\s*(?:\[\s*\{|[{[]\s*$)")
"""An array of objects, or a bracket alone on its line."""


def is_json(lines: Iterable[str]) -> bool:
    """Whether the first line that is neither blank nor a comment starts an object or an array."""
    for line in lines:
        text = line.strip()
        if text and not is_comment(text):
            return bool(_JSON_START.match(text))
    return False


def json_records(lines: Iterable[str], names: list[str]) -> Iterator[Record]:
    """The records of a whole file. Each new key is appended to `names` as it appears."""
    known = set(names)
    for number, line in enumerate(lines, 1):
        check_line_length(line, number)
        text = line.strip()
        if not text or is_comment(text):
            continue
        try:
            cells = json_cells(line)
        except ValueError as error:
            raise ValueError(f"Line {number}: {error}.") from None
        if not known.issuperset(cells):
            names.extend(name for name in cells if name not in known)
            known.update(cells)
            check_size(rows=1, columns=len(names))
        yield Record(line=number, cells=[cells.get(name, "") for name in names])


def json_cells(line: str) -> dict[str, str]:
    """One JSON object or array as cells by name. Nested names are joined with dots."""
    if _DOCUMENT_START.match(line):
        raise ValueError(
            "JSON Lines has one row on each line, and this is a whole document. "
            "`jq -c '.[]'` converts an array of rows"
        )
    try:
        value = json.loads(line.strip().removesuffix(","), parse_int=str)
        if not isinstance(value, dict | list):
            raise ValueError("a row must be a JSON object or array")
        return dict(_named_cells(value, ""))
    except json.JSONDecodeError as error:
        raise ValueError(f"not valid JSON ({error.msg}, at character {error.pos + 1})") from None
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None


def _named_cells(value: object, name: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _named_cells(item, f"{name}.{key}" if name else key)
    elif isinstance(value, list):
        for position, item in enumerate(value, 1):
            yield from _named_cells(item, f"{name}.{position}" if name else f"column {position}")
    elif isinstance(value, float):
        yield _encodable(name), unambiguous_text(value)
    elif value is None:
        yield _encodable(name), ""
    else:
        yield _encodable(name), _encodable(str(value)).strip()


def _encodable(text: str) -> str:
    """JSON can spell half of a surrogate pair, which no output could encode."""
    return text.encode(errors="replace").decode()
