"""Figures 1 (explanations) and 2 (robustness) of Bock et al. (2022).

The paper gives neither the sizes of the anomalies nor, for figure 1, the number of channels.

    python examples/papers/gpfa_figures.py --out FOLDER
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import ssjax as sj
from ssjax import kernels

DAY, WEEK, CHANNELS, TRAIN, TEST = 24, 168, 16, 1008, 840
PARTS = ("Matern latent", "daily latent", "weekly latent", "projection error")
# Each anomaly's rows in the test data, and the index in PARTS of its cause.
ANOMALIES = {
    "larger daily cycle": (slice(150, 200), 1),
    "damped weekly cycle": (slice(390, 470), 2),
    "offset in 7 sensors": (slice(650, 700), -1),
}


def factor_data(seed):
    """The true latents and the observations: clean for training, then with three anomalies."""
    rng, t = np.random.default_rng(seed), np.arange(TRAIN + TEST)
    smooth = sj.simulate(sj.GP(kernels.Matern32(30.0)), len(t), key=jax.random.key(seed))
    cycles = [1.5 * np.cos(2 * np.pi * (t / period + rng.random())) for period in (DAY, WEEK)]
    latents = np.column_stack([smooth.observations, *cycles])
    (daily, _), (weekly, _), (sensors, _) = ANOMALIES.values()
    latents[TRAIN:][daily, 1] *= 2
    latents[TRAIN:][weekly, 2] *= 0.2
    loading = np.linalg.qr(rng.normal(size=(CHANNELS, 3)))[0]
    ys = latents @ loading.T + rng.normal(size=CHANNELS) + rng.normal(0, 0.1, (len(t), CHANNELS))
    ys[TRAIN:][sensors, :7] += 0.5
    return latents[TRAIN:], ys[:TRAIN], ys[TRAIN:]


def blame(found):
    """For each anomaly, the share of its alarms that each part gets. An alarm beats clean rows."""
    alarm = np.asarray(found.score > np.max(found.score[:150]))
    sources = [np.asarray(found.source)[rows][alarm[rows]] % 4 for rows, _ in ANOMALIES.values()]
    return np.array([np.bincount(s, minlength=4) / max(len(s), 1) for s in sources])


def figure_1(out, seeds):
    guess = [kernels.Matern32(10.0), kernels.Cosine(DAY), kernels.Cosine(WEEK)]
    shares = {"robust": [], "plain": []}
    for seed in range(seeds):
        latents, train, test = factor_data(seed)
        model = sj.em(sj.GPFA.from_data(guess, train), train, max_steps=30).model
        state = sj.filter(model, train, keep=()).state
        for name, method in ("robust", sj.Gate()), ("plain", sj.Kalman()):
            found = sj.explain(model, test, method=method, state=state)
            shares[name].append(blame(found))
            if seed == 0 and name == "robust":
                draw_explanation(latents, test, found).savefig(out / "gpfa_figure_1.png")
    print(f"Figure 1, {seeds} data sets: alarms put down to the true cause; data sets won by it")
    for i, (anomaly, (_, cause)) in enumerate(ANOMALIES.items()):
        print(f"  {anomaly:20} -> {PARTS[cause]:17}", end="")
        for name, found in shares.items():
            rows = np.array(found)[:, i]
            won = np.sum(rows[:, cause] > 0.5)
            print(f"  {name} {rows[:, cause].mean():4.0%} {won:2}/{seeds}", end="")
        print()


def draw_explanation(latents, ys, found):
    figure, axes = plt.subplots(2, 2, figsize=(12, 6), sharex=True, layout="constrained")
    panels = {
        "Generating latents": latents,
        "Negative log-likelihood of each projected latent": found.latent_scores,
        "Observed channels": ys,
        "Projection error": found.projection_error,
    }
    for ax, (title, values) in zip(axes.flat, panels.items(), strict=True):
        ax.plot(values, linewidth=0.8)
        ax.set_title(title)
        for rows, _ in ANOMALIES.values():
            ax.axvspan(rows.start, rows.stop, color="0.9")
    axes[0, 1].legend(PARTS[:3])
    figure.supxlabel("row of the test data")
    return figure


def figure_2(out):
    t = np.arange(300)
    clean = np.cos(0.04 * t + 0.33 * np.pi) * np.sin(0.2 * t) + 5 * t / 300
    ys = clean + np.random.default_rng(0).normal(0, 0.15, t.size)
    ys[98:108] += 4
    ys[150] -= 4
    ys[200:] += 4
    kernel = kernels.Brownian(0.01) + kernels.Matern32(50.0) * kernels.Cosine(30.0, sj.Fixed(1.0))
    model = sj.fit(sj.GP(kernel) + sj.Noise(0.3), ys[:60], standard_errors=False).model

    figure, axes = plt.subplots(2, 2, figsize=(12, 6), sharex=True, sharey="row")
    methods = {"ssGP": sj.Kalman(), "r-ssGP": sj.Gate(log_density=np.log(1e-12))}
    print("Figure 2: forecast error in rows 98 to 117, and the last alarm after the shift at 200")
    for (top, bottom), (name, method) in zip(axes.T, methods.items(), strict=True):
        result = sj.filter(model, ys, method=method)
        mean, reach = result.expected[:, 0], 2 * np.sqrt(result.expected_cov[:, 0, 0])
        alarms = np.flatnonzero(result.log_density < np.log(1e-12))
        error = np.sqrt(np.mean((mean - clean)[98:118] ** 2))
        print(f"  {name:7} RMSE {error:.2f}, row {alarms.max()}")
        top.plot(t, ys, ".", color="0.3", markersize=3, label="data")
        top.plot(t[60:], mean[60:], color="tab:orange", label="forecast, 2 sd")
        top.fill_between(t, mean - reach, mean + reach, t >= 60, color="tab:orange", alpha=0.3)
        top.plot(alarms, ys[alarms], "x", color="tab:red", label="density below 1e-12")
        top.set_title(name)
        bottom.plot(t[60:], -result.log_density[60:], color="tab:green")
        bottom.set(xlabel="t", yscale="symlog")
    axes[0, 0].legend()
    axes[1, 0].set_ylabel("negative log-likelihood")
    figure.tight_layout()
    figure.savefig(out / "gpfa_figure_2.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, required=True, help="folder for the plots")
    parser.add_argument("--seeds", type=int, default=10, help="data sets for figure 1")
    arguments = parser.parse_args()
    sj.enable_fast_loops()
    jax.config.update("jax_enable_x64", True)
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure_1(arguments.out, arguments.seeds)
    figure_2(arguments.out)


if __name__ == "__main__":
    main()
