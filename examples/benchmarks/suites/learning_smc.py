"""LearningSMC on the run of Wanjohi (2014), section 6.2.1, and how its cost grows.

The dissertation reports about 12 minutes for the filter and 40 for 20,500 sweeps of Gibbs.
"""

import jax
import numpy as np
from harness import Case, Run

import ssjax as sj


def series(length):
    rows = np.arange(length)
    noise = np.random.default_rng(0).normal(20, 2, length)
    return noise + 14 * (rows == 99) + 8 * (rows >= 154)


def online(particles, ys):
    method = sj.LearningSMC(particles=particles, lag=5)
    return sj.filter(sj.LocalLevel() + sj.Noise(), ys, method=method, key=jax.random.key(0))


def offline(ys):
    model, key = sj.LocalLevel() + sj.Noise(), jax.random.key(0)
    return sj.gibbs(model, ys, key=key, chains=1, draws=2000, thin=10, burn_in=500)


def find_both_events(*results):
    for result in results:
        weights = sj.lag_smoothed(result) if hasattr(result, "info") else result
        assert (weights.observation_weight.argmin(), weights.transition_weight.argmin()) == (
            99,
            154,
        )


def have_states_of_one_size(*results):
    assert len({sum(x.nbytes for x in jax.tree.leaves(result.state)) for result in results}) == 1


def cases():
    def run(name, function, *arguments, **target):
        # Called from Python, so that the two cases share a compiled filter.
        return Run(name, function, arguments, jit=False, answer=None, **target)

    ys = series(200)
    runs = [
        run("20,000 particles", online, 20_000, ys),
        run("2,000 particles", online, 2000, ys, at_most=12),
        run("Gibbs, 20,500 sweeps", offline, ys),
    ]
    title = "LearningSMC, 20 + 180 rows, lag 5 (the aim is 7.2 s)"
    yield Case(title, runs, unit="run", check=find_both_events, plain=False)

    runs = [
        run("800 rows", online, 2000, series(800)),
        run("200 rows", online, 2000, ys, at_most=5),
    ]
    title = "LearningSMC, four times the rows"
    yield Case(title, runs, unit="run", check=have_states_of_one_size, plain=False)
