"""A diffuse start whose first rows are all but collinear, against least squares."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssjax as sj

# From plain Python `smooth` tries its provisional loops, and under `jit` the general ones.
EITHER_SMOOTHER = pytest.mark.parametrize(
    "smooth", [sj.smooth, jax.jit(sj.smooth)], ids=["eager", "jit"]
)

PERIOD, HARMONICS, ROWS = 365.25, 10, np.arange(900)
ANGLES = 2 * np.pi / PERIOD * np.outer(ROWS, np.arange(1, HARMONICS + 1))
DESIGN = np.column_stack([np.ones(ROWS.size), np.cos(ANGLES), np.sin(ANGLES)])
NOISE, COEFFICIENTS = np.split(np.random.default_rng(0).normal(size=921), [900])
YS = 50 + DESIGN @ COEFFICIENTS + NOISE
FITTED = DESIGN @ np.linalg.lstsq(DESIGN, YS)[0]


def yearly(noise):
    return sj.LocalLevel(0.0) + sj.Seasonal(PERIOD, 0.0, harmonics=HARMONICS) + sj.Noise(noise)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 0.05)])
@EITHER_SMOOTHER
def test_the_smoother_and_the_likelihood_keep_their_digits(smooth, dtype, tolerance):
    usual, louder = (smooth(yearly(noise), YS.astype(dtype)) for noise in (1.0, 2.0))
    signal = sum(share.mean[:, 0] for share in usual.components.values())
    assert_allclose(signal, FITTED, rtol=0, atol=tolerance)
    freedom, squares = ROWS.size - DESIGN.shape[1], np.sum((YS - FITTED) ** 2)
    gain = -freedom * np.log(2) + squares * (1 - 1 / 4) / 2
    assert_allclose(louder.log_likelihood - usual.log_likelihood, gain, rtol=0, atol=tolerance)


@EITHER_SMOOTHER
def test_a_sight_that_symmetry_all_but_cancels_pins_nothing_down(smooth):
    angles = 2 * np.pi / 52.18 * np.outer(ROWS, np.arange(1, 7))
    design = np.column_stack([np.ones(ROWS.size), ROWS, np.cos(angles), np.sin(angles)])
    model = sj.LocalLinearTrend(0.0, 0.0) + sj.Seasonal(52.18, 0.0, harmonics=6) + sj.Noise(1.0)
    signal = sum(share.mean[:, 0] for share in smooth(model, YS).components.values())
    assert_allclose(signal, design @ np.linalg.lstsq(design, YS)[0], rtol=0, atol=1e-6)


def test_a_covariate_with_a_large_offset_is_taken_at_its_word(rng):
    seconds = 1.7e9 + np.arange(40.0)
    ys = 3 * (seconds - seconds[0]) + rng.normal(size=40)

    def likelihood(covariate):
        return sj.log_likelihood(sj.LocalLevel(0.1) + sj.Regression(covariate) + sj.Noise(1.0), ys)

    assert_allclose(likelihood(seconds), likelihood(seconds - seconds[0]), rtol=1e-5)


def test_cebass_takes_no_faint_sight_for_an_anomaly():
    model = sj.LocalLevel(0.1) + sj.Seasonal(200, 0.0, harmonics=2) + sj.Noise(1.0)
    ys, method = NOISE[:12].astype(np.float32), sj.CEBASS(4, horizons=1)
    exact = sj.filter(model, ys).log_density
    assert exact[4] < -1
    result = sj.filter(model, ys, method=method, key=jax.random.key(0))
    assert_allclose(result.info.probability[4, 0], 1e-4, rtol=0.5)
    assert_allclose(result.log_density, exact, atol=0.01)


@EITHER_SMOOTHER
def test_the_first_rows_of_a_very_long_season_are_smoothed_well_in_float32(smooth, rng):
    model = sj.LocalLinearTrend(0.05, 1e-4) + sj.Seasonal(2016, 0.0, harmonics=5) + sj.Noise(1.0)
    ys = 10 + np.sin(2 * np.pi * np.arange(3000) / 2016) + rng.normal(size=3000)
    exact, rough = (
        sum(share.mean for share in smooth(model, ys.astype(dtype)).components.values())
        for dtype in (np.float64, np.float32)
    )
    assert_allclose(rough, exact, rtol=0, atol=0.3)
