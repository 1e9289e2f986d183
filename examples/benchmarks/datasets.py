"""Loaders for eight public anomaly benchmarks. The data are not part of ssjax.

    nab/data/GROUP/NAME.csv, nab/labels/combined_windows.json    numenta/NAB (MIT)
    nab/peer_scores/DETECTOR.npz                                 NAB's published scores, by series
    smd/NAME.npz, smd/interpretation_label/NAME.txt              OmniAnomaly, Su et al. 2019 (MIT)
    smap/NAME.npz, msl/NAME.npz                                  Hundman et al. 2018
    cloud/NAME.npz                                               microsoft/cloud-monitoring-dataset
    batadal/NAME.npz                                             Taormina et al. 2018 (CC BY 4.0)
    tennessee/NAME.npz                                           Chiang, Russell and Braatz 2001
    ucr/NAME.npz                                                 Wu and Keogh 2021

Each `NAME.npz` holds `train` (T, D), `test` (T, D) and `label` for the test rows, and may hold
`times` for all the rows.
"""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

DATASETS = ("nab", "smd", "smap", "msl", "cloud", "batadal", "tennessee", "ucr")


class Labelled(NamedTuple):
    """One series: its training rows, then its test rows."""

    name: str
    values: np.ndarray
    """(T, D), in float64."""
    times: np.ndarray | None
    train: int
    """How many of the first rows are for training; in NAB, the unscored rows."""
    labels: np.ndarray
    """(T,), true on anomalous rows."""
    causes: tuple[tuple[int, int, frozenset[int]], ...] = ()
    """For SMD: each anomaly's first row, the row after its last, and its channels from 0."""


def load(folder, dataset):
    """Every series of one of `DATASETS`, in order of name."""
    root = Path(folder) / dataset
    if dataset not in DATASETS or not root.is_dir():
        raise SystemExit(f"Expected the folder {root}, named after one of {DATASETS}.")
    if dataset == "nab":
        windows = json.loads((root / "labels" / "combined_windows.json").read_text())
        return [_nab_series(root, name, windows[name]) for name in sorted(windows)]
    return [_split_series(path) for path in sorted(root.glob("*.npz"))]


def nab_peers(folder):
    """Published scores for NAB, as {detector: {series name: scores}}."""
    paths = sorted((Path(folder) / "nab" / "peer_scores").glob("*.npz"))
    return {path.stem: dict(np.load(path)) for path in paths}


def _nab_series(root, name, windows):
    table = pd.read_csv(root / "data" / name, parse_dates=["timestamp"])
    times = table["timestamp"].to_numpy()
    labels = np.zeros(len(table), bool)
    for window in windows:
        # By row, as NAB does: timestamps repeat, and one file steps backwards.
        first, last = (np.flatnonzero(times == np.datetime64(end))[0] for end in window)
        labels[first : last + 1] = True
    train = min(int(0.15 * len(table)), 750)
    return Labelled(name, table[["value"]].to_numpy(float), times, train, labels)


def _split_series(path):
    arrays = np.load(path)
    train = len(arrays["train"])
    values = np.concatenate([arrays["train"], arrays["test"]]).astype(float)
    labels = np.concatenate([np.zeros(train, bool), arrays["label"].astype(bool)])
    causes, notes = [], path.parent / "interpretation_label" / f"{path.stem}.txt"
    for line in notes.read_text().split() if notes.exists() else ():
        rows, channels = line.split(":")
        start, stop = (train + int(row) for row in rows.split("-"))
        causes.append((start, stop, frozenset(int(c) - 1 for c in channels.split(","))))
    times = arrays.get("times")
    return Labelled(path.stem, values, times, train, labels, tuple(causes))
