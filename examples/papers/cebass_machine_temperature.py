"""The machine-temperature analysis of Fisch et al. (2020), section 6.1, on NAB's series.

The paper's anomaly probability is 1e-4 to the power 100, to allow for autocorrelation of 0.99.
The script sweeps that power, and counts the level shifts inside each of NAB's labelled windows.

    python examples/papers/cebass_machine_temperature.py NAB_FOLDER --out FOLDER
"""

import argparse
import json
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import ssjax as sj

SERIES = "realKnownCause/machine_temperature_system_failure.csv"
HORIZONS = (1, 5, 10, 20, 40, 80, 150, 250)
POWERS = (100, 50, 25, 10)


def paper_model(ys):
    training = ys[: int(0.15 * len(ys))]
    centre = np.median(training)
    scale = 1.4826 * np.median(np.abs(training - centre))
    return sj.LinearGaussian(
        transition=1.0,
        transition_cov=(scale / 1e4) ** 2,
        observation=1.0,
        observation_cov=scale**2,
        initial_mean=centre,
        # The steady state of so still a level.
        initial_cov=scale**2 / 1e4,
    )


def shift_rows(probability):
    """The likeliest row of each shift, whose probability may be spread over neighbouring rows."""
    rows = np.flatnonzero(probability > 0.01)
    groups = np.split(rows, np.flatnonzero(np.diff(rows) > 20) + 1)
    return np.array([g[probability[g].argmax()] for g in groups if probability[g].sum() > 0.5], int)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, default=Path())
    options = parser.parse_args()
    sj.enable_fast_loops()
    jax.config.update("jax_enable_x64", True)
    table = pd.read_csv(options.folder / "data" / SERIES, parse_dates=["timestamp"])
    labelled = json.loads((options.folder / "labels/combined_windows.json").read_text())[SERIES]
    windows = [np.flatnonzero(table.timestamp.between(*pair))[[0, -1]] for pair in labelled]
    ys = table.value.to_numpy()

    print("probability" + "".join(f"{f'{a}-{b}':>14}" for a, b in windows) + "     elsewhere")
    figure, axes = plt.subplots(len(POWERS), figsize=(12, 9), sharex=True, layout="constrained")
    for ax, power in zip(axes, POWERS, strict=True):
        method = sj.CEBASS(20, horizons=HORIZONS, log_probability=power * np.log(1e-4))
        found = sj.anomalies(paper_model(ys), ys, method=method, key=jax.random.key(0))
        rows = shift_rows(np.asarray(found.probability[:, 1]))
        counts = [np.sum((a <= rows) & (rows <= b)) for a, b in windows]
        cells = [*counts, len(rows) - sum(counts)]
        print(f"{f'1e-{4 * power}':11}" + "".join(f"{n:14}" for n in cells), " rows", *rows)
        ax.plot(ys, color="0.3", linewidth=0.5)
        for first, last in windows:
            ax.axvspan(first, last, color="tab:red", alpha=0.15)
        ax.vlines(rows, ys.min(), ys.max(), color="tab:blue", linewidth=1)
        ax.set_title(f"Level shifts at anomaly probability 1e-{4 * power}; NAB's windows in red")
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "cebass_machine_temperature.png", dpi=90)


if __name__ == "__main__":
    main()
