"""Densities and a filter for heavy-tailed noise by brute force, with NumPy and SciPy alone."""

from typing import NamedTuple

import numpy as np
from scipy import stats


def mixture_density(mixing, skew=0.0, location=0.0):
    """The density of `location + skew v + sqrt(v) N(0, 1)`, where v has the SciPy law `mixing`."""
    low, high = np.log([mixing.ppf(1e-12), 1e4 * mixing.isf(1e-9)])
    nodes, weights = np.polynomial.legendre.leggauss(300)
    v = np.exp(low + (high - low) * (nodes + 1) / 2)
    weights = weights * (high - low) / 2 * v * mixing.pdf(v)
    return lambda x: stats.norm.pdf(np.asarray(x)[..., None], location + skew * v, v**0.5) @ weights


class Grid(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray
    log_likelihood: float
    smoothed_mean: np.ndarray
    smoothed_variance: np.ndarray
    smoothed_regimes: np.ndarray


def grid_filter(
    ys,
    noises,
    shocks=(stats.norm.pdf,),
    switching=((1.0,),),
    start=(1.0,),
    reach=16,
    likelihood=None,
):
    """A local level with a N(0, 1) prior, on a grid.

    For each regime of a Markov chain, `noises` holds the density of the observation noise and
    `shocks` that of the level's step into the row. Or `likelihood(y, level)` replaces `noises`.
    """
    x, width = np.linspace(-reach, reach, 401, retstep=True)
    lags = np.subtract.outer(np.arange(x.size), np.arange(x.size))
    steps = width * np.arange(1 - x.size, x.size)
    moves = np.stack([shock(steps)[lags + x.size - 1] * width for shock in shocks])
    switching = np.asarray(switching)
    densities = [likelihood] if likelihood else [lambda y, x, f=f: f(y - x) for f in noises]
    seen = [1.0 if np.isnan(y) else np.stack([f(y, x) for f in densities], axis=1) for y in ys]
    mass, filtered, total = np.outer(stats.norm.pdf(x) * width, start), [], 0.0
    for likelihood in seen:
        mass = mass * likelihood
        total += np.log(mass.sum())
        filtered.append(mass / mass.sum())
        mass = np.einsum("kij,jk->ik", moves, filtered[-1] @ switching)
    later, smoothed = np.ones_like(mass), []
    for mass, likelihood in zip(filtered[::-1], seen[::-1], strict=True):
        smoothed.insert(0, mass * later / np.sum(mass * later))
        later = np.einsum("kij,ik->jk", moves, later * likelihood) @ switching.T

    def moments(masses):
        masses = np.sum(masses, axis=2)
        return masses @ x, masses @ x**2 - (masses @ x) ** 2

    return Grid(*moments(filtered), total, *moments(smoothed), np.sum(smoothed, axis=1))
