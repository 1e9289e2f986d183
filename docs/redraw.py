"""Run the tutorials, and write what they print and draw back into the manual.

python docs/redraw.py                             # every tutorial
python docs/redraw.py docs/tutorials/tracking.md  # one

The tests run pages through `run` too, and compare what it returns with what the page shows.
"""

import argparse
import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
from PIL import Image

DOCS = Path(__file__).resolve().parent
TUTORIALS = sorted(DOCS.glob("tutorials/*.md"))

# A Python block, and the block of its output if one follows at once. A comment between the two
# says how far the numbers may move from one machine to another.
_EXAMPLE = re.compile(
    r"^```python\n(?P<code>(?s:.*?))^```\n"
    r"(?:\n(?:<!-- varies by (?P<percent>\d+)% -->\n)?```text\n(?P<shown>(?s:.*?))^```\n)?",
    re.MULTILINE,
)
# Sharp in the site's column on a dense screen, and tens of kilobytes for each picture.
_DOTS_PER_INCH = 130
_COLOURS = 128


class Output(NamedTuple):
    """What one Python block printed, beside what its page says that it prints."""

    printed: str
    shown: str | None
    span: tuple[int, int]
    """Where `shown` lies in the page."""
    tolerance: float


def run(page: Path) -> list[Output]:
    """Run a page's Python blocks in the current folder, in one namespace."""
    text = page.read_text(encoding="utf-8")
    namespace = {"__name__": "__main__"}
    outputs = []
    for example in _EXAMPLE.finditer(text):
        # With these blank lines, a traceback gives the line of the page.
        code = "\n" * text.count("\n", 0, example.start("code")) + example["code"]
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, str(page), "exec"), namespace)
        outputs.append(
            Output(
                printed="".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines()),
                shown=example["shown"],
                span=example.span("shown"),
                tolerance=int(example["percent"] or 0) / 100,
            )
        )
    plt.close("all")
    return outputs


def redraw(page: Path) -> None:
    """Replace a tutorial's blocks of output and its pictures."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        with plt.rc_context({"savefig.dpi": _DOTS_PER_INCH}):
            outputs = run(page)
        for picture in Path().glob("*.png"):
            with Image.open(picture) as image:
                small = image.convert("RGB").quantize(_COLOURS, Image.Quantize.MAXCOVERAGE)
            small.save(DOCS / "images" / picture.name, optimize=True)
    text = page.read_text(encoding="utf-8")
    for output in reversed(outputs):
        if output.shown is not None:
            start, end = output.span
            text = text[:start] + output.printed + text[end:]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Redraw the tutorials' pictures and outputs.")
    parser.add_argument("pages", nargs="*", type=Path, default=TUTORIALS)
    plt.switch_backend("agg")
    for page in parser.parse_args().pages:
        print(page.name, flush=True)
        redraw(page.resolve())
