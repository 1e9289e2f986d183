"""The RBPF's step beside a Kalman step, and its growth with the particles."""

import jax
import numpy as np
from harness import Case, Run
from peers import Matrices, dynamax_kalman

import ssjax as sj


def rbpf(model, method, ys, key):
    result = sj.filter(model, ys, method=method, key=key, keep=("mean", "cov"))
    return result.mean, result.cov, result.log_likelihood


def cases():
    model = Matrices.random(2, 1).model()
    ys = np.random.default_rng(0).standard_t(4, size=(500, 1))

    def run(particles, ys, **options):
        args = model, sj.RBPF(particles), ys, jax.random.key(0)
        return Run(f"ssjax, {particles} particles", rbpf, args, steps=len(ys), **options)

    runs = [run(50, ys), dynamax_kalman(model, ys, at_most=15)]
    yield Case("RBPF, 2 states, Student t noise", runs)
    for few in (20, 200, 2000):
        runs = [run(10 * few, ys[:100]), run(few, ys[:100], answer=None, at_most=12)]
        yield Case(f"RBPF, {10 * few:,} particles", runs, plain=False)
