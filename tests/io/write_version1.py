"""Write the files in `version1/`, which every later release must open.

Run as `python -m tests.io.write_version1` before the first release of format 1, and never after:
a later format gets a folder of its own.
"""

import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import ssjax as sj
from tests.cli.feeds import HEADER, LINES, TRAIN
from tests.io.specimens import SERIES, model_for, specimens

FOLDER = Path(__file__).parent / "version1"
PAST = 5
"""How many rows of `SERIES` the saved filter states have seen."""
RESUMED = ("Kalman", "ACM2", "CEBASS")
"""The methods whose results are kept, from one unbroken pass."""
CUTS = {"training": TRAIN // 10, "stream": 151}
"""How many rows of the feed each checkpoint has taken: in training, and with an event open."""


def stream(state, lines):
    command = [sys.executable, "-m", "ssjax", "stream", f"--train={TRAIN}", f"--state={state}"]
    feed = HEADER + "".join(lines)
    done = subprocess.run(command, input=feed, text=True, stdout=subprocess.PIPE, check=True)
    return [json.loads(line) for line in done.stdout.splitlines()]


def main():
    jax.config.update("jax_enable_x64", True)
    FOLDER.mkdir(exist_ok=True)
    made = dict(sorted(specimens().items()))
    sj.save(FOLDER / "classes.ssjax", made)
    runs, densities = {}, {}
    for name, method in made.items():
        if isinstance(method, sj.Method):
            model = model_for(name, made)
            state = sj.filter(
                model, SERIES[:PAST], method=method, key=jax.random.key(1), keep=()
            ).state
            runs[name] = (model, method, state)
        if name in RESUMED:
            whole = sj.filter(runs[name][0], SERIES, method=method, key=jax.random.key(1))
            densities[name] = np.asarray(whole.log_density[PAST:]).tolist()
    sj.save(FOLDER / "states.ssjax", runs)

    for name, rows in CUTS.items():
        (path := FOLDER / f"{name}.ssjax").unlink(missing_ok=True)
        stream(path, LINES[:rows])
    before = path.read_bytes()
    lines = stream(path, LINES)
    path.write_bytes(before)
    expected = {
        "log_densities": densities,
        "scores": [line["score"] for line in lines[:20]],
        "events": [[event["row"], event["kind"]] for line in lines for event in line["events"]],
    }
    (FOLDER / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()
