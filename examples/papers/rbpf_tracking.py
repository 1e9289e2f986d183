"""A manoeuvring target, RBPF against IMM: section VI-C and table I of Saha (2015).

The paper gives no track. This one flies at 200 m/s: straight for 30 s, through a clockwise half
turn in 20 s, and straight for 30 s. Errors are distances in the plane, in metres. Beside the
printed priors, the RBPF runs with scale matrices that hold what the IMM is told: the mean of its
two process variances, and the sensor's usual variance. It runs again with a correlation of 0.9,
the probability with which the IMM stays in a mode.

    python examples/papers/rbpf_tracking.py --out FOLDER
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import rbpf_command

import ssjax as sj

SPEED, SENSOR, OUTLIER, RUNS = 200.0, 80.0, 300.0, 200
MATCHED = (1**2 + 50**2) / 2
PAPER = {"IMM": (65.33, 164.95), "RBPF, printed priors": (69.71, 191.87)}


def track():
    turned = np.clip(np.arange(80) + 0.5 - 30, 0, 20) * np.pi / 20
    moves = SPEED * np.stack([np.sin(turned), np.cos(turned)], axis=1)
    return np.cumsum(moves, axis=0) - moves[0]


def model(q, r):
    eye = np.eye(2)
    return sj.LinearGaussian(
        transition=np.kron([[1, 1], [0, 1]], eye),
        noise_input=np.kron([[0.5], [1]], eye),
        transition_cov=np.full(2, q),
        observation=np.kron([[1, 0]], eye),
        observation_cov=np.full(2, r),
        initial_cov=np.diag([SENSOR, SENSOR, SPEED, SPEED]) ** 2,
    )


def filters(outliers):
    imm, usual = sj.IMM(transition_scales=[1, 50], switching=0.9), SENSOR**2
    noises = {
        "transition_noise": sj.noise.Laplace(),
        "observation_noise": sj.noise.StudentT(4) if outliers else sj.noise.Gaussian(),
    }
    rbpf = sj.RBPF(50, **noises, correlation=0.05)
    yield "Kalman, process scale 1", model(1.0, usual), sj.Kalman()
    yield "Kalman, process scale 50", model(50.0**2, usual), sj.Kalman()
    yield "IMM", model(1.0, usual), imm
    if outliers:
        yield "IMM, told the true variance", model(1.0, 0.8 * usual + 0.2 * OUTLIER**2), imm
    yield "RBPF, printed priors", model(1e8, 1e8) if outliers else model(1e6, usual), rbpf
    yield "RBPF", model(MATCHED, usual), rbpf
    yield "RBPF, correlation 0.9", model(MATCHED, usual), sj.RBPF(50, **noises, correlation=0.9)


def main():
    truth, rng = track(), np.random.default_rng(0)
    figure, axes = plt.subplots(1, 2, figsize=(9, 7.5), sharey=True, layout="constrained")
    for outliers, ax in zip((False, True), axes, strict=True):
        wild = rng.random((RUNS, len(truth), 1)) < 0.2 * outliers
        ys = truth + np.where(wild, OUTLIER, SENSOR) * rng.normal(size=(RUNS, *truth.shape))
        title = "With outliers" if outliers else "Gaussian measurements"
        print(f"{title + f', {RUNS} runs':34}mean RMSE   mean largest error")
        ax.plot(*ys[0].T, ".", color="0.6", label="measurements")
        ax.plot(*truth.T, color="black", linewidth=1, label="track")
        for name, system, method in filters(outliers):
            results = [
                sj.filter(system, y, method=method, key=jax.random.key(run), keep="mean").mean
                for run, y in enumerate(ys)
            ]
            positions = np.array(results)[..., :2]
            distances = np.linalg.norm(positions - truth, axis=2)
            rmse, largest = np.sqrt(np.mean(distances**2, axis=1)), distances.max(axis=1)
            paper = f"   paper: {PAPER[name]}" if name in PAPER and not outliers else ""
            print(f"  {name:32}{rmse.mean():9.1f}{largest.mean():21.1f}{paper}")
            if name in ("IMM", "RBPF"):
                ax.plot(*positions[0].T, linewidth=1, label=name)
        ax.set(title=title, xlabel="east (m)", xlim=(-1000, 3500), aspect="equal")
    axes[0].set_ylabel("north (m)")
    axes[0].legend(loc="lower center")
    return figure


if __name__ == "__main__":
    rbpf_command.run(main, __doc__, "rbpf_tracking.png")
