"""The default detector on eight public benchmarks, beside its peers and some baselines.

    python examples/benchmarks/detection.py DATA_FOLDER [--only nab cloud]

Every series is scored causally with the default settings; those of `ucr` with `lookahead=True`.
Labels and names never reach the detector. It was developed on the even-numbered series of each
set, in order of name, so each measure is given for that half, for the other half, and for all.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from datasets import DATASETS, load, nab_peers

import ssjax as sj

HALVES = {"developed on": slice(0, None, 2), "other half": slice(1, None, 2), "all": slice(None)}
ALARM_MARGIN = 5


def mahalanobis(series):
    """Each row's distance from the training rows, which for one channel is its z-score.

    Gaps are filled forward, and there are floors for constant channels.
    """
    values = pd.DataFrame(series.values).ffill().bfill().to_numpy()
    training = values[: series.train]
    rows = (values - training.mean(0)) / (training.std(0) + 0.01)
    cov = np.atleast_2d(np.cov(rows[: series.train].T)) + 0.02 * np.eye(rows.shape[1])
    return np.sum(rows * np.linalg.solve(cov, rows.T).T, axis=1)


def tested(corpus, scores):
    """The labels and the scores of the rows after training."""
    labels = [series.labels[series.train :] for series in corpus]
    return labels, [score[series.train :] for series, score in zip(corpus, scores, strict=True)]


def average_precision(corpus, scores):
    pairs = zip(*tested(corpus, scores), strict=True)
    return (
        f"{np.mean([sj.metrics.average_precision(*pair) for pair in pairs if pair[0].any()]):.3f}"
    )


def nab_score(corpus, alerts, threshold=None):
    labels = [series.labels for series in corpus]
    return f"{sj.metrics.nab_score(labels, alerts, threshold=threshold):.2f}"


def adjusted_f1(corpus, scores):
    with warnings.catch_warnings(action="ignore"):
        return f"{100 * sj.metrics.point_adjusted_f1(*tested(corpus, scores)):.1f}"


def alarm_counts(corpus, reports):
    """Incidents, those with an alarm within a few rows, alarms near none, and the rows tested."""
    totals = np.zeros(4)
    for labels, alarms in zip(*tested(corpus, [one.alert >= 0.5 for one in reports]), strict=True):
        edges = np.flatnonzero(np.diff(labels, prepend=False, append=False)).reshape(-1, 2)
        near = [slice(max(first - ALARM_MARGIN, 0), stop + ALARM_MARGIN) for first, stop in edges]
        false_alarms = alarms.copy()
        for incident in near:
            false_alarms[incident] = False
        caught = sum(alarms[incident].any() for incident in near)
        totals += [len(near), caught, false_alarms.sum(), len(labels)]
    return totals


def incidents_caught(corpus, reports):
    incidents, caught, _, _ = alarm_counts(corpus, reports)
    return f"{caught / incidents:.0%}"


def false_alarm_rate(corpus, reports):
    _, _, false_alarms, tested_rows = alarm_counts(corpus, reports)
    return f"{10_000 * false_alarms / tested_rows:.1f}"


def top_channel(corpus, reports):
    """How often the channel that contributes most to an anomaly is one of its labelled ones."""
    hits, chances = [], []
    for series, report in zip(corpus, reports, strict=True):
        for start, stop, channels in series.causes:
            hits.append(report.contributions[start:stop].sum(0).argmax() in channels)
            chances.append(len(channels) / series.values.shape[1])
    return f"{np.mean(hits):.2f} ({np.mean(chances):.2f})"


def rows(folder, name):
    """The table's rows for one data set: a measure, a detector, and a figure for each half."""
    corpus, random = load(folder, name), np.random.default_rng(0)
    reports = [
        sj.detect(one.values, times=one.times, train=one.train, lookahead=name == "ucr")
        for one in corpus
    ]
    alerts = [report.alert for report in reports]
    peers = nab_peers(folder) if name == "nab" else {}
    others = {peer: [scores[series.name] for series in corpus] for peer, scores in peers.items()}
    others["z-score" if corpus[0].values.shape[1] == 1 else "Mahalanobis"] = [
        mahalanobis(series) for series in corpus
    ]
    others["random"] = [random.random(len(series.labels)) for series in corpus]

    def row(title, detector, measure, outputs):
        figures = [measure(corpus[half], outputs[half]) for half in HALVES.values()]
        return f"{name.upper()} {title}", detector, *figures

    if name == "nab":
        for detector, outputs in {"ssjax": alerts, **others}.items():
            yield row("score", detector, nab_score, outputs)
        yield row("score, threshold 0.5", "ssjax", lambda *x: nab_score(*x, 0.5), alerts)
    for title, measure in (("AP", average_precision), ("adjusted F1", adjusted_f1)):
        for detector, outputs in {"ssjax": [report.score for report in reports], **others}.items():
            yield row(title, detector, measure, outputs)
    yield row("incidents with an alarm", "ssjax", incidents_caught, reports)
    yield row("false alarms in 10,000", "ssjax", false_alarm_rate, reports)
    if name == "smd":
        yield row("top channel (chance)", "ssjax", top_channel, reports)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", help="the data, laid out as datasets.py describes")
    parser.add_argument("--only", nargs="+", choices=DATASETS, default=DATASETS)
    arguments = parser.parse_args()
    sj.enable_fast_loops()
    layout = "{:35}{:19}{:>14}{:>14}{:>14}"
    print(layout.format("measure", "detector", *HALVES))
    for name in arguments.only:
        for row in rows(arguments.folder, name):
            print(layout.format(*row), flush=True)


if __name__ == "__main__":
    main()
