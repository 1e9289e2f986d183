"""The code of the README and the manual runs, and the reference has every public name.

A page's Python blocks share one namespace. In `sh` blocks the `ssjax` commands run, in a scratch
folder that has `examples/`; installs and long experiments are only checked to name real files.
A tutorial must also print and draw what it shows: `python docs/redraw.py` brings it up to date.
"""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

import ssjax as sj
from docs.redraw import DOCS, TUTORIALS, run
from tests.oracles import ROOT

PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md")), *sorted(DOCS.glob("[!_]*/*.md"))]
NUMBER = re.compile(r"(\d+(?:\.\d+)?)")


def page_name(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def blocks(page, language):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{re.escape(language)}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def links(page):
    return re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text(encoding="utf-8"))


def agree(printed, shown, tolerance):
    """Whether the words are equal, and the numbers within a last decimal or the tolerance."""
    ours, theirs = (NUMBER.split(" ".join(text.split())) for text in (printed, shown))
    if ours[::2] != theirs[::2]:
        return False
    for actual, stated in zip(ours[1::2], theirs[1::2], strict=True):
        decimals = len(stated.partition(".")[2])
        last_digit = 1.01 * 10.0**-decimals if decimals else 0
        if abs(float(actual) - float(stated)) > max(last_digit, tolerance * float(stated)):
            return False
    return True


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if p not in TUTORIALS and (blocks(p, "python") or blocks(p, "sh"))],
    ids=page_name,
)
def test_code_blocks_run(page, scratch):
    assert len(run(page)) == len(blocks(page, "python"))
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        paths = re.findall(r"\b(?:examples|tests|docs)/[\w/.-]+\.\w+", line)
        assert all((ROOT / path).exists() for path in paths), line
        command = re.sub(r"^python -m pip install .*?&& ", "", line)
        if re.search(r"(^|\| )ssjax ", command):
            done = subprocess.run(command, shell=True, capture_output=True, text=True)
            assert done.returncode == 0, f"{command}\n{done.stderr}"
            pattern = rf"{re.escape(line)}\n```\n\n```text\n(.*?)```"
            if shown := re.search(pattern, page.read_text(encoding="utf-8"), re.DOTALL):
                # Notes come first, on standard error, where the compiler may write too.
                printed = (done.stderr + done.stdout).splitlines()[-shown[1].count("\n") :]
                assert agree("\n".join(printed), shown[1], 0), done.stderr + done.stdout


@pytest.mark.parametrize("page", TUTORIALS, ids=page_name)
def test_a_tutorial_prints_and_draws_what_it_shows(page, scratch):
    for output in run(page):
        assert agree(output.printed, output.shown or "", output.tolerance), (
            f"The page shows\n{output.shown}\nbut its code prints\n{output.printed}"
        )
    shown = [page.parent / link for link in links(page) if link.endswith(".png")]
    assert shown
    assert sorted(path.name for path in shown) == sorted(p.name for p in scratch.glob("*.png"))
    for path in shown:
        with Image.open(path) as kept, Image.open(scratch / path.name) as drawn:
            assert kept.width / kept.height == pytest.approx(drawn.width / drawn.height, rel=0.01)


@pytest.mark.parametrize(
    ("printed", "tolerance", "expected"),
    [
        ("1899:  sd 1.26", 0, True),
        ("1899: sd 1.27", 0, False),
        ("1900: sd 1.25", 0, False),
        ("1899: sd -1.25", 0, False),
        ("1899: sd 1.30", 0.05, True),
        ("", 0.05, False),
    ],
)
def test_stale_output_is_noticed(printed, tolerance, expected):
    assert agree(printed, "1899: sd 1.25", tolerance) == expected


def test_links_lead_somewhere():
    """Anchors are checked by the site's build, which does not see the README."""
    broken = [(p, link) for p in PAGES for link in links(p) if not (p.parent / link).exists()]
    assert broken == []


def test_every_picture_is_shown():
    shown = {(page.parent / link).resolve() for page in PAGES for link in links(page)}
    assert set(DOCS.glob("images/*")) - shown == set()


def test_every_public_name_has_one_reference_entry():
    public = {}
    for name in sj.__all__:
        item = getattr(sj, name)
        if inspect.ismodule(item):
            public |= {f"{name}.{member}": getattr(item, member) for member in item.__all__}
        else:
            public[name] = item
    lines = "".join(block for page in PAGES for block in blocks(page, "{api}")).splitlines()
    assert sorted(line.partition(":")[0] for line in lines) == sorted(public)
    assert [name for name, item in public.items() if not item.__doc__] == []
