"""Tables 1 and 2 of Bock et al. (2022), with the paper's settings, beside random scores.

F1 is the paper's: point-adjusted, at the best single threshold for a whole data set. Random scores
do well on it, so plain average precision (AP), averaged over series, stands next to it. The
folder's layout is in `examples/benchmarks/datasets.py`.

    python examples/papers/gpfa_tables.py DATA_FOLDER
"""

import argparse
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import ssjax as sj
from ssjax import kernels

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))
from datasets import DATASETS, load

LENGTHSCALES, EPOCHS, LOG_DENSITY = (130.0, 200.0, 50.0, 10.0), 20, np.log(1e-12)
PRINTED = {
    "smd": {"plain": 66.93, "robust": 73.15},
    "msl": {"plain": 66.05, "robust": 73.94},
    "smap": {"plain": 66.54, "robust": 71.20},
    "nab": {"plain": 90.18, "robust": 87.61},
}


def standardized(series):
    """In units of the training rows. A channel that is constant there keeps its own unit."""
    train = series.values[: series.train]
    moves = np.ptp(train, axis=0) > 0
    return (series.values - train.mean(axis=0)) / np.where(moves, train.std(axis=0), 1)


def padded(ys, rows):
    """Series of one shape share one compiled program, and rows of NaN change nothing."""
    return np.pad(ys, ((0, rows - len(ys)), (0, 0)), constant_values=np.nan)


def train_gp(ys):
    """The kernel of the paper's appendix, from unit starting values."""
    kernel = kernels.Brownian() + kernels.Matern32() * kernels.Cosine(2 * np.pi)
    return sj.fit(sj.GP(kernel) + sj.Noise(), ys, max_steps=EPOCHS, standard_errors=False).model


def train_gpfa(ys, orthogonal):
    fixed = [kernels.Matern32(sj.Fixed(scale), sj.Fixed(1.0)) for scale in LENGTHSCALES]
    start = sj.GPFA.from_data(fixed, ys, orthogonal=orthogonal, robust=False)
    return sj.em(start, ys, max_steps=EPOCHS).model


def score_all(corpus, train):
    """The test rows' scores under each method, for each series."""
    longest_train = max(series.train for series in corpus)
    longest = max(len(series.values) for series in corpus)
    methods = {"plain": sj.Kalman(), "robust": sj.Gate(log_density=LOG_DENSITY)}
    scores = {name: [] for name in methods}
    for series in corpus:
        ys = standardized(series)
        model = train(padded(ys[: series.train], longest_train))
        for name, method in methods.items():
            result = sj.filter(model, padded(ys, longest), method=method, keep="log_density")
            scores[name].append(-np.asarray(result.log_density)[series.train : len(ys)])
    return scores


def measures(labels, scores):
    """Adjusted F1 at one threshold, its mean at a threshold for each series, and mean AP."""
    pairs = [pair for pair in zip(labels, scores, strict=True) if pair[0].any()]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        pooled = sj.metrics.point_adjusted_f1(labels, scores)
        apart = np.mean([sj.metrics.point_adjusted_f1(*pair) for pair in pairs])
    return 100 * pooled, 100 * apart, np.mean([sj.metrics.average_precision(*p) for p in pairs])


def report(folder, dataset, orthogonal):
    corpus = load(folder, dataset)
    if dataset == "nab":
        kept = (series for series in corpus if "artificialNoAnomaly" not in series.name)
        corpus = [series._replace(train=len(series.values) // 5) for series in kept]
    scores = score_all(
        corpus, train_gp if dataset == "nab" else lambda y: train_gpfa(y, orthogonal)
    )
    labels, rng = [series.labels[series.train :] for series in corpus], np.random.default_rng(0)
    skipped = np.mean(np.concatenate(scores["robust"]) > -LOG_DENSITY)
    scores["random"] = [rng.random(len(rows)) for rows in labels]
    note = " of the paper's 28" if dataset == "smd" else ""
    print(
        f"\n{dataset.upper()}, {len(corpus)} series{note}; the gate skips {skipped:.1%} of the rows"
    )
    print(f"  {'':8}{'printed':>8}{'F1':>8}{'F1, own thresholds':>20}{'AP':>8}")
    for name, found in scores.items():
        pooled, apart, precision = measures(labels, found)
        printed = PRINTED[dataset].get(name, "")
        print(f"  {name:8}{printed:>8}{pooled:8.1f}{apart:20.1f}{precision:8.3f}", flush=True)
    pairs = zip(scores["plain"], scores["robust"], strict=True)
    alike = np.median([pd.DataFrame(np.transpose(pair)).corr("spearman")[0][1] for pair in pairs])
    print(f"  Median rank correlation of plain and robust scores: {alike:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=DATASETS, default=list(PRINTED))
    parser.add_argument("--unconstrained", action="store_true", help="free loading, diagonal noise")
    arguments = parser.parse_args()
    sj.enable_fast_loops()
    jax.config.update("jax_enable_x64", True)
    for dataset in arguments.only:
        report(arguments.folder, dataset, not arguments.unconstrained)


if __name__ == "__main__":
    main()
