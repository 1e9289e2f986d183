import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import ssjax as sj
from tests.oracles import unit_level

EXACT = {"rtol": 1e-8, "atol": 1e-8}
COVARIATES = np.random.default_rng(5).normal(size=(80, 2))


@pytest.fixture
def ys(rng):
    ys = rng.normal(size=80).cumsum()
    ys[[1, 30, 31, 32, 79]] = np.nan
    return ys


@pytest.mark.parametrize(
    ("model", "options", "parameters"),
    [
        (
            lambda: sj.LocalLinearTrend(0.5, 0.1) + sj.Seasonal(4, 0.2) + sj.Noise(1),
            {"level": "lltrend", "seasonal": 4},
            [1, 0.25, 0.01, 0.04],
        ),
        (
            lambda: sj.LocalLevel(0.5) + sj.Seasonal(7.5, 0.2, harmonics=2) + sj.Noise(1),
            {"level": "llevel", "freq_seasonal": [{"period": 7.5, "harmonics": 2}]},
            [1, 0.25, 0.04],
        ),
        (
            lambda: sj.Cycle(9, 0.3, damping=1) + sj.Regression(COVARIATES) + sj.Noise(1),
            {
                "irregular": True,
                "cycle": True,
                "stochastic_cycle": True,
                "exog": COVARIATES,
                "mle_regression": False,
            },
            [1, 0.09, 2 * np.pi / 9],
        ),
    ],
)
def test_structural_models_match_statsmodels(ys, model, options, parameters):
    peer = UnobservedComponents(ys, use_exact_diffuse=True, **options)
    peer.ssm.tolerance = 0
    peer = peer.smooth(parameters)
    filtered, smoothed = sj.filter(model(), ys), sj.smooth(model(), ys)
    scored = peer.filter_results.forecasts_error_diffuse_cov[0, 0] < 1e-10
    assert_allclose(filtered.log_density, np.where(scored, peer.llf_obs, 0), **EXACT)
    assert_allclose(filtered.mean, peer.filtered_state.T, **EXACT)
    assert_allclose(smoothed.mean, peer.smoothed_state.T, **EXACT)
    assert_allclose(smoothed.cov, peer.smoothed_state_cov.transpose(2, 0, 1), **EXACT)
    signal = sum(share.mean[:, 0] for share in smoothed.components.values())
    seen = ~np.isnan(ys)
    assert_allclose(signal[seen], peer.smoother_results.smoothed_forecasts[0, seen], **EXACT)


def test_arma_without_noise_matches_statsmodels(ys):
    peer = SARIMAX(ys, order=(2, 0, 1), tolerance=0).smooth([0.5, 0.3, 0.4, 4.0])
    model = sj.ARMA([0.5, 0.3], 0.4, scale=2)
    smoothed, ahead = sj.smooth(model, ys), sj.forecast(model, ys, 5, level=0.8)
    assert_allclose(smoothed.log_likelihood, peer.llf, **EXACT)
    assert_allclose(smoothed.mean, peer.smoothed_state.T, **EXACT)
    assert_allclose(smoothed.cov, peer.smoothed_state_cov.transpose(2, 0, 1), **EXACT)
    interval = peer.get_forecast(5).conf_int(alpha=0.2)
    assert_allclose(np.hstack([ahead.lower, ahead.upper]), interval, **EXACT)


def test_damped_cycle_starts_stationary():
    result = sj.filter(sj.Cycle(9, 0.6, damping=0.8), np.full(5, np.nan))
    assert_allclose(result.expected_cov, 1.0)


def test_whole_trigonometric_season_spans_the_dummy_one(ys):
    def pattern(form):
        model = sj.LocalLevel() + sj.Seasonal(4, 0, form=form) + sj.Noise()
        return sj.smooth(model, ys).components["seasonal"]

    assert_allclose(pattern("trigonometric").mean, pattern("dummy").mean, **EXACT)


def test_irregular_times_equal_the_padded_grid(ys):
    seen = np.flatnonzero(~np.isnan(ys))

    def model(rows):
        return (
            sj.LocalLinearTrend(0.1, 0.5)
            + sj.Seasonal(6, 0.2, harmonics=1)
            + sj.Cycle(11, 0.3, 0.8)
            + sj.Regression(COVARIATES[rows, 0], 0.1)
            + sj.Noise()
        )

    padded, irregular = sj.smooth(model(...), ys), sj.smooth(model(seen), ys[seen], times=seen)
    assert_allclose(irregular.mean, padded.mean[seen], **EXACT)
    assert_allclose(irregular.log_likelihood, padded.log_likelihood, **EXACT)


def test_brownian_level_at_irregular_times():
    result = sj.filter(unit_level(), [0, 1, np.nan, np.nan, 2])
    assert_allclose([result.mean[-1, 0], result.log_likelihood], [1.695652, -4.737606], atol=1e-6)
    # A noisy look at zero, with no time passing, turns the diffuse level into that N(0, 1) prior.
    result = sj.filter(sj.LocalLevel() + sj.Noise(), [0, 0, 1, 2], times=[0, 0, 1, 4])
    assert_allclose([result.mean[-1, 0], result.log_likelihood], [1.695652, -4.737606], atol=1e-6)


@pytest.mark.parametrize("part", [lambda: sj.ARMA(0.5), lambda: sj.Seasonal(4), unit_level])
def test_discrete_components_refuse_irregular_times(part):
    model, ys, times = part() + sj.Noise(), np.zeros(3), np.array([0, 1, 3])
    with pytest.raises(ValueError, match=r"irregular times.*row 2"):
        sj.filter(model, ys, times=times)
    traced = jax.jit(lambda times: sj.filter(model, ys, times=times).ok)
    assert not traced(times) and traced(np.arange(3))


def test_components_keep_their_names():
    model = sj.LocalLinearTrend() + (sj.Seasonal(3) + sj.Seasonal(4)) + sj.Noise(2, name="error")
    assert list(model.components) == ["trend", "seasonal", "seasonal_2", "error"]
    assert model["error"].scale == 2
    assert model.shock_names == ("level", "slope", "seasonal", "seasonal_2.seasonal")


def test_scalar_noise_spreads_over_channels():
    model = unit_level(observation=[[1], [1]], observation_cov=[1, 2]) + sj.Noise(3)
    assert_allclose(sj.filter(model, [[0, 0]]).expected_cov[0], [[11, 1], [1, 12]])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sj.Noise(-1), "not negative"),
        (lambda: sj.LocalLevel(sj.Fixed(np.nan)), "finite"),
        (lambda: sj.LocalLevel([1, 2]), "a scalar"),
        (lambda: sj.ARMA([1.0]), "stationary"),
        (lambda: sj.Seasonal(1), "at least 2"),
        (lambda: sj.Seasonal(7.5, form="dummy"), "whole"),
        (lambda: sj.Cycle(5, damping=1.2), "between 0 and 1"),
        (lambda: sj.Regression([1, np.nan]), "finite"),
        (lambda: sj.LocalLevel() + sj.Noise([1, 1]), "channels"),
        (lambda: unit_level(transition_cov=np.ones((5, 1, 1))), "PerStep"),
        (lambda: unit_level(observation=[[1], [1]], observation_cov=[[1, 2], [2, 1]]), "semi-def"),
        (lambda: unit_level(initial_cov=None), "diffuse=True"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_rounding_error_in_a_covariate_pins_nothing_down(rng):
    wave, ys = np.sin(np.pi * np.arange(60) / 2), rng.normal(size=60)
    ys[1] = np.nan
    result = sj.filter(sj.LocalLevel(0) + sj.Regression(wave) + sj.Noise(), ys)
    assert np.flatnonzero(result.log_density == 0).tolist() == [0, 1, 3]
    seen = ~np.isnan(ys)
    assert_allclose(result.mean[-1], np.polyfit(wave[seen], ys[seen], 1)[::-1], **EXACT)
