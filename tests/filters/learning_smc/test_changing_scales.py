"""Starts that are quiet or wild, and tied values. One filter and one sampler serve every test."""

import functools
import warnings

import jax
import numpy as np
import pytest

import ssjax as sj
from ssjax.filters.learning_smc.scale_monitor import ScaleMonitor

ROWS = 300
KEY = jax.random.key(0)
LEVEL = sj.LocalLevel(1.0) + sj.Noise(1.0)
METHOD = sj.LearningSMC(particles=128, lag=0)

_rng = np.random.default_rng(0)
CLEAN = _rng.normal(size=ROWS) + np.cumsum(0.1 * _rng.normal(size=ROWS))
COUNTS = _rng.poisson(0.3, ROWS).astype(float)


def scaled(factor, stop, start=0, ys=CLEAN):
    rows = np.arange(ROWS)
    return np.where((start <= rows) & (rows < stop), factor * ys, ys)


STARTS = {f"25 rows times {factor}": scaled(factor, 25) for factor in (0.01, 0.2, 30)} | {
    "an outlier, then quiet": scaled(1e8, 1, ys=scaled(0.01, 25)),
    "a gap, then quiet": scaled(np.nan, 30, ys=scaled(0.01, 45)),
}
SERIES = STARTS | {
    "long idle": scaled(0.01, 130),
    "stuck after 10 rows": scaled(0, 70, start=10),
    "wild end": scaled(30, ROWS, start=230),
    "counts": COUNTS,
    "dithered counts": COUNTS + _rng.uniform(-0.5, 0.5, ROWS),
    "coarse": 4 * np.round(CLEAN / 4),
    "rounded": np.round(CLEAN),
}


@functools.cache
def filtered(name):
    return sj.filter(LEVEL, SERIES[name], method=METHOD, key=KEY)


def sampled(name):
    return sj.gibbs(LEVEL, SERIES[name], key=KEY, chains=1, draws=150, burn_in=150)


def check_filter(name):
    result = filtered(name)._replace(mean=None, cov=None, log_density=None, info=None)
    METHOD.warn_of_trouble(LEVEL, result, SERIES[name][:, None])


@pytest.mark.parametrize("name", STARTS)
@pytest.mark.slow
def test_the_start_does_not_decide_the_scale(name):
    result = filtered(name)
    with warnings.catch_warnings(action="error"):
        exact = np.median(sampled(name).posterior["observation_scale"])
        check_filter(name)
    parameters = result.info.parameters
    assert result.ok
    assert parameters.observation_scale[-1, 0] == pytest.approx(exact, rel=0.15)
    lower, upper = parameters.observation_scale_interval[-1, 0]
    assert lower < np.std(CLEAN[1:] - CLEAN[:-1]) / np.sqrt(2) < upper < 1.4 * lower
    assert np.sum(result.info.observation_weight[150:] < 0.3) <= 2
    assert np.sum(result.info.transition_weight[150:] < 0.3) <= 2


@pytest.mark.parametrize("name", ["long idle", "stuck after 10 rows"])
def test_a_long_start_is_left_behind(name):
    info = filtered(name).info
    assert info.parameters.observation_scale[-1, 0] == pytest.approx(1, rel=0.25)
    assert np.sum(info.observation_weight[-50:] < 0.3) <= 1


def test_only_a_lasting_change_calls_for_a_restart(rng):
    def next_row(monitor, y):
        monitor = monitor.with_errors(y, abs(y), np.ones(1, bool))
        return monitor, monitor.calls_for_restart(21)

    @jax.jit
    @jax.vmap
    def calls(ys):
        return jax.lax.scan(next_row, ScaleMonitor.start(1, 20, float), ys[:, None])[1]

    def share_that_call(factor, start, stop):
        ys = scaled(factor, stop, start, ys=rng.normal(size=(100, ROWS)))
        return np.mean(np.any(np.asarray(calls(ys)), axis=1))

    assert share_that_call(1, 0, 0) <= 0.03
    assert share_that_call(30, 200, 240) <= 0.03
    assert share_that_call(0.01, 180, ROWS) <= 0.03
    assert share_that_call(30, 180, ROWS) == 1
    assert share_that_call(0.25, 0, 25) >= 0.97


def test_a_change_that_one_scale_cannot_fit_is_warned_of():
    with pytest.warns(UserWarning, match=r"times larger in its last (6|7)\d or so.*on their own"):
        check_filter("wild end")
    with pytest.warns(UserWarning, match=r"larger in its last 1[67]\d or so.*each part"):
        sampled("long idle")


@pytest.mark.parametrize("check", [check_filter, sampled])
@pytest.mark.parametrize("name", ["counts", "coarse"])
def test_tied_values_are_named_with_the_cause_and_a_remedy(check, name):
    share = np.mean(SERIES[name] == 0)
    with pytest.warns(UserWarning, match=rf"tied values.* 0 \({share:.0%}\).*zero.*uniform noise"):
        check(name)


@pytest.mark.parametrize("check", [check_filter, sampled])
def test_ordinary_rounding_draws_no_warning(check):
    with warnings.catch_warnings(action="error"):
        check("rounded")


def test_the_remedy_for_ties_works():
    with warnings.catch_warnings(action="error"):
        scale = np.median(sampled("dithered counts").posterior["observation_scale"])
    assert scale == pytest.approx(np.std(SERIES["dithered counts"]), rel=0.35)


def test_a_collapsed_scale_is_warned_of_though_no_value_is_common():
    """Counts on a season are rarely equal. A scale near 1 fits steps of 1, but not of 100."""
    ys = COUNTS + np.arange(ROWS) % 12
    with pytest.warns(UserWarning, match="tied values"):
        METHOD.warn_of_trouble(LEVEL, filtered("rounded"), 100 * ys[:, None])
    with warnings.catch_warnings(action="error"):
        # The result's forecasts are of another series, and would be warned of as a misfit.
        METHOD.warn_of_trouble(LEVEL, filtered("rounded")._replace(expected=None), ys[:, None])


def test_the_filter_does_not_warn_of_a_constant_start_that_it_skips():
    with warnings.catch_warnings(action="error"):
        METHOD.warn_of_trouble(LEVEL, filtered("rounded"), scaled(0, 200)[:, None])
