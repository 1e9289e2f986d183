"""The default detector on everyday backgrounds, under everyday nuisances, with planted events.

    python examples/benchmarks/detection_stress.py [--runs 2] [--seed 1000]

Each background is a process in continuous time, which a nuisance samples or spoils. For each pair
and each mode it prints the false events in 5,000 clean rows, and the share of planted outliers and
level shifts that are found.
"""

import argparse
import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

import ssjax as sj

TRAIN = 700
MODES = {"causal": TRAIN, "offline": None}
BACKGROUNDS = ("trend", "walk", "seasons", "counts", "counter", "multiplicative")
NUISANCES = ("none", "gaps", "irregular", "repeated", "time zone", "rounding", "offset")
EVENT_SDS = 12
FOUND_WITHIN_ROWS = 3


class Case(NamedTuple):
    """An hourly series, and the standard deviation of each row given those before it."""

    series: pd.Series
    sd: np.ndarray


def background(name, hours, clock_hours, random):
    """The values and their noise's size, at these hours since the start and on the local clock."""
    dt = np.diff(hours, prepend=hours[0] - 1)
    noise, ones = random.normal(size=hours.size), np.ones(hours.size)
    daily = np.sin(2 * np.pi * clock_hours / 24)
    if name == "trend":
        return hours + noise, ones
    if name == "walk":
        return np.cumsum(np.sqrt(dt) * noise), np.sqrt(np.maximum(dt, 1))
    if name == "seasons":
        return 6 * daily + 3 * np.sin(2 * np.pi * clock_hours / 168) + noise, ones
    if name == "counts":
        mean = 4 + 3 * daily
        return random.poisson(mean).astype(float), 1 + np.sqrt(mean)
    if name == "counter":
        return np.cumsum(random.poisson(100 * dt)).astype(float), 10 * np.sqrt(np.maximum(dt, 1))
    level = 100 * np.exp(hours / 1000 + 0.3 * daily)
    return level * np.exp(0.03 * noise), 0.04 * level


def make_case(name, nuisance, rows, random):
    """One clean series."""
    dt = np.ones(rows)
    if nuisance == "irregular":
        dt = np.ceil(3600 * random.exponential(size=rows)) / 3600
    elif nuisance == "repeated":
        dt[random.random(rows) < 0.05] = 0
    hours = np.cumsum(dt)
    times = pd.Timestamp("2024-02-10") + pd.to_timedelta(np.round(3600 * hours), unit="s")
    clock_hours = hours
    if nuisance == "time zone":
        times = times.tz_localize("UTC").tz_convert("Europe/Berlin")
        clock_hours = np.asarray((times.tz_localize(None) - pd.Timestamp(0)) / pd.Timedelta("1h"))
    values, sd = background(name, hours, clock_hours, random)
    if nuisance == "gaps":
        values[random.random(rows) < 0.1] = np.nan
        for first in random.integers(0, rows, 3):
            values[first : first + 40] = np.nan
    elif nuisance == "rounding":
        unit = np.round(sd.min())
        values = unit * np.round(values / unit)
    elif nuisance == "offset":
        values += 1e9
    return Case(series=pd.Series(values, times), sd=sd)


def planted(case, kind, row):
    """The series with an event at the first row from `row` that follows an observed one."""
    observed = case.series.notna().to_numpy()
    row += np.flatnonzero(observed[row:] & observed[row - 1 : -1])[0]
    since = np.arange(observed.size) - row
    shape = since == 0 if kind == "outlier" else since >= 0
    return case.series + EVENT_SDS * case.sd[row] * shape, row


def covers(event, row):
    return event.row - FOUND_WITHIN_ROWS <= row <= event.end_row + FOUND_WITHIN_ROWS


def is_found(case, kind, row, train):
    """Whether a planted event is reported near its row."""
    series, row = planted(case, kind, row)
    events = sj.detect(series, train=train).events
    return any(covers(event, row) for event in events)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=2)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--only", nargs="+", choices=BACKGROUNDS, default=BACKGROUNDS)
    options = parser.parse_args()
    sj.enable_fast_loops()
    layout = "{:16}{:9}" + "{:>11}" * len(NUISANCES) + "{:>10}{:>8}"
    print(layout.format("background", "mode", *NUISANCES, "outliers", "shifts"))
    for name, (mode, train) in itertools.product(options.only, MODES.items()):
        false_events, found = [], []
        for column, nuisance in enumerate(NUISANCES):
            counts = []
            for run in range(options.runs):
                random = np.random.default_rng([options.seed, run, column])
                clean = make_case(name, nuisance, 5000 + (train or 0), random)
                counts.append(len(sj.detect(clean.series, train=train).events))
                short = make_case(name, nuisance, 1400, random)
                found.append([is_found(short, k, 1100, train) for k in ("outlier", "level_shift")])
            false_events.append(f"{np.mean(counts):.1f}")
        shares = [f"{share:.2f}" for share in np.mean(found, axis=0)]
        print(layout.format(name, mode, *false_events, *shares), flush=True)


if __name__ == "__main__":
    main()
