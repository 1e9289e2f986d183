"""The simulated series of Wanjohi (2014), sections 6.2 and 6.3, and its control charts.

The dissertation does not give the sizes of its outliers and breaks. Rows count from 0, and
include the 20 that seed the particles.

    python examples/papers/smc_simulated.py --out FOLDER
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import ssjax as sj

ROWS = np.arange(200)
OUTLIER, BREAK, EXTREME, TREND_BREAK = 99, 154, 198, 25


def run(model, ys):
    return sj.filter(model, ys, method=sj.LearningSMC(), key=jax.random.key(0))


def draw_column(axes, title, model, ys, result):
    """The series with its level, and below it each noise's weight."""
    smoothed, info = sj.lag_smoothed(result), result.info
    axes[0].plot(ys, ".", color="grey")
    axes[0].plot(result.mean[:, 0], color="tab:orange", linewidth=1, label="as first seen")
    axes[0].plot(smoothed.mean[:, 0], label="smoothed")
    axes[0].set_title(title)
    axes[0].legend(loc="upper left")
    first = np.hstack([info.observation_weight, info.transition_weight])
    later = np.hstack([smoothed.observation_weight, smoothed.transition_weight])
    ends = np.hstack([smoothed.observation_weight_interval, smoothed.transition_weight_interval])
    print(title)
    for i, name in enumerate(("observation", *model.shock_names)):
        axis, row = axes[i + 1], later[:, i].argmin()
        axis.fill_between(np.arange(len(ys)), *ends[:, i].T, alpha=0.15)
        axis.plot(first[:, i], color="tab:orange", linewidth=1)
        axis.plot(later[:, i], color="tab:blue")
        axis.set(ylabel=f"{name} weight", ylim=(0, 2))
        print(f"  lowest {name} weight: {later[row, i]:.2f} at row {row}")
    return later


def level_figure(model, ys, result):
    figure, axes = plt.subplots(4, figsize=(10, 9), sharex=True)
    draw_column(axes, "A level with an outlier and a break", model, ys, result)
    axes[3].plot(result.info.effective_sample_size)
    axes[3].set(ylabel="effective sample size", ylim=0)
    return figure


def trend_figure(rng):
    """An ARIMA(1, 1, 1) with a drift, which drops at one row."""
    noise, steps = rng.normal(size=41), np.zeros(41)
    for t in range(1, 41):
        steps[t] = 0.3 * steps[t - 1] + noise[t] - 0.5 * noise[t - 1]
    ys = np.cumsum(2 + steps[1:]) - 15 * (np.arange(40) >= TREND_BREAK)
    model = sj.LocalLinearTrend() + sj.Noise()
    figure, axes = plt.subplots(4, figsize=(10, 9), sharex=True)
    draw_column(axes, "A trend with a level break", model, ys, run(model, ys))
    return figure


def scenario_figure(model, noise):
    extreme = noise + 20 * (ROWS == OUTLIER) + 20 * (ROWS == EXTREME)
    sequels = {"One extreme point": np.nan, "Then a normal one": 0, "Then another extreme": 20}
    figure, axes = plt.subplots(3, 3, figsize=(15, 8), sharex=True, sharey="row")
    for column, (title, sequel) in zip(axes.T, sequels.items(), strict=True):
        ys = extreme + np.where(ROWS > EXTREME, sequel, 0)
        own, level = draw_column(column, title, model, ys, run(model, ys))[EXTREME]
        print(f"  at row {EXTREME}: observation weight {own:.2f}, level weight {level:.2f}")
        column[0].set_xlim(170, 202)
    return figure


def chart_figure(ys, result):
    figure, axes = plt.subplots(3, 2, figsize=(13, 8), sharex=True)
    sources = {
        "raw data": (ys, sj.charts.baseline(ys[:50])),
        "residuals of LearningSMC": (sj.charts.residuals(result, ys), {}),
    }
    print("Alarms: at the outlier; first after the break; others before it")
    for column, (source, (values, settings)) in zip(axes.T, sources.items(), strict=True):
        for axis, name in zip(column, ("shewhart", "cusum", "ewma"), strict=True):
            chart = getattr(sj.charts, name)(values, **settings)
            if name == "cusum":
                lines, limits = [chart.rising, chart.falling], np.outer([-5, 5], np.ones(len(ys)))
            else:
                lines, limits = [chart.statistic], [chart.lower, chart.upper]
            alarms = np.flatnonzero(chart.alarm)
            axis.plot(np.transpose(lines), color="tab:blue")
            axis.plot(np.transpose(limits), "--", color="grey")
            axis.plot(alarms, np.sum(lines, axis=0)[alarms], ".", color="tab:red")
            axis.set_title(f"{name} on {source}")
            others = np.sum((alarms < BREAK) & (alarms != OUTLIER))
            after = alarms[alarms >= BREAK][:1]
            print(f"  {name} on {source}: {OUTLIER in alarms}; {after}; {others}")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    sj.enable_fast_loops()
    jax.config.update("jax_enable_x64", True)

    rng, model = np.random.default_rng(0), sj.LocalLevel() + sj.Noise()
    noise = 20 + 2 * rng.normal(size=ROWS.size)
    ys = noise + 14 * (ROWS == OUTLIER) + 8 * (ROWS >= BREAK)
    result = run(model, ys)
    figures = {
        "level": level_figure(model, ys, result),
        "trend": trend_figure(rng),
        "scenarios": scenario_figure(model, noise),
        "charts": chart_figure(ys, result),
    }
    for name, figure in figures.items():
        figure.tight_layout()
        figure.savefig(out / f"smc_{name}.png", dpi=80)


if __name__ == "__main__":
    main()
