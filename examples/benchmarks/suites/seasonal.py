"""The likelihood of a trend and a dummy season, with missing rows, beside statsmodels."""

import jax
import numpy as np
from harness import Case, Run
from statsmodels.tsa.statespace.structural import UnobservedComponents

import ssjax as sj

SCALES = np.array([1.0, 0.1, 0.01, 0.05])
"""Of the noise, the level, the slope and the season, which is statsmodels' order."""


def cases():
    for period, length in [(12, 10_000), (24, 10_000), (52, 5000), (168, 2000)]:
        ys = np.random.default_rng(1).normal(size=length)
        ys[::20] = np.nan
        yield from seasonal_cases(period, ys)


def seasonal_cases(period, ys):
    peer = UnobservedComponents(ys, "lltrend", seasonal=period, use_exact_diffuse=True)

    def ours(variances, ys):
        noise, level, slope, season = variances**0.5
        model = sj.LocalLinearTrend(level, slope) + sj.Seasonal(period, season) + sj.Noise(noise)
        return sj.log_likelihood(model, ys)

    def same_change(value, theirs):
        """The two differ by the terms of the diffuse cells, which no variance affects."""
        change = ours(2 * SCALES**2, ys) - value
        np.testing.assert_allclose(change, peer.loglike(2 * SCALES**2) - theirs, rtol=1e-6)

    title = f"{period + 1} states, {len(ys):,} rows, every 20th missing"
    options = {"steps": len(ys), "jit": False, "at_least": 5}
    runs = [
        Run("ssjax", ours, (SCALES**2, ys), steps=len(ys)),
        Run("statsmodels", peer.loglike, (SCALES**2,), answer=None, **options),
    ]
    yield Case(f"Likelihood, {title}", runs, check=same_change)
    runs = [
        Run("ssjax", jax.grad(ours), (SCALES**2, ys), steps=len(ys)),
        Run("statsmodels", peer.score, (SCALES**2,), **options),
    ]
    yield Case(f"Gradient, {title}", runs, tolerance=1e-4, plain=False)
