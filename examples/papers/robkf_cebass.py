"""Compare CE-BASS with RobKF 1.0.2, its authors' implementation, on their four models.

The folder is that of `robkf_rivals.py`. With five keys, CE-BASS must find the planted anomalies
(a trend change within one row) and nothing else, and predict within 0.02 of RobKF's worst run.

    python examples/papers/robkf_cebass.py FOLDER
"""

import argparse
import json
from pathlib import Path

import jax
import numpy as np
from robkf_rivals import model_of, read

import ssjax as sj

MARGIN = 0.02


def compare(path):
    """Print a line for each key, and yield whether it passes."""
    given, ys = json.loads(path.read_text()), read(path.with_suffix(".csv"))
    model, settings = model_of(given), given["settings"]["cebass"]
    method = sj.CEBASS(settings["particles"], horizons=settings["horizons"])
    # RobKF counts rows and components from 1.
    planted = np.array(
        [
            (a["time"] - 1, a["component"] - 1 + model.channels * (a["type"] == "innovative"))
            for a in given["anomalies"]
        ]
    )
    slack = np.column_stack([planted[:, 1] == model.channels + 1, np.zeros(len(planted))])
    worst = min(given["robkf_cebass_mean_log_density"])
    for seed in range(5):
        info = sj.filter(model, ys, method=method, key=jax.random.key(seed), keep="info").info
        revised = np.asarray(info.lagged_probability)
        lag = max(max(one) for one in settings["horizons"]) + 10
        found = np.argwhere(revised[lag:] > 0.5)
        right = found.shape == planted.shape and np.all(np.abs(found - planted) <= slack)
        density = np.delete(info.predictive_log_density, planted[:, 0]).mean()
        print(f"{path.stem:9}{seed:4}{density:10.4f}{worst:10.4f}  {right!s:6} {found.tolist()}")
        yield right and density >= worst - MARGIN


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    sj.enable_fast_loops()
    jax.config.update("jax_enable_x64", True)
    print("model     key     ssjax     RobKF  right  anomalies as [row, component]")
    passed = [good for path in sorted(folder.glob("*.json")) for good in compare(path)]
    if not passed or not all(passed):
        raise SystemExit(f"{sum(passed)} of {len(passed)} runs pass.")


if __name__ == "__main__":
    main()
