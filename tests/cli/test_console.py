"""How a command ends when its output cannot be written."""

import errno
import io
import sys

import pytest

from ssjax.cli import console


@pytest.mark.parametrize(
    ("platform", "error", "code"),
    [
        ("linux", BrokenPipeError(errno.EPIPE, "Broken pipe"), 141),
        ("win32", OSError(errno.EINVAL, "Invalid argument"), 141),
        ("win32", OSError(errno.EINVAL, "Invalid argument", "what?.csv"), 1),
        ("linux", OSError(errno.EINVAL, "Invalid argument"), 1),
    ],
)
def test_a_closed_pipe_has_its_exit_code_on_each_system(monkeypatch, platform, error, code):
    said = []
    monkeypatch.setattr(console, "say", said.append)
    monkeypatch.setattr(sys, "platform", platform)
    monkeypatch.setattr(sys, "stdout", io.StringIO())
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    with pytest.raises(SystemExit) as ending, console.handling_errors():
        raise error
    assert (ending.value.code, bool(said)) == (code, code == 1)
