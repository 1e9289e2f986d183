"""The warning that a filter has ended out of step with its data."""

import functools
import warnings

import numpy as np
import pytest
from hypothesis import given, strategies as st

import ssjax as sj
from ssjax.filters.misfit import warn_of_misfit
from tests.contract import KEY

ROWS = np.arange(300)
LEVEL = sj.LocalLevel(0.1) + sj.Noise(1.0)
MONTHLY = LEVEL + sj.Seasonal(12, 0.01)
NOISE = np.random.default_rng(0).normal(size=ROWS.size)
PROMOTION = np.random.default_rng(1).random(ROWS.size) < 0.25


def complaints(model, errors):
    """The warnings about forecasts of zero, with unit variance, that missed by `errors`."""
    clock = sj.Clock.start(float)._replace(row=len(errors))
    result = sj.FilterResult(*[None] * len(sj.FilterResult._fields))._replace(
        expected=np.zeros((len(errors), 1)),
        expected_cov=np.ones((len(errors), 1, 1)),
        state=sj.Kalman().init(model)._replace(clock=clock),
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_of_misfit(sj.Gate(), model, result, errors[:, None])
    return " ".join(str(warning.message) for warning in caught)


@given(seed=st.integers(0, 2**16), share=st.floats(0, 0.2), sign=st.sampled_from([None, 1]))
def test_outliers_at_random_rows_bring_no_warning(seed, share, sign):
    rng = np.random.default_rng(seed)
    signs = sign or rng.choice([-1, 1], ROWS.size)
    outliers = signs * 30 * (rng.random(ROWS.size) < share)
    assert not complaints(MONTHLY, rng.normal(size=ROWS.size) + outliers)


@pytest.mark.parametrize("rows", [slice(-40, None), slice(100, 250)], ids=["young", "past"])
def test_an_event_that_is_young_or_past_brings_no_warning(rows):
    errors = NOISE.copy()
    errors[rows] += 30
    assert not complaints(LEVEL, errors)


@pytest.mark.parametrize("trailing_gap", [0, 50])
@pytest.mark.parametrize(
    ("model", "errors", "symptom"),
    [
        (LEVEL, 3 * NOISE, "half of the forecasts missed"),
        (MONTHLY, NOISE + 30 * (ROWS % 12 == 5), "recurred at a lag of 12"),
        (LEVEL + sj.Regression(PROMOTION), NOISE + 6 * PROMOTION, "followed a regressor"),
    ],
    ids=["scale", "season", "regressor"],
)
def test_the_warning_names_the_symptom(model, errors, symptom, trailing_gap):
    assert symptom in complaints(model, np.where(ROWS.size - trailing_gap > ROWS, errors, np.nan))


def test_a_gate_that_rejects_one_phase_for_good_says_so():
    """Those rows are not in succession, so they count towards no lock-out."""
    ys = NOISE + 30 * ((ROWS % 4 == 1) & (ROWS > 150))
    with pytest.warns(RuntimeWarning, match="Gate ended out of step with channel 0") as caught:
        sj.filter(LEVEL + sj.Seasonal(4, 0.01), ys, method=sj.Gate())
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("driver", "method", "message"),
    [
        (sj.smooth, sj.Gate(), "locked out"),
        (functools.partial(sj.forecast, steps=3, key=KEY), sj.Bootstrap(50), "out of step"),
    ],
    ids=["smooth", "forecast"],
)
def test_other_drivers_warn_too(driver, method, message):
    known = sj.LinearGaussian(
        transition=1.0, transition_cov=1e-4, observation=1.0, observation_cov=1.0, initial_cov=1.0
    )
    with pytest.warns(RuntimeWarning, match=message):
        driver(known, NOISE + 30 * (ROWS > 100), method=method)


def test_a_regressor_may_come_as_an_input():
    model = LEVEL + sj.Regression(inputs=1)
    ys = NOISE + 30 * (PROMOTION & (ROWS > 100))
    with pytest.warns(RuntimeWarning, match="followed a regressor"):
        sj.filter(model, ys, inputs=PROMOTION, method=sj.Gate())
