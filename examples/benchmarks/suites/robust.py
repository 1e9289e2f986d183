"""The robust one-pass filters, in Kalman steps.

On a long series without gaps, the Kalman filter stops updating a covariance that has converged.
A missing row now and then makes it take full steps, which are the yardstick for the target.
"""

from dataclasses import replace

import numpy as np
from harness import Case, Run
from peers import ssjax_kalman

import ssjax as sj

LENGTH = 10_000
GAP_EVERY = 20


def robust_filter(model, method, ys):
    result = sj.filter(model, ys, method=method, keep=("mean", "cov"))
    return result.mean, result.cov, result.log_likelihood


def models():
    yield "local level", sj.LocalLevel(0.1) + sj.Noise(1.0)
    tracker = sj.LinearGaussian(
        transition=np.kron(np.eye(2), [[1.0, 1.0], [0.0, 1.0]]),
        transition_cov=np.full(4, 0.1),
        observation=np.eye(4)[::2],
        observation_cov=np.ones(2),
        initial_cov=np.ones(4),
    )
    yield "4 states, 2 channels", tracker


def cases():
    rng = np.random.default_rng(0)
    for size, model in models():
        ys = rng.normal(size=(LENGTH, model.channels))
        ys[rng.random(LENGTH) < 0.05] += 20
        gapped = ys.copy()
        gapped[::GAP_EVERY] = np.nan
        full = replace(ssjax_kalman(model, gapped, at_most=2.5), name="ssjax Kalman, full steps")
        converged = replace(ssjax_kalman(model, ys), name="ssjax Kalman, converged gain")
        for method in (sj.ACM2(), sj.RLS(clip=2.0), sj.Gate()):
            ours = Run("ssjax", robust_filter, (model, method, gapped), steps=LENGTH)
            title = f"{type(method).__name__}, {size}"
            yield Case(title, [ours, full, converged])
