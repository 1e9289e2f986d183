"""What a CE-BASS step costs, in Kalman steps of dynamax on the same model."""

import jax
import numpy as np
from harness import Case, Run
from peers import Matrices, dynamax_kalman

import ssjax as sj


def cebass(name, model, method, ys, **options):
    def run(model, method, ys, key):
        return sj.filter(model, ys, method=method, key=key)

    arguments = Matrices.of(model).model(), method, ys, jax.random.key(0)
    return Run(name, run, arguments, steps=len(ys), answer=None, **options)


def cases():
    ys = np.random.default_rng(0).normal(size=2000)
    level, trend = (
        sj.LocalLevel(0.1) + sj.Noise(1.0),
        sj.LocalLinearTrend(0.1, 0.01) + sj.Noise(1.0),
    )
    ours = cebass("ssjax", level, sj.CEBASS(20), ys)
    yield Case("CE-BASS, local level, 20 particles", [ours, dynamax_kalman(level, ys, at_most=8)])

    ours = cebass("ssjax", trend, sj.CEBASS(40, horizons=40), ys[:300])
    yardstick = dynamax_kalman(trend, ys, at_most=150)
    yield Case("CE-BASS, linear trend, 40 particles, horizons 1 to 40", [ours, yardstick])

    for count in (20, 200):
        many = cebass("ssjax", level, sj.CEBASS(10 * count), ys[:200])
        few = cebass(f"{count} particles", level, sj.CEBASS(count), ys[:200], at_most=12)
        yield Case(f"CE-BASS, {10 * count:,} particles", [many, few], plain=False)
