"""The Nile at Aswan, online and offline: section 6.1 of Wanjohi (2014).

Draws the levels and the weights of LearningSMC beside the Gibbs sampler's. With `--study`, also
prints how far each setting's final posterior lies from a long Gibbs run, over 10 keys.

    python examples/papers/smc_nile.py --out FOLDER [--study]
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import ssjax as sj

NOISES = ("observation", "transition")
STUDY = {
    "z-score, 250": {"particles": 250},
    "z-score, 2000": {"particles": 2000},
    "bridge, 2000": {"particles": 2000, "proposal": "bridge"},
    "z-score, 2000, from the prior": {"particles": 2000, "start": "prior"},
}


def lowest(years, weights):
    """The years of the lowest level weight and the lowest observation weight."""
    pair = weights.transition_weight, weights.observation_weight
    return tuple(int(years[np.argmin(weight)]) for weight in pair)


def draw(years, flow, online, offline, path):
    smoothed, states = sj.lag_smoothed(online), offline.posterior["state"][..., 0]
    figure, axes = plt.subplots(3, 2, figsize=(12, 8), sharex=True, sharey="row")
    axes[0, 0].plot(years, online.mean, color="tab:orange", linewidth=1, label="as first seen")
    levels = smoothed.mean, states.mean(axis=(0, 1))
    titles = "LearningSMC, lag 5", "Gibbs, whole series"
    for axis, level, title in zip(axes[0], levels, titles, strict=True):
        axis.plot(years, flow, ".", color="grey")
        axis.plot(years, level, label="smoothed")
        axis.set_title(title)
    for (left, right), noise in zip(axes[1:], NOISES, strict=True):
        name = f"{noise}_weight"
        left.fill_between(years, *getattr(smoothed, f"{name}_interval")[:, 0].T, alpha=0.15)
        left.plot(years, getattr(online.info, name), color="tab:orange", linewidth=1)
        left.plot(years, getattr(smoothed, name), color="tab:blue")
        ends = np.quantile(offline.posterior[name][..., 0], [0.025, 0.975], axis=(0, 1))
        right.fill_between(years, *ends, alpha=0.15)
        right.plot(years, getattr(offline, name))
        left.set(ylabel=f"{noise} weight", ylim=(0, 2))
    axes[0, 0].set_ylabel("flow")
    axes[0, 0].legend()
    figure.tight_layout()
    figure.savefig(path, dpi=90)


def study(model, years, flow, offline):
    logs = np.log([offline.posterior[f"{noise}_scale"][..., 0] for noise in NOISES])
    exact, deviation = logs.mean(axis=(1, 2)), logs.std(axis=(1, 2))
    error = logs.mean(axis=2).std(axis=1, ddof=1) / np.sqrt(logs.shape[1])
    print("\nThe mean log scales of the noise and the level, less Gibbs's, +- the spread over keys")
    print(f"Gibbs: {exact} +- {error}; posterior standard deviations {deviation}")
    for name, settings in STUDY.items():
        # Gibbs's unit gives every start the same prior.
        prior = sj.NoisePrior(unit=offline.unit) if "start" in settings else None
        method = sj.LearningSMC(prior=prior, **settings)
        found, hits = [], 0
        for seed in range(10):
            result = sj.filter(model, flow, method=method, key=jax.random.key(seed))
            hits += lowest(years, sj.lag_smoothed(result)) == (1899, 1913)
            last = result.info.parameters
            found.append(np.log([last.observation_scale[-1, 0], last.transition_scale[-1, 0]]))
        bias, spread = np.mean(found, axis=0) - exact, np.std(found, axis=0, ddof=1)
        print(f"{name}: {bias} +- {spread}; 1899 and 1913 for {hits} keys of 10")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[1] / "data")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--study", action="store_true")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    sj.enable_fast_loops()
    jax.config.update("jax_enable_x64", True)
    np.set_printoptions(precision=3, suppress=True)

    years, flow = np.loadtxt(arguments.data / "nile.csv", delimiter=",", skiprows=1).T
    model, key = sj.LocalLevel(1.0) + sj.Noise(1.0), jax.random.key(0)
    online = sj.filter(model, flow, method=sj.LearningSMC(), key=key)
    offline = sj.gibbs(model, flow, key=key, draws=2000, thin=10 if arguments.study else 1)
    for name, weights in [("SMC", sj.lag_smoothed(online)), ("Gibbs", offline)]:
        pair = weights.transition_weight.min(), weights.observation_weight.min()
        print(f"{name}: lowest weights in {lowest(years, weights)}: {np.array(pair)}")
    draw(years, flow, online, offline, arguments.out / "smc_nile.png")
    if arguments.study:
        study(model, years, flow, offline)


if __name__ == "__main__":
    main()
