"""An AR(2) signal in unknown noise, with the RBPF: section VI-B of Saha (2015).

Each case is filtered with the paper's noise priors, whose scale matrices are a thousand times the
usual variances, and with those variances themselves, without and with persistence. The oracle is
a Kalman filter that is told each step's true variances.

    python examples/papers/rbpf_autoregression.py --out FOLDER
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
import rbpf_command
from scipy import signal

import ssjax as sj

AR, STEPS, RUNS = (1.51, -0.55), 200, 50
ROWS = np.arange(STEPS)


class Case(NamedTuple):
    title: str
    usual: tuple[float, float]
    """The process and observation variances. An outlier has ten times as much."""
    outlying: Callable
    """From uniform draws to the rows at which each noise is an outlier."""
    both: bool
    """Whether the process noise is unknown too."""


CASES = [
    Case("Sporadic outliers", (1, 10), lambda u: (ROWS < 0, u[1] < 0.05), False),
    Case("Persistent outliers", (1, 10), lambda u: (ROWS < 0, ROWS >= 100), False),
    Case("Both unknown, sporadic", (10, 100), lambda u: (u[0] < 0.2, u[1] < 0.1), True),
    Case("Both unknown, persistent", (10, 100), lambda u: (ROWS < 40, ROWS < 20), True),
]


def model(q, r):
    return sj.LinearGaussian(
        transition=[AR, [1, 0]],
        noise_input=[[1.0], [0.0]],
        transition_cov=q,
        observation=[[1, 0]],
        observation_cov=r,
        initial_cov=np.zeros((2, 2)),
        prior_before_first=True,
    )


def estimates(case, variances, ys, key):
    (q, r), tails = case.usual, sj.noise.StudentT(5)

    def rbpf(q, r, correlation):
        process = tails if case.both else sj.noise.Gaussian()
        method = sj.RBPF(
            50, observation_noise=tails, transition_noise=process, correlation=correlation
        )
        return sj.filter(model(q, r), ys, method=method, key=key, keep="mean").mean[:, 0]

    return {
        "Kalman": sj.filter(model(q, r), ys).mean[:, 0],
        "RBPF, printed priors": rbpf(1000 * q if case.both else q, 1000 * r, 0.0),
        "RBPF": rbpf(q, r, 0.0),
        "RBPF, correlation 0.9": rbpf(q, r, 0.9),
        "Oracle": sj.filter(model(*map(sj.PerStep, variances)), ys).mean[:, 0],
    }


def main():
    figure, axes = plt.subplots(len(CASES), figsize=(10, 10), sharex=True, layout="constrained")
    for case, ax in zip(CASES, axes, strict=True):
        rng, errors = np.random.default_rng(0), {}
        for run in range(RUNS):
            outlying = np.array(case.outlying(rng.random((2, STEPS))))
            variances = np.array(case.usual)[:, None] * np.where(outlying, 10.0, 1.0)
            shocks, noise = rng.normal(0, np.sqrt(variances))
            truth = signal.lfilter([1], [1, -AR[0], -AR[1]], shocks)
            means = estimates(case, variances, truth + noise, jax.random.key(run))
            for name, mean in {"Measurements": truth + noise, **means}.items():
                errors.setdefault(name, []).append(np.mean((np.asarray(mean) - truth) ** 2))
        print(f"{case.title}: RMSE over {RUNS} series")
        for name, squares in errors.items():
            print(f"  {name:24}{np.mean(squares) ** 0.5:6.2f}")
        ax.plot(truth + noise, ".", color="0.6", markersize=3, label="measurements")
        ax.plot(truth, color="black", linewidth=1, label="signal")
        for name in ("RBPF, printed priors", "RBPF, correlation 0.9"):
            ax.plot(means[name], linewidth=1, label=name)
        ax.set_title(case.title, loc="left")
    axes[-1].set_xlabel("step")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


if __name__ == "__main__":
    rbpf_command.run(main, __doc__, "rbpf_autoregression.png")
