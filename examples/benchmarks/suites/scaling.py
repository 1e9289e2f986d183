"""Batches, long series, and the variants of the Kalman filter."""

import contextlib
import functools
import os
from pathlib import Path

import jax
import numpy as np
import simdkalman
from harness import Case, Run
from peers import Matrices, dynamax_filter, ssjax_filter

import ssjax as sj


def cases():
    yield from batch_cases()
    yield from length_cases()
    yield from variant_cases()


def fleet(count, length=1000):
    """Stacked matrices, the same as a stacked model, and the series."""
    # simdkalman takes only one transition for all series. The JAX runs get a copy for each.
    transition = Matrices.random(4, 2).transition
    each = [Matrices.random(4, 2, seed)._replace(transition=transition) for seed in range(count)]
    matrices = jax.tree.map(lambda *x: np.stack(x), *each)
    ys = np.random.default_rng(0).normal(size=(count, length, 2))
    return matrices, jax.vmap(Matrices.model)(matrices), ys


def filter_all(model, ys, **options):
    return sj.batch(sj.filter, model, ys, stacked=True, keep=("mean", "cov"), **options)[:2]


def score_all(model, ys, **options):
    return sj.batch(sj.log_likelihood, model, ys, stacked=True, **options)


def on_one_core(function):
    """With `threads=1` alone, XLA's own threads would still fill the outputs on another core."""
    if not hasattr(os, "sched_setaffinity"):
        return functools.partial(function, threads=1)
    cores = os.sched_getaffinity(0)

    def confine(cores):
        for thread in Path("/proc/self/task").iterdir():
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread.name), cores)

    def confined(*args):
        confine({min(cores)})
        try:
            return function(*args, threads=1)
        finally:
            confine(cores)

    return confined


def by_simdkalman(matrices, ys):
    result = simdkalman.KalmanFilter(matrices.transition[0], *matrices[1:4]).compute(
        ys,
        0,
        matrices.initial_mean[..., None],
        matrices.initial_cov,
        smoothed=False,
        filtered=True,
        observations=False,
    )
    return result.filtered.states.mean, result.filtered.states.cov


def batch_cases():
    matrices, model, ys = fleet(1024)
    run = functools.partial(Run, steps=1024 * 1000, jit=False)
    by_dynamax = jax.vmap(lambda *args: dynamax_filter(*args)[:2])
    runs = [
        run("ssjax", filter_all, (model, ys)),
        run("dynamax under vmap", by_dynamax, (matrices, ys), jit=True, at_least=5),
        run("simdkalman", by_simdkalman, (matrices, ys), at_least=10),
        run("one core", on_one_core(filter_all), (model, ys), at_least=1.6),
    ]
    yield Case("Filter 1,024 series of 1,000 steps, own parameters, 4 states", runs)

    one_core = run("one core", on_one_core(score_all), (model, ys), at_least=1.6)
    yield Case("Score the same 1,024 series", [run("ssjax", score_all, (model, ys)), one_core])

    few = jax.tree.map(lambda x: x[:100], (model, ys))
    many = jax.tree.map(lambda x: x[:1000], (model, ys))
    runs = [
        Run("ssjax", score_all, many, jit=False),
        Run("100 series", score_all, few, jit=False, answer=None, at_most=12),
    ]
    yield Case("Score 1,000 series of 1,000 steps", runs, unit="call", plain=False)


def length_cases():
    model = Matrices.random(4, 2).model()
    ys = np.random.default_rng(0).normal(size=(1_000_000, 2))
    ys[::20] = np.nan
    for name, function in [("Score", sj.log_likelihood), ("Gradient", jax.grad(sj.log_likelihood))]:
        runs = [
            Run("ssjax", function, (model, ys)),
            Run("100,000 steps", function, (model, ys[:100_000]), answer=None, at_most=12),
        ]
        yield Case(f"{name} of 1,000,000 steps with gaps, 4 states", runs, unit="call", plain=False)


def variant_cases():
    def filtered_by(method):
        def function(model, ys):
            result = sj.filter(model, ys, method=method, keep=("mean", "cov"))
            return result.mean, result.cov, result.log_likelihood

        return function

    model, ys = Matrices.random(4, 2).model(), np.random.default_rng(0).normal(size=(1024, 2))
    kalman = Run("Kalman", ssjax_filter, (model, ys), steps=len(ys))
    for method in (sj.SquareRootKalman(), sj.ParallelKalman()):
        ours = Run("ssjax", filtered_by(method), (model, ys), steps=len(ys))
        yield Case(f"{type(method).__name__}, 4 states", [ours, kalman], plain=False)

    model, ys = Matrices.random(8, 2).model(), np.random.default_rng(0).normal(size=(20_000, 2))

    def gradient(name, method):
        slope = jax.grad(functools.partial(sj.log_likelihood, method=method))
        return Run(name, slope, (model, ys), steps=len(ys), answer=lambda g: g.transition_cov)

    runs = [gradient("ssjax", sj.SteadyStateKalman()), gradient("Kalman", sj.Kalman())]
    yield Case("SteadyStateKalman, gradient, 8 states", runs, tolerance=1e-4, plain=False)
