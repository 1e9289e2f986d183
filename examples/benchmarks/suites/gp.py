"""Gaussian processes beside tinygp, and GPFA beside dynamax and random cut forests."""

import jax
import jax.numpy as jnp
import numpy as np
from harness import Case, Run
from peers import Matrices, dynamax_filter

import ssjax as sj


def ssjax_matern(parameters, times, ys):
    lengthscale, variance, noise = parameters
    model = sj.GP(sj.kernels.Matern32(lengthscale, variance)) + sj.Noise(noise)
    return sj.log_likelihood(model, ys, times=times)


def tinygp_matern(parameters, times, ys):
    import tinygp

    lengthscale, variance, noise = parameters
    kernel = tinygp.kernels.quasisep.Matern32(lengthscale, jnp.sqrt(variance))
    process = tinygp.GaussianProcess(kernel, times, diag=noise**2, assume_sorted=True)
    return process.log_probability(ys)


def matern_cases(rng, length=50_000):
    times = np.cumsum(rng.exponential(size=length))
    args = np.array([10.0, 1.0, 0.3]), times, np.sin(times / 10) + rng.normal(0, 0.3, length)
    for title, wrap in ("likelihood", lambda f: f), ("gradient", jax.value_and_grad):
        ours = Run("ssjax", wrap(ssjax_matern), args, steps=length)
        theirs = Run("tinygp", wrap(tinygp_matern), args, steps=length, at_most=1.25)
        yield Case(f"Matern 3/2 {title}, 50,000 irregular times", [ours, theirs])


def factor_model(rng, channels, latents, length):
    kernels = [sj.kernels.Matern32(scale) for scale in np.geomspace(10, 200, latents)]
    model = sj.GPFA(kernels, np.linalg.qr(rng.normal(size=(channels, latents)))[0])
    return model, rng.normal(size=(length, channels))


def scores(model, ys, method=sj.Kalman()):
    return sj.filter(model, ys, method=method, keep="log_density").log_density


def forest_scores(ys, trees=40, size=256, shingle=4):
    """The settings of the ssGPFA paper. Each call slides the full trees on by one row."""
    import rrcf

    points = np.lib.stride_tricks.sliding_window_view(ys, shingle, axis=0).reshape(
        -1, ys.shape[1] * shingle
    )
    forest = [rrcf.RCTree(points[:size], random_state=seed) for seed in range(trees)]
    rows = iter(range(size, len(points)))

    def score_next():
        row = next(rows)
        for tree in forest:
            tree.forget_point(row - size)
            tree.insert_point(points[row], index=row)
        return np.mean([tree.codisp(row) for tree in forest])

    return score_next


def factor_cases(rng, length=1000):
    model, ys = factor_model(rng, 38, 4, length)
    ours = Run("ssjax", scores, (model, ys), steps=length, answer=np.sum)
    args = Matrices.of(model), ys
    dense = Run("dynamax", lambda *a: dynamax_filter(*a)[2], args, steps=length, at_least=20)
    forest = Run("rrcf", forest_scores(ys), jit=False, answer=None, at_least=10)
    yield Case("GPFA scores, 38 channels, 4 latents", [ours, dense, forest])

    gate = Run("ssjax, gate", scores, (model, ys, sj.Gate()), steps=length, answer=None)
    explained = Run("ssjax, explain", sj.explain, (model, ys), steps=length, answer=None)
    gappy = np.where(rng.random(ys.shape) < 0.05, np.nan, ys)
    joint = Run("ssjax, 5% missing", scores, (model, gappy), steps=length, answer=None)
    yield Case("GPFA, beside its plain scores", [ours, gate, explained, joint], plain=False)

    base = Run(
        "128 channels, 8 latents", scores, factor_model(rng, 128, 8, 200), answer=None, at_most=12
    )
    for channels, latents in (1024, 8), (128, 64):
        args, name = (
            factor_model(rng, channels, latents, 200),
            f"{channels} channels, {latents} latents",
        )
        yield Case(
            f"GPFA scaling to {name}", [Run(name, scores, args), base], unit="pass", plain=False
        )


def cases():
    rng = np.random.default_rng(0)
    yield from matern_cases(rng)
    yield from factor_cases(rng)
