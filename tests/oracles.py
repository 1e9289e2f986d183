"""Independent answers, in NumPy, and the small models that many tests share."""

from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import block_diag

import ssjax as sj

ROOT = Path(__file__).parent.parent
NILE_YEARS, NILE = np.loadtxt(ROOT / "examples/data/nile.csv", delimiter=",", skiprows=1).T


def unit_level(**changes):
    """A local level with every matrix equal to 1 and a N(0, 1) prior at the first observation."""
    names = ("transition", "transition_cov", "observation", "observation_cov", "initial_cov")
    return sj.LinearGaussian(**(dict.fromkeys(names, 1.0) | changes))


def random_cov(rng, size, rank=None):
    factor = rng.normal(size=(size, size + 2 if rank is None else rank))
    return factor @ factor.T / size


def random_matrices(rng, n, p, length, *, noise_rank=None):
    """Keyword arguments for a `LinearGaussian` in which everything varies by step."""

    def varying(draw):
        return np.stack([draw() for _ in range(length)])

    return {
        "transition": varying(lambda: 0.95 * np.linalg.qr(rng.normal(size=(n, n)))[0]),
        "transition_cov": varying(lambda: random_cov(rng, n, noise_rank)),
        "transition_offset": rng.normal(size=(length, n)),
        "observation": rng.normal(size=(length, p, n)),
        "observation_cov": varying(lambda: random_cov(rng, p)),
        "observation_offset": rng.normal(size=(length, p)),
        "initial_mean": rng.normal(size=n),
        "initial_cov": random_cov(rng, n, noise_rank),
    }


def model_of(matrices, **options):
    wrapped = {k: v if k.startswith("initial") else sj.PerStep(v) for k, v in matrices.items()}
    return sj.LinearGaussian(**wrapped, **options)


class Dense(NamedTuple):
    mean: np.ndarray
    cov: np.ndarray
    joint_cov: np.ndarray
    log_likelihood: float


def dense_posterior(matrices, ys, diffuse=None):
    """Condition the joint Gaussian of all states and observations; diffuse states by GLS.

    With diffuse states the log-likelihood is the limit with its infinite term removed.
    """
    length, n = len(ys), len(matrices["initial_mean"])
    diffuse = np.zeros(n, bool) if diffuse is None else np.asarray(diffuse)
    response = np.zeros((length, n, length, n))
    mean = [matrices["initial_mean"]]
    for t in range(length):
        if t:
            response[t] = np.tensordot(matrices["transition"][t], response[t - 1], 1)
            mean.append(matrices["transition"][t] @ mean[-1] + matrices["transition_offset"][t])
        response[t, :, t] = np.eye(n)
    response, mean = response.reshape(length * n, -1), np.concatenate(mean)
    first = matrices["initial_cov"] * np.outer(~diffuse, ~diffuse)
    cov = response @ block_diag(first, *matrices["transition_cov"][1:length]) @ response.T
    seen = ~np.isnan(ys).ravel()
    design = block_diag(*matrices["observation"][:length])[seen]
    noise = block_diag(*matrices["observation_cov"][:length])[np.ix_(seen, seen)]
    error = (ys - matrices["observation_offset"][:length]).ravel()[seen] - design @ mean
    total = design @ cov @ design.T + noise
    gain = np.linalg.solve(total, design @ cov).T
    effect = response[:, :n][:, diffuse]
    regressors = design @ effect
    information = regressors.T @ np.linalg.solve(total, regressors)
    estimate = np.linalg.solve(information, regressors.T @ np.linalg.solve(total, error))
    error = error - regressors @ estimate
    left = effect - gain @ regressors
    mean = mean + effect @ estimate + gain @ error
    cov = cov - gain @ design @ cov + left @ np.linalg.solve(information, left.T)
    log_likelihood = -0.5 * (
        (seen.sum() - diffuse.sum()) * np.log(2 * np.pi)
        + np.linalg.slogdet(total)[1]
        + np.linalg.slogdet(information)[1]
        + error @ np.linalg.solve(total, error)
    )
    blocks = np.einsum("titj->tij", cov.reshape(length, n, length, n))
    return Dense(mean.reshape(length, n), blocks, cov, log_likelihood)


def directional_derivatives(function, tree, rng, width=1e-6):
    """The derivative along a random relative change of `tree`, by `jax.grad` and by differences."""
    direction = jax.tree.map(lambda x: np.asarray(x) * rng.normal(size=np.shape(x)), tree)

    def along(step):
        return function(jax.tree.map(lambda x, d: x + step * d, tree, direction))

    evaluate = jax.jit(jax.value_and_grad(along))
    return evaluate(0.0)[1], (evaluate(width)[0] - evaluate(-width)[0]) / (2 * width)


_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, duration, **_: _compilations.append(event) if "jaxpr_to_mlir" in event else None
)


def compilations():
    """How many programs this process has lowered so far."""
    return len(_compilations)


def by_both_smoothers(model, ys):
    """From plain Python `smooth` tries its provisional loops, and under `jit` the general ones."""
    return sj.smooth(model, ys), _jitted_smooth(model, ys)


_jitted_smooth = jax.jit(sj.smooth)
