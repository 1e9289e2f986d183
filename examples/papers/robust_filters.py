"""Tables 1 to 3 of Spangl, "Robust Filtering for Linear State-space Models with Non-propagating
Outliers Following a Mixture of Gaussian Distributions", beside the printed figures.

Each entry is the median, over simulated runs, of a run's median distance between the true and the
filtered state. The paper does not give the lengths of examples 4.1 and 4.2; here they are 100 and
50 steps.

    python examples/papers/robust_filters.py [--runs 2000] [--out FOLDER]
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import ssjax as sj

CONTAMINATIONS = (0.0, 0.05, 0.10, 0.15, 0.20)
TUNINGS = ((2.5, 2.5, 5.0), (2.6, 2.6, 3.6), (3.0, 3.0, 7.0))


class Example(NamedTuple):
    name: str
    model: sj.LinearGaussian
    length: int
    outlier_mean: tuple[float, float]
    outlier_variance: float
    clip: float
    printed: list[list[float] | None]
    """One row for each of `methods`; None where the paper has none."""


def known_start(transition, transition_cov, observation, observation_cov, start):
    return sj.LinearGaussian(
        transition=transition,
        transition_cov=transition_cov,
        observation=observation,
        observation_cov=observation_cov,
        initial_mean=start,
        initial_cov=np.zeros(len(start)),
        prior_before_first=True,
    )


def examples():
    model = known_start(
        [[0.5, 0.3], [0.6, 0.5]],
        [[3, 2], [2, 3]],
        [[1, -1], [0, 1]],
        [[2, -0.2], [-0.2, 0.5]],
        [0, 0],
    )
    printed = [
        [0.97, 1.01, 1.08, 1.16, 1.23],
        [1.00, 1.04, 1.09, 1.16, 1.22],
        [0.98, 1.00, 1.03, 1.07, 1.11],
        [0.98, 1.00, 1.04, 1.07, 1.11],
        [0.97, 0.99, 1.03, 1.07, 1.11],
        [0.98, 1.00, 1.03, 1.07, 1.11],
        [0.98, 1.00, 1.04, 1.08, 1.12],
        [0.97, 0.99, 1.03, 1.07, 1.11],
    ]
    yield Example("4.1", model, 100, (0, 0), 100, 3.7, printed)

    model = known_start([[1, 1], [0, 0]], [0, 9], [[0.3, 1], [-0.3, 1]], [9, 9], [20, 0])
    printed = [
        [2.80, 3.76, 5.42, 8.97, 13.60],
        [3.21, 3.42, 3.58, 3.90, 4.30],
        [2.82, 2.95, 2.97, 3.06, 3.16],
        [2.82, 2.97, 3.02, 3.08, 3.19],
        [2.79, 2.95, 2.94, 3.05, 3.19],
        [2.81, 2.96, 2.97, 3.06, 3.15],
        [2.82, 2.97, 3.01, 3.09, 3.17],
        [2.78, 2.93, 2.96, 3.05, 3.17],
    ]
    yield Example("4.2", model, 50, (25, 30), 0.9, 2.4, printed)

    motion, kick = [[1, 1, 0.5], [0, 1, 1], [0, 0, 1]], 0.2 * np.array([0.5, 1, 1])
    both = [np.kron(np.eye(2), axis) for axis in (motion, np.outer(kick, kick), [[1, 0, 0]])]
    printed = [
        [2.81, 3.03, 3.22, 3.44, 3.59],
        [3.14, 3.31, 3.58, 3.78, 4.15],
        *[None] * 3,
        [2.86, 2.98, 3.03, 3.18, 3.33],
        [2.87, 2.99, 3.10, 3.20, 3.35],
        [2.82, 2.98, 3.03, 3.20, 3.36],
    ]
    yield Example("4.3", known_start(*both, [9, 9], np.zeros(6)), 35, (0, 0), 100, 3.7, printed)


def methods(example):
    yield "Kalman", sj.Kalman()
    yield f"rLS {example.clip}", sj.RLS(clip=example.clip)
    for kind in (sj.ACM, sj.ACM2):
        for tuning in TUNINGS:
            yield f"{kind.__name__} {tuning}", kind(psi=sj.psi.Hampel(*tuning))


def simulate(example, runs, rng):
    """True states, and for each contamination the observations in which outliers replace noise."""
    model, keys = example.model, jax.random.split(jax.random.key(0), runs)
    states, clean = jax.vmap(lambda key: sj.simulate(model, example.length, key=key))(keys)
    noise = rng.normal(example.outlier_mean, example.outlier_variance**0.5, clean.shape)
    outliers = np.asarray(states) @ np.asarray(model.observation).T + noise
    chance = rng.random((runs, example.length, 1))
    return np.asarray(states), [np.where(chance < g, outliers, clean) for g in CONTAMINATIONS]


@jax.jit
def filtered_means(model, method, series):
    return jax.lax.map(lambda ys: sj.filter(model, ys, method=method, keep="mean").mean, series)


def median_error(example, method, states, series):
    means = np.asarray(filtered_means(example.model, method, series))
    return np.median(np.median(np.linalg.norm(means - states, axis=2), axis=1))


def table(example, runs, rng):
    """Print one table, and return its rows by name."""
    states, datasets = simulate(example, runs, rng)
    print(f"\nExample {example.name}: ssjax (paper)")
    print(" " * 22 + "".join(f"{g:>15.0%}" for g in CONTAMINATIONS) + "   worst gap")
    rows = {}
    for (name, method), printed in zip(methods(example), example.printed, strict=True):
        found = rows[name] = [median_error(example, method, states, ys) for ys in datasets]
        if printed is None:
            print(f"{name:22}" + "".join(f"{x:7.2f} (  -  )" for x in found))
            continue
        cells = "".join(f"{x:7.2f} ({y:5.2f})" for x, y in zip(found, printed, strict=True))
        print(f"{name:22}{cells}{np.abs(np.divide(found, printed) - 1).max():12.1%}")
    one_step, lasting = (sj.RLS.calibrated(example.model, 0.1, horizon=h).clip for h in (1, 200))
    print(
        f"Clip for a 10% loss: {one_step:.2f} over one step, {lasting:.2f} in the long run "
        f"(paper {example.clip})"
    )
    return rows


def plot(results, folder):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
    percents = 100 * np.array(CONTAMINATIONS)
    for axis, (example, rows) in zip(axes, results, strict=True):
        for row in (0, 1, 5):
            name, found = list(rows.items())[row]
            (line,) = axis.plot(percents, found, label=name)
            axis.plot(percents, example.printed[row], "o", color=line.get_color())
        axis.set(title=f"Example {example.name}", xlabel="Outliers (%)", xticks=percents)
        axis.legend()
    axes[0].set_ylabel("Median error (lines: ssjax, dots: paper)")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "robust_filters.png", dpi=120)


def main():
    parser = argparse.ArgumentParser(description="Reproduce Spangl's tables 1 to 3.")
    parser.add_argument("--runs", type=int, default=2000, help="simulated series for each entry")
    parser.add_argument("--out", type=Path, help="a folder for the plot")
    arguments = parser.parse_args()
    sj.enable_fast_loops()
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    results = [(example, table(example, arguments.runs, rng)) for example in examples()]
    if arguments.out:
        plot(results, arguments.out)


if __name__ == "__main__":
    main()
