"""The default detector on NAB, SMD, SMAP and MSL, beside its peers and two baselines.

    python examples/benchmarks/detection.py DATA_FOLDER [--only nab smd]

Every series is scored causally with the default settings. Labels and names never reach the
detector. It was developed on the even-numbered series of each set, in order of name, so each
measure is given for that half, for the other half, and for all.
"""

import argparse
import warnings

import numpy as np
from datasets import DATASETS, load, nab_peers

import ssjax as sj

HALVES = {"developed on": slice(0, None, 2), "other half": slice(1, None, 2), "all": slice(None)}


def mahalanobis(series):
    """Each row's distance from the training rows, with floors for constant channels."""
    training = series.values[: series.train]
    rows = (series.values - training.mean(0)) / (training.std(0) + 0.01)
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


def events_found(corpus, reports):
    """The share of labelled incidents with an alarm, and of alarms that lie in an incident."""
    labels, alarms = tested(corpus, [report.alert >= 0.5 for report in reports])
    joined = (np.concatenate([np.append(part, False) for part in x]) for x in (labels, alarms))
    found = sj.metrics.event_scores(*joined)
    return f"{found.recall:.2f}, {found.precision:.2f}"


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
    reports = [sj.detect(one.values, times=one.times, train=one.train) for one in corpus]
    alerts = [report.alert for report in reports]
    peers = nab_peers(folder) if name == "nab" else {}
    others = {peer: [scores[series.name] for series in corpus] for peer, scores in peers.items()}
    others["Mahalanobis"] = [mahalanobis(series) for series in corpus]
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
    yield row("event recall, precision", "ssjax", events_found, reports)
    if name == "smd":
        yield row("top channel (chance)", "ssjax", top_channel, reports)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", help="the data, laid out as datasets.py describes")
    parser.add_argument("--only", nargs="+", choices=DATASETS, default=DATASETS)
    arguments = parser.parse_args()
    sj.enable_fast_loops()
    layout = "{:30}{:19}{:>14}{:>14}{:>14}"
    print(layout.format("measure", "detector", *HALVES))
    for name in arguments.only:
        for row in rows(arguments.folder, name):
            print(layout.format(*row), flush=True)


if __name__ == "__main__":
    main()
