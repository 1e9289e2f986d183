"""What only a real process shows: imports, the cache, pipes and signals."""

import json
import os
import signal
import subprocess
import sys
import threading

import pytest

import ssjax as sj
from ssjax.backend.cache import usable_cache
from tests.cli.feeds import HEADER, LINES, TRAIN

COMMAND = [sys.executable, "-m", "ssjax"]
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture
def start(cache):
    """Start the command as a user would, and end it if it hangs or the test fails.

    It keeps this process's compiler flags, which are quicker, and give the same last bits.
    """
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "PYTHONUNB"))}
    started = []

    def start(*arguments, **variables):
        environment = kept | {"XDG_CACHE_HOME": str(cache)} | variables
        run = subprocess.Popen(
            [*COMMAND, *map(str, arguments)], env=environment, text=True, **PIPES
        )
        watchdog = threading.Timer(600, run.kill)
        started.append((run, watchdog))
        watchdog.start()
        return run

    yield start
    for run, watchdog in started:
        watchdog.cancel()
        with run:
            run.kill()


@pytest.mark.parametrize("arguments", [["--help"], ["detect", "--help"], ["--version"]])
def test_help_imports_nothing_heavy(start, arguments):
    output, imports = start(*arguments, PYTHONPROFILEIMPORTTIME="1").communicate()
    modules = {line.split("|")[-1].strip() for line in imports.splitlines()}
    assert "click" in modules and not modules & {"jax", "numpy", "pandas"}
    assert "Exit codes" in output or output == f"ssjax {sj.__version__}\n"


@pytest.mark.slow
def test_a_second_detect_compiles_nothing(start):
    def programs_and_hits():
        run = start("detect", "--train", TRAIN, JAX_LOG_COMPILES="1")
        output, log = run.communicate(HEADER + "".join(LINES))
        assert "level shift" in output
        return log.count("Finished XLA compilation"), log.count("compilation cache hit")

    programs, hits = programs_and_hits()
    assert programs > hits
    assert programs_and_hits() == (programs, programs)


def test_the_cache_is_optional_and_bounded(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    folder = usable_cache()
    for age, name in enumerate(["new-cache", "old-cache"]):
        (folder / name).write_bytes(b"123456")
        os.utime(folder / name, (0, 100 - age))
    assert os.listdir(usable_cache(limit=10)) == ["new-cache"]
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder / "new-cache"))
    assert usable_cache() is None


def test_a_closed_pipe_ends_quietly_and_no_cache_is_needed(start):
    run = start("stream", "-q", XDG_CACHE_HOME=os.devnull)
    run.stdout.close()
    run.stdin.write(HEADER + LINES[0])
    run.stdin.close()
    assert (run.stderr.read(), run.wait()) == ("", 141)


@pytest.mark.slow
def test_killed_streams_resume_to_the_results_of_an_unbroken_run(start, ssjax, tmp_path):
    state = tmp_path / "state"
    ssjax("fit", "-", "-o", state, feed=HEADER + "".join(LINES[:TRAIN]))
    rows = LINES[TRAIN:]
    whole = ssjax("stream", state, feed=HEADER + "".join(rows)).stdout.splitlines(keepends=True)
    taken = 0
    # A line is written just before its checkpoint, so these signals land around that write.
    for stop, ending in [(51, signal.SIGKILL), (122, signal.SIGKILL), (130, signal.SIGTERM)]:
        seconds = 0 if ending == signal.SIGKILL else 1000
        run = start("stream", "--state", state, "--checkpoint-seconds", seconds)
        run.stdin.write(HEADER + "".join(rows[:taken]))
        for row in range(taken, stop):
            print(rows[row], end="", file=run.stdin, flush=True)
            assert run.stdout.readline() == whole[row]
        run.send_signal(ending)
        assert run.wait() == (143 if ending == signal.SIGTERM else -signal.SIGKILL)
        taken = sj.load(state).rows_seen - TRAIN
        assert taken in (stop - 1, stop)
    rest = ssjax("stream", "--state", state, feed=HEADER + "".join(rows)).stdout
    assert rest == "".join(whole[taken:]) and any(json.loads(line)["events"] for line in whole)
