"""Summaries, diagnostics, frames and joint draws."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents
from statsmodels.tsa.statespace.varmax import VARMAX

import ssjax as sj
from tests.contract import KEY, assert_same
from tests.oracles import NILE, unit_level

FLOW = pd.Series(NILE, pd.period_range("1871", periods=100, freq="Y"), name="flow")
MODEL = sj.LocalLevel(38.0) + sj.Noise(123.0)


@pytest.fixture(scope="module")
def fit():
    return sj.fit(MODEL, FLOW)


def assert_equals_statsmodels(found, peer):
    assert_allclose(np.transpose(found.ljung_box), peer.test_serial_correlation(None)[..., -1])
    normality = np.column_stack([*found.normality, found.skewness, found.kurtosis])
    assert_allclose(normality, peer.test_normality(None))
    assert_allclose(np.transpose(found.heteroskedasticity), peer.test_heteroskedasticity(None))


def test_a_summary_equals_that_of_statsmodels(fit):
    summary = fit.summary()
    level, noise = fit.parameters["level.scale"], fit.parameters["noise.scale"]
    peer = UnobservedComponents(NILE, "llevel", use_exact_diffuse=True).smooth([noise**2, level**2])
    assert_equals_statsmodels(summary.diagnostics, peer)
    scored = peer.llf_obs[1:].sum()
    assert_allclose([fit.aic, fit.bic], [4 - 2 * scored, 2 * np.log(99) - 2 * scored])
    assert summary.parameters["noise.scale"] == (noise, fit.standard_errors["noise"].scale)
    assert "level.scale     38.33" in str(summary) and "AIC 1269.09" in str(summary)
    assert "model=LocalLevel(scale=38.33) + Noise(scale=122.9)" in repr(fit)


def test_the_diagnostics_of_several_channels_equal_those_of_statsmodels(rng):
    ys = rng.standard_t(5, size=(100, 2))
    coefficients, root = np.array([[0.5, 0.1], [-0.2, 0.3]]), np.array([[1.0, 0.0], [0.6, 0.8]])
    model = sj.VAR(coefficients=coefficients, correlated=root @ root.T)
    peer = VARMAX(ys, order=(1, 0), trend="n").smooth([*coefficients.ravel(), 1.0, 0.6, 0.8])
    assert_equals_statsmodels(sj.diagnostics(sj.filter(model, ys)), peer)


def test_gaps_are_no_residuals_and_a_perfect_forecast_is_one():
    ys = NILE.copy()
    ys[1], ys[[30, 31]] = ys[0], np.nan
    filtered = sj.filter(MODEL, ys)
    found = sj.diagnostics(filtered)
    assert np.flatnonzero(np.isnan(found.residuals)).tolist() == [0, 30, 31]
    assert_same(sj.diagnostics(filtered._replace(info=None), ys), found)
    with pytest.raises(ValueError, match="pass the data too"):
        sj.diagnostics(filtered._replace(info=None))


def test_frames_have_names_and_future_dates():
    filtered = sj.filter(MODEL, FLOW).to_frame(like=FLOW)
    assert list(filtered) == ["level", "level.sd", "expected", "expected.sd", "log_density"]
    assert filtered.index.equals(FLOW.index) and np.isnan(filtered["expected"].iloc[0])
    assert list(sj.smooth(MODEL, FLOW).to_frame(like=FLOW)) == ["fitted", "level", "level.sd"]
    ahead = sj.forecast(MODEL, FLOW, 3)
    frame = ahead.to_frame(like=FLOW)
    assert frame.index.astype(str).tolist() == ["1971", "1972", "1973"]
    assert_allclose(frame["upper"] - frame["mean"], 1.959964 * frame["sd"], rtol=1e-6)

    months = FLOW.set_axis(
        pd.DatetimeIndex(pd.date_range("2000-01-31", periods=100, freq="ME"), freq=None)
    )
    assert ahead.to_frame(like=months).index[-1] == pd.Timestamp("2008-07-31")
    with pytest.raises(ValueError, match="no regular step"):
        ahead.to_frame(like=months.drop(months.index[50]))
    with pytest.raises(ValueError, match="has 99 rows"):
        sj.filter(MODEL, FLOW).to_frame(like=FLOW[1:])


def test_paths_have_the_joint_distribution_of_the_future():
    ahead = sj.forecast(MODEL, NILE, 3, draws=20_000, key=KEY)
    state = sj.filter(MODEL, NILE).state
    simulate = jax.vmap(lambda key: sj.simulate(MODEL, 3, key=key, state=state).observations)
    steps = np.arange(1, 4)
    cov = state.belief.cov + 38.0**2 * np.minimum.outer(steps, steps) + 123.0**2 * np.eye(3)
    for paths in ahead.paths, simulate(jax.random.split(KEY, 20_000)):
        assert_allclose(paths.mean(axis=0), ahead.mean, atol=4)
        assert_allclose(np.cov(paths[..., 0].T), cov, atol=700)


@pytest.mark.parametrize(
    "method",
    [
        sj.RBPF(64, transition_noise=sj.noise.StudentT(3.0), correlation=0.9),
        sj.CEBASS(200, probability=[0.0, 0.2], scale=3.0),
        sj.LearningSMC(2000, lag=0, start="prior"),
    ],
    ids=lambda method: type(method).__name__,
)
@pytest.mark.slow
def test_paths_have_the_tails_of_the_methods_own_intervals(rng, method):
    """The last rows are wild, so that a mixing variable that persists widens the next ones."""
    ys = np.cumsum(rng.normal(size=30) * np.r_[np.ones(26), np.full(4, 6)]) + rng.normal(size=30)
    ahead = sj.forecast(unit_level(), ys, 4, method=method, level=0.8, draws=8000, key=KEY)
    assert ahead.ok
    for limit, share in (ahead.lower, 0.1), (ahead.upper, 0.9):
        assert_allclose(np.mean(ahead.paths < limit, axis=0), share, atol=0.03)
    gaussian = sj.forecast(unit_level(), ys, 4, level=0.8)
    assert (
        np.mean(
            (ahead.paths[:, -1] < gaussian.lower[-1]) | (ahead.paths[:, -1] > gaussian.upper[-1])
        )
        > 0.3
    )


def test_a_summary_says_if_it_is_of_a_posterior_mode(fit):
    def log_prior(model):
        return -model["noise"].scale / 100

    with_prior = sj.fit(MODEL, NILE, log_prior=log_prior)
    assert_allclose(with_prior.log_prior, log_prior(with_prior.model))
    assert "posterior mode" in with_prior.summary().title
    assert fit.log_prior is None and "posterior" not in fit.summary().title


def test_results_unpack_as_before_and_keep_their_attributes(fit, tmp_path):
    results = [fit, sj.smooth(MODEL, NILE), sj.forecast(MODEL, NILE, 3, draws=20_000, key=KEY)]
    assert list(map(len, results)) == [8, 5, 7]
    sj.save(tmp_path / "results", results)
    copies = [
        sj.load(tmp_path / "results"),
        jax.tree.map(lambda x: x, results),
        pickle.loads(pickle.dumps(results)),
    ]
    for same_fit, smoothed, ahead in copies:
        assert same_fit.bic == fit.bic and same_fit._replace(steps=0).data is not None
        assert_same((smoothed.fitted, ahead.paths), (results[1].fitted, results[2].paths), 0)


def test_a_frame_has_the_times_that_were_forecast():
    flow, wanted = pd.Series(NILE), [110.0, 120.0, 150.0]
    ahead = sj.forecast(MODEL, flow, times=np.arange(100.0), future_times=wanted)
    assert ahead.to_frame(like=flow).index.tolist() == wanted
    assert sj.plot.forecast(ahead, flow).lines[-1].get_xdata().tolist() == wanted
    assert sj.predict(MODEL, flow, wanted).to_frame(like=flow).index.tolist() == wanted


def test_fit_names_what_is_wrong_with_its_series():
    frame = pd.DataFrame({"a": NILE, "b": np.nan})
    model = sj.LocalLevel(channels=2) + sj.Noise(channels=2)
    with pytest.raises(ValueError, match="put them in one order"):
        sj.fit(model, [frame, frame[["b", "a"]]])
    with pytest.raises(ValueError, match="lists of different lengths"):
        sj.fit(MODEL, [[1.0, 2.0, 3.0], [1.0, 2.0]])
    with pytest.warns(RuntimeWarning, match="Channel 1 of `ys` is never observed"):
        sj.fit(model, frame)
    with pytest.warns(RuntimeWarning, match="Channel 0 of `ys` is constant"):
        sj.fit(MODEL, np.ones(100))
