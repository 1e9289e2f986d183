"""The psi functions, the calibration of rLS, and settings that make no sense."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ssjax as sj
from tests.oracles import unit_level

INF = np.inf
NEVER = sj.psi.Hampel(INF, INF, INF)


def hampel(r, a=1.5, b=2.0, c=5.0):
    return np.interp(r, [0, a, b, c], [0, a, a, 0])


@pytest.mark.parametrize(
    ("psi", "exact"),
    [
        (sj.psi.Hampel(), lambda r: hampel(r, 2.5, 2.5, 5)),
        (sj.psi.Hampel(1, 3, 4), lambda r: hampel(r, 1, 3, 4)),
        (sj.psi.Hampel(2, 2, 2), lambda r: r * (r <= 2)),
        (sj.psi.Hampel(2, reject=INF), lambda r: np.minimum(r, 2)),
        (sj.psi.Huber(2), lambda r: np.minimum(r, 2)),
        (sj.ACM(psi=jnp.tanh).psi, np.tanh),
    ],
)
def test_psi_functions_and_their_slopes(psi, exact):
    r = np.arange(0.05, 8, 0.1)
    weight, slope = jax.jit(lambda psi, r: (psi.weight(r), psi.slope(r)))(psi, r)
    assert_allclose(r * weight, exact(r), atol=1e-12)
    assert_allclose(slope, (exact(r + 1e-6) - exact(r - 1e-6)) / 2e-6, atol=1e-8)


def test_one_step_calibration_solves_ruckdeschels_equation():
    gain = (np.sqrt(5) - 1) / 2  # The unit level's steady gain and variance; K S K = Q = 1.

    def loss(clip):
        return 2 * ((1 + clip**2) * stats.norm.sf(clip) - clip * stats.norm.pdf(clip)) / gain

    exact = optimize.brentq(lambda clip: loss(clip) - 0.1, 0, 5)
    assert_allclose(sj.RLS.calibrated(unit_level(), 0.1, horizon=1).clip, exact, rtol=0.01)
    with pytest.raises(ValueError, match="No clip loses"):
        sj.RLS.calibrated(unit_level(), 2.0, horizon=1)


def test_long_run_calibration_gives_the_loss_that_was_asked_for(rng):
    clip = float(sj.RLS.calibrated(unit_level(transition_cov=0.01), 0.1).clip)
    gain = (np.sqrt(0.01**2 + 0.04) - 0.01) / 2
    errors, squares = np.zeros((2, 4000)), 0
    for t in range(400):
        errors += 0.1 * rng.normal(size=4000)
        limits = np.array([[clip], [INF]])
        errors -= np.clip(gain * (errors + rng.normal(size=4000)), -limits, limits)
        squares += (t >= 100) * (errors**2).sum(axis=1)
    assert_allclose(squares[0] / squares[1] - 1, 0.1, atol=0.01)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sj.psi.Hampel(3, 2, 5), "`bend` <= `descend` <= `reject`"),
        (lambda: sj.psi.Hampel(6), "`bend` <= `descend` <= `reject`"),
        (lambda: sj.psi.Huber(np.nan), "Huber.bend` must be positive"),
        (lambda: sj.RLS(clip=-1), "RLS.clip` must be positive"),
        (lambda: sj.RLS(clip=[1, 2]), "must be a scalar"),
        (lambda: sj.RLS.calibrated(unit_level(), -0.1), "efficiency_loss"),
        (lambda: sj.ACM2(psi=2.5), "must be a psi function"),
        (lambda: sj.ACM2(psi=sj.psi.Huber), "must be a psi function"),
        (lambda: sj.Gate(tail_probability=1), "less than 1"),
        (lambda: sj.Gate(tail_probability=0.1, log_density=-9), "not both"),
        (lambda: sj.WeightedLikelihood(norm="l1"), "must be one of"),
        (lambda: sj.StudentTFilter(df=0), "must be positive"),
        (lambda: sj.StudentTFilter(iterations=0), "whole number"),
        (lambda: sj.Masreliez(outlier_cov=-1), "positive semi-definite"),
        (
            lambda: sj.filter(unit_level(), [0.0], method=sj.Masreliez(outlier_mean=[1, 2])),
            "has 1 channels",
        ),
    ],
)
def test_nonsense_settings_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
