"""CE-BASS on simulated series: examples 1 and 2 and the router model of Fisch et al. (2020).

Each row of the figure shows one series as the filter understood it at three moments. The router
data are private, so that series is simulated from the paper's fitted model.

    python examples/papers/cebass_examples.py --out FOLDER
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np

import ssjax as sj

COLOURS = {
    "observation": "tab:red",
    "level": "tab:blue",
    "slope": "tab:green",
    "arma": "tab:orange",
}


class Example(NamedTuple):
    title: str
    model: object
    method: sj.CEBASS
    outliers: dict
    shifts: dict
    moments: tuple[int, ...]
    """The rows after which the filter's view is drawn; the last ends the series."""


def examples():
    # The paper gives only each anomaly's inflated variance; these sizes are of that order.
    level = sj.LocalLevel(0.1) + sj.Noise(1.0)
    shifts = {100: 9.0, 700: -10.0}
    yield Example("Example 1", level, sj.CEBASS(20), {400: 10.0}, shifts, (100, 101, 999))

    trend = sj.LocalLinearTrend(0.1, 0.01) + sj.Noise(1.0)
    method, shifts = sj.CEBASS(40, horizons=40), {100: [6.0, 0.0], 800: [0.0, 0.4]}
    yield Example("Example 2", trend, method, {400: 10.0}, shifts, (803, 820, 999))

    router = sj.LocalLevel(0.0157) + sj.ARMA(0.815, scale=0.516) + sj.Noise(0.0516)
    method, shifts = sj.CEBASS(40, horizons=[1, 2, 5, 10, 20]), {1200: [0, 7.0], 2000: [6.0, 0]}
    yield Example("Router", router, method, {500: 6.0}, shifts, (2000, 2030, 2879))


def draw(ax, ys, now, found):
    rows = np.arange(len(ys))
    ax.plot(rows[now + 1 :], ys[now + 1 :], ".", color="0.85", markersize=2)
    ax.plot(rows[: now + 1], ys[: now + 1], ".", color="0.2", markersize=2)
    for row, component in np.argwhere(found.probability[: now + 1] > 0.02):
        name = found.names[component]
        style = {
            "color": COLOURS[name],
            "alpha": max(float(found.probability[row, component]), 0.15),
        }
        if name == "observation":
            ax.plot(row, ys[row], "o", **style)
        else:
            ax.axvline(row, **style)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path())
    out = parser.parse_args().out
    sj.enable_fast_loops()
    jax.config.update("jax_enable_x64", True)
    data_key, key = jax.random.split(jax.random.key(0))
    figure, grid = plt.subplots(3, 3, figsize=(13, 8), layout="constrained")
    for axes, (title, model, method, outliers, shifts, moments) in zip(
        grid, examples(), strict=True
    ):
        length = moments[-1] + 1
        series = sj.simulate(model, length, key=data_key, outliers=outliers, shifts=shifts)
        ys = np.asarray(series.observations[:, 0])
        for ax, now in zip(axes, moments, strict=True):
            # Hiding the future behind gaps keeps one shape, and so one compilation.
            seen = np.where(np.arange(length) <= now, ys, np.nan)
            found = sj.anomalies(model, seen, method=method, key=key)
            draw(ax, ys, now, found)
            ax.set_title(f"{title}, after row {now}")
        print(f"{title}: outliers {outliers}, shifts {shifts}")
        for row, j in np.argwhere(found.probability > 0.1):
            chance, size = found.probability[row, j], found.size[row, j]
            print(f"  row {row:4}  {found.names[j]:11}  probability {chance:.2f}  size {size:.2f}")
    handles = [plt.Line2D([], [], color=colour) for colour in COLOURS.values()]
    labels = ["outlier", "level shift", "trend change", "spike"]
    figure.legend(handles, labels, loc="outside lower center", ncols=4)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "cebass_examples.png", dpi=100)


if __name__ == "__main__":
    main()
