"""The API reference: an `api` directive over autodoc, and the docstrings' markup.

The docstrings are written to be read in an editor, with code in single backticks and equations
indented. This turns them into reStructuredText, and adds a table of each result's fields.
"""

import dataclasses
import inspect
import operator
import re
import typing
from collections.abc import Iterator
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.pycode import ModuleAnalyzer
from sphinx.util.docutils import SphinxDirective

import ssjax

# Modules that are no tuples, but whose fields are all that a user reads.
_RECORDS = {"Anomalies", "Emission", "Report", "Summary"}
_PRIVATE_FIELDS = {("Belief", "start"), ("Report", "source")}


def _lookup(name: str) -> Any:
    return operator.attrgetter(name)(ssjax)


def _is_public(name: str) -> bool:
    head, _, rest = name.partition(".")
    if head not in ssjax.__all__:
        return False
    owner = _lookup(head)
    return rest in owner.__all__ if inspect.ismodule(owner) else not rest


def api_entries(text: str) -> Iterator[str]:
    """The lines of reStructuredText for an `api` block: a summary table, then each entry.

    A line of the block is a public name. After a colon come the members to show, or `*` for all
    that have a docstring.
    """
    entries = [line.partition(":")[::2] for line in text.splitlines()]
    yield from [".. currentmodule:: ssjax", ""]
    if len(entries) > 1:
        yield from [".. list-table::", ""]
        for name, _ in entries:
            summary = inspect.getdoc(_lookup(name)).partition("\n")[0]
            yield from [f"   * - :py:obj:`~ssjax.{name}`", f"     - {_inline(summary, {name})}"]
    for name, members in entries:
        item = _lookup(name)
        kind = "class" if inspect.isclass(item) else "function"
        yield from ["", f".. auto{kind}:: ssjax::{name}"]
        if members:
            yield f"   :members: {', '.join(members.replace('*', '').split())}"
    yield ""


def _inline(line: str, arguments: set[str]) -> str:
    """Code in backticks as a literal, or as a link if it is a public name and no argument."""

    def convert(match: re.Match) -> str:
        name = re.sub(r"^(ssjax|sj)\.", "", match[1])
        if _is_public(name) and match[1] not in arguments:
            markup = f":py:obj:`{match[1]} <ssjax.{name}>`"
        else:
            markup = f"``{match[1]}``"
        # Markup must stand apart from a word that touches it, as in `n`th.
        return markup + (r"\ " if line[match.end() : match.end() + 1].isalnum() else "")

    return re.sub(r"`([^`]+)`", convert, line)


def _as_rst(lines: list[str], arguments: set[str]) -> Iterator[str]:
    in_block = in_section = False
    for paragraph in "\n".join(lines).strip("\n").split("\n\n"):
        in_section = in_section or paragraph.startswith(("Args:", "Returns:", "Raises:"))
        if in_section or not paragraph.startswith("    "):
            in_block = False
            # A sentence such as "Q. The default is ..." is no item of a lettered list.
            escape = "\\" if re.match(r"[A-Za-z]\. ", paragraph) else ""
            yield from (escape + _inline(paragraph, arguments)).split("\n")
        else:
            if not in_block:
                language = "python" if re.search(r"\b(sj|ssjax)\.", paragraph) else "text"
                yield from [f".. code-block:: {language}", ""]
            in_block = True
            yield from paragraph.split("\n")
        yield ""


def _fields(record: Any) -> list[str]:
    if not inspect.isclass(record):
        return []
    if issubclass(record, tuple):
        names = [*record._fields, *getattr(record, "extra_fields", ())]
    elif record.__name__ in _RECORDS:
        names = [field.name for field in dataclasses.fields(record)]
    else:
        return []
    return [name for name in names if (record.__name__, name) not in _PRIVATE_FIELDS]


def _shape(hint: Any) -> str:
    """The axes of a jaxtyping annotation, or of an optional one, as a tuple."""
    for option in [hint, *typing.get_args(hint)]:
        if hasattr(option, "dim_str"):
            axes = option.dim_str.replace("*", r"\*").split()
            return "(" + ",\N{NO-BREAK SPACE}".join(axes) + ("," if len(axes) == 1 else "") + ")"
    return ""


def _field_table(record: type) -> Iterator[str]:
    """Each field with its shape and its docstring, which only the source holds."""
    hints, docs = {}, {}
    for base in reversed(record.__mro__):
        if base.__module__.startswith("ssjax"):
            hints |= inspect.get_annotations(base)
            found = ModuleAnalyzer.for_module(base.__module__).find_attr_docs()
            docs |= {name: doc for (owner, name), doc in found.items() if owner == base.__name__}
    names = _fields(record)
    columns = {
        "Field": [f"``{name}``" for name in names],
        "Shape": [_shape(hints[name]) for name in names],
        "Meaning": [_inline(" ".join(docs.get(name, [])), set(names)) for name in names],
    }
    filled = [[title, *cells] for title, cells in columns.items() if any(cells)]
    yield from [".. list-table::", "   :header-rows: 1", ""]
    for first, *others in zip(*filled, strict=True):
        yield f"   * - {first}"
        yield from (f"     - {cell}" for cell in others)
    yield ""


def _docstring(
    app: Sphinx, what: str, name: str, item: Any, options: Any, lines: list[str]
) -> None:
    if not lines:
        return
    signature = inspect.signature(item) if callable(item) else inspect.Signature()
    lines[:] = _as_rst(lines, {*signature.parameters, *_fields(item)})
    returned = signature.return_annotation
    if _fields(item):
        lines += _field_table(item)
    elif what != "class" and _fields(returned) and "Returns:" not in lines:
        if _is_public(returned.__name__):
            lines += [f":Returns: :py:class:`~ssjax.{returned.__name__}`", ""]
        elif _is_public(f"charts.{returned.__name__}"):
            lines += [f":Returns: :py:class:`~ssjax.charts.{returned.__name__}`", ""]
        else:
            lines += ["It returns:", ""]
            lines += _field_table(returned)


def _property_docstring(
    app: Sphinx, what: str, name: str, item: Any, options: Any, lines: list[str]
) -> None:
    """Undo Napoleon, which takes the words before a colon for the property's type."""
    if what == "property":
        lines[:] = _as_rst(inspect.getdoc(item).split("\n"), set())


def _signature(
    app: Sphinx, what: str, name: str, item: Any, options: Any, *shown: str | None
) -> tuple[str, None] | None:
    """A class's own arguments, in place of those of Equinox's metaclass."""
    if name == "ssjax.parameter":
        return "(constraint, *, learned=True, default=...)", None
    if what != "class":
        return None
    signature = inspect.signature(item)
    if item.__name__ in {"Detector", "Report"} or "named" in signature.parameters:
        return "", None  # Only ssjax builds these.
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    return str(inspect.Signature(bare)), None


class Api(SphinxDirective):
    """Reference entries for the public names in the block."""

    has_content = True

    def run(self) -> list[nodes.Node]:
        text = "\n".join(api_entries("\n".join(self.content)))
        return self.parse_text_to_nodes(f"```{{eval-rst}}\n{text}\n```")


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_directive("api", Api)
    # Before Napoleon, which reads the `Args:` sections.
    app.connect("autodoc-process-docstring", _docstring, priority=400)
    app.connect("autodoc-process-docstring", _property_docstring, priority=600)
    app.connect("autodoc-process-signature", _signature)
    return {"parallel_read_safe": True}
