"""Write the files in `version2/`, which every later release must open.

Run as `python -m tests.io.write_version2` before the first release of format 2, and never after.
Each array of a filter's state holds 0, 1, 2, ..., so that a test can tell that none was lost.
"""

from pathlib import Path

import jax

import ssjax as sj
from tests.cli.feeds import TRAIN, VALUES
from tests.io.specimens import filled, fresh_state, model_for, specimens

FOLDER = Path(__file__).parent / "version2"


def main():
    jax.config.update("jax_enable_x64", True)
    FOLDER.mkdir(exist_ok=True)
    made = dict(sorted(specimens().items()))
    sj.save(FOLDER / "classes.ssjax", made)
    runs = {}
    for name, method in made.items():
        if isinstance(method, sj.Method):
            model = model_for(name, made)
            runs[name] = (model, method, jax.tree.map(filled, fresh_state(model, method)))
    sj.save(FOLDER / "states.ssjax", runs)
    detector = sj.Detector.fit(VALUES[:TRAIN])
    sj.save(FOLDER / "detector.ssjax", (detector, detector.score(VALUES[TRAIN:]).level))


if __name__ == "__main__":
    main()
