"""Stochastic volatility with the RBPF: section VI-A of Saha (2015).

The log of a squared return is the log-volatility plus log chi-square noise, for which a skew t
stands in: once as the paper prints it, and once refitted to that noise.

    python examples/papers/rbpf_volatility.py --out FOLDER
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import rbpf_command
from scipy import optimize

import ssjax as sj

PERSISTENCE, SHOCK_VARIANCE, STEPS, RUNS = 0.9, 0.1, 1000, 10
ERRORS = np.linspace(-30, 6, 361)


def log_chi_square(e):
    return np.exp((e - np.exp(e)) / 2) / np.sqrt(2 * np.pi)


def model(variance, offset=0.0):
    return sj.LinearGaussian(
        transition=PERSISTENCE,
        transition_cov=SHOCK_VARIANCE,
        observation=1.0,
        observation_cov=variance,
        observation_offset=offset,
        initial_cov=SHOCK_VARIANCE / (1 - PERSISTENCE**2),
    )


def refit():
    """The skew t, and its scale matrix, nearest to the true noise in Kullback-Leibler distance."""

    def build(x):
        scale = jax.numpy.exp(x[1])
        return sj.noise.SkewT(
            jax.numpy.exp(x[0]), skew=x[2] / scale, location=x[3] / scale
        ), scale**2

    @jax.jit
    @jax.value_and_grad
    def cross_entropy(x):
        family, cov = build(x)
        return -(log_chi_square(ERRORS) * family.log_density(ERRORS, cov=cov)).sum()

    # The scale stays at 1 or more: the smaller it is, the more is left to the particles.
    bounds = [(1, 5), (0, 2), (-20, 0), (0, 20)]
    found = optimize.minimize(cross_entropy, [1.8, 0, -2.3, 1.75], jac=True, bounds=bounds)
    return build(found.x)


def simulate(rng):
    h = np.empty(STEPS)
    h[0] = rng.normal(0, np.sqrt(SHOCK_VARIANCE / (1 - PERSISTENCE**2)))
    for t in range(1, STEPS):
        h[t] = PERSISTENCE * h[t - 1] + rng.normal(0, np.sqrt(SHOCK_VARIANCE))
    return h, rng.normal(size=STEPS) * np.exp(h / 2)


def grid_filter(ys):
    """The exact filter's means."""
    h = np.linspace(-5, 5, 201)
    move = np.exp(-((h[:, None] - PERSISTENCE * h) ** 2) / (2 * SHOCK_VARIANCE))
    mass, means = np.exp(-(h**2) * (1 - PERSISTENCE**2) / (2 * SHOCK_VARIANCE)), []
    for y in ys:
        mass = mass * log_chi_square(y - h)
        means.append(mass @ h / mass.sum())
        mass = move @ mass / mass.sum()
    return np.array(means)


def main():
    noises = {
        "as printed": (sj.noise.SkewT(5.8, skew=-2.3, location=1.75), 1.0),
        "refitted": refit(),
    }
    family, cov = noises["refitted"]
    print(
        f"Refitted: df {family.df:.1f}, skew {family.skew:.2f}, location {family.location:.2f}, "
        f"scale matrix {cov:.2f}"
    )
    errors = {}
    for run in range(RUNS):
        h, returns = simulate(np.random.default_rng(run))
        ys, key = np.log(returns**2), jax.random.key(run)
        means = {"Kalman, matched moments": sj.filter(model(np.pi**2 / 2, -1.2704), ys).mean[:, 0]}
        for name, (family, cov) in noises.items():
            method = sj.RBPF(100, observation_noise=family)
            result = sj.filter(model(cov), ys, method=method, key=key, keep="mean")
            means[f"RBPF, {name}"] = result.mean[:, 0]
        means["Exact, on a grid"] = grid_filter(ys)
        for name, mean in means.items():
            errors.setdefault(name, []).append(np.mean((np.asarray(mean) - h) ** 2))
    print(f"RMSE of the log-volatility over {RUNS} series")
    for name, squares in errors.items():
        print(f"  {name:26}{np.mean(squares) ** 0.5:.3f}")

    figure, (top, middle, bottom) = plt.subplots(3, figsize=(9, 8), layout="constrained")
    top.plot(returns, color="0.3", linewidth=0.6)
    top.set(xlabel="step", ylabel="return")
    middle.fill_between(ERRORS, log_chi_square(ERRORS), color="0.85", label="log chi-square")
    bottom.plot(h, color="0.6", linewidth=0.8, label="true")
    for name, (family, cov) in noises.items():
        middle.plot(ERRORS, np.exp(family.log_density(ERRORS, cov=cov)), label=f"skew t, {name}")
        bottom.plot(means[f"RBPF, {name}"], linewidth=0.8, label=f"RBPF, {name}")
    middle.set(xlim=(-15, 5), xlabel="observation noise", ylabel="density")
    bottom.set(xlabel="step", ylabel="log-volatility")
    middle.legend()
    bottom.legend(ncols=3)
    return figure


if __name__ == "__main__":
    rbpf_command.run(main, __doc__, "rbpf_volatility.png")
