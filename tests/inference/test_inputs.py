"""Inputs that come with the data, against statsmodels and against the same values in the model."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents

import ssjax as sj
from ssjax.core.series import prepare
from ssjax.inference.future_inputs import read_past_and_future
from tests.contract import KEY, assert_same
from tests.oracles import compilations

_rng = np.random.default_rng(3)
DAYS = pd.date_range("2025-01-01", periods=46)
X = pd.DataFrame({"price": _rng.normal(size=46), "promotion": _rng.random(46) < 0.3}, DAYS)
VALUES = X.to_numpy(float)
Y = pd.Series(VALUES[:40] @ [2.0, -1.0] + _rng.normal(size=40).cumsum() / 3, DAYS[:40])
Y.iloc[7] = np.nan
PAST, FUTURE = X[:40], X[40:]


def with_level(regression):
    return sj.LocalLevel(0.3) + regression + sj.Noise(0.5)


MODEL = with_level(sj.Regression(inputs=["price", "promotion"]))


def controlled(**more):
    matrices = {"transition": 0.8, "transition_cov": 0.2, "observation": 1.0}
    return sj.LinearGaussian(**matrices, observation_cov=0.3, initial_cov=1.0, **more)


def test_a_forecast_with_future_inputs_equals_that_of_statsmodels():
    peer = UnobservedComponents(
        Y.to_numpy(), "llevel", exog=VALUES[:40], mle_regression=False, use_exact_diffuse=True
    )
    expected = peer.smooth([0.25, 0.09]).get_forecast(6, exog=VALUES[40:])
    state = sj.filter(MODEL, Y, inputs=PAST).state
    for ahead in (
        sj.forecast(MODEL, Y, inputs=PAST, future_inputs=FUTURE),
        sj.forecast(MODEL, None, state=state, future_inputs=FUTURE),
    ):
        assert_allclose(ahead.mean[:, 0], expected.predicted_mean, atol=1e-9)
        assert_allclose(ahead.cov[:, 0, 0], expected.var_pred_mean, atol=1e-9)
    times = {"new_times": np.arange(40, 46), "noise": True}
    predicted = sj.predict(MODEL, Y, inputs=PAST, new_inputs=FUTURE, **times)
    assert_allclose(predicted.mean[:, 0], expected.predicted_mean, atol=1e-9)


def test_columns_are_matched_by_name_and_other_lengths_compile_nothing():
    expected = sj.log_likelihood(with_level(sj.Regression(PAST)), Y)
    shuffled = PAST[["promotion", "price"]].assign(shop="north", extra=np.nan)
    forms = [VALUES[:40], shuffled, pl.from_pandas(shuffled.reset_index()), dict(shuffled.items())]
    means = [sj.filter(MODEL, Y, inputs=form) for form in forms]
    for result in means:
        assert_allclose(result.log_likelihood, expected, rtol=1e-12)
        assert_allclose(result.mean[-1, 1:], [2, -1], atol=0.4)
    before = compilations()
    sj.filter(MODEL, Y[:33], inputs=PAST[:33])
    assert compilations() == before


def test_future_columns_follow_the_past_ones_if_the_model_names_none():
    model = with_level(sj.Regression(inputs=2))
    turned = sj.forecast(model, Y, inputs=PAST, future_inputs=FUTURE[["promotion", "price"]])
    assert_same(turned.mean, sj.forecast(model, Y, inputs=PAST, future_inputs=FUTURE).mean)


class OwnState(NamedTuple):
    level: jax.Array


class OwnMethod(sj.Method):
    """It knows nothing of inputs, and has no clock."""

    def init(self, model, *, key=None):
        return OwnState(level=jnp.zeros(1))

    def step(self, model, state, y, *, dt=None):
        level = state.level / 2 + model.emission_at(1).offset
        return OwnState(level), sj.Step(level, jnp.eye(1), level, jnp.eye(1), -(level[0] ** 2))


@pytest.mark.parametrize(
    "method",
    [
        sj.Gate(),
        sj.IMM(alternatives=[controlled(control=[[0.0, 1.0]])]),
        sj.Bootstrap(particles=8),
        sj.CEBASS(particles=4, horizons=2, lag=2),
    ],
    ids=lambda method: type(method).__name__,
)
def test_resuming_and_stepping_equal_one_pass(method):
    model = controlled(control=[[1.0, -2.0]], feedthrough=[[0.5, 0.0]])
    ys, inputs = Y.to_numpy()[:20], VALUES[:20]
    whole = sj.filter(model, ys, inputs=inputs, method=method, state=method.init(model, key=KEY))
    state = method.init(model, key=KEY)
    for y, row in zip(ys[:9], inputs[:9], strict=True):
        state, _ = method.step(model, state, y, inputs=row)
    rest = sj.filter(model, ys[9:], inputs=inputs[9:], method=method, state=state)
    assert whole.ok
    assert_same(rest.mean, whole.mean[9:])


def test_a_method_of_ones_own_gets_the_inputs_through_the_model():
    model, method = controlled(feedthrough=[[1.0, 0.0]], inputs=list(X)), OwnMethod()
    state, step = method.step(model.with_inputs(X.iloc[0]), method.init(model), 0.0)
    rest = sj.filter(model, np.zeros(2), inputs=VALUES[1:3], method=method, state=state)
    price = VALUES[:, 0]
    assert_allclose(step.mean, price[0])
    assert_allclose(rest.mean[-1], price[2] + price[1] / 2 + price[0] / 4)


def test_control_and_feedthrough_are_offsets_also_when_smoothing_from_a_state():
    model = controlled(control=[[1.0, -2.0]], feedthrough=[[0.5, 0.0]])
    offsets = controlled(
        transition_offset=sj.PerStep(VALUES @ [1.0, -2.0]),
        observation_offset=sj.PerStep(VALUES[:, 0] / 2),
    )
    state = sj.filter(model, Y[:20], inputs=PAST[:20]).state
    smoothed = sj.smooth(model, Y[20:], inputs=PAST[20:], state=state)
    assert_same(smoothed.mean, sj.smooth(offsets, Y).mean[20:])
    assert_same(sj.simulate(model, key=KEY, inputs=X), sj.simulate(offsets, 46, key=KEY))
    learned = sj.em(model, Y, inputs=PAST, max_steps=3)
    assert_same(learned.history, sj.em(offsets, Y, max_steps=3).history)

    nonlinear = sj.Nonlinear(
        transition=lambda x, u: 0.8 * x + u[0] - 2 * u[1],
        observation=lambda x, u: x + u[0] / 2,
        transition_cov=0.2,
        observation_cov=0.3,
        initial_mean=0.0,
        initial_cov=1.0,
        inputs=2,
    )
    found = sj.log_likelihood(nonlinear, Y, inputs=PAST, method=sj.Extended())
    assert_allclose(found, learned.history[0])


def test_each_series_of_a_fit_or_a_batch_has_its_own_inputs(rng):
    truth = controlled(control=[[1.0, -2.0]])
    inputs = [rng.normal(size=(length, 2)) for length in (100, 100, 70)]
    ys = [
        np.asarray(sj.simulate(truth, key=jax.random.key(i), inputs=own).observations)
        for i, own in enumerate(inputs)
    ]
    fit = sj.fit(controlled(control=sj.Free(np.zeros((1, 2)))), ys, inputs=inputs)
    errors = np.asarray(fit.standard_errors.control)
    assert fit.converged and errors.max() < 0.06
    assert np.all(np.abs(np.asarray(fit.model.control) - [1, -2]) < 3 * errors)
    each = sj.batch(sj.log_likelihood, fit.model, ys, inputs=inputs)
    assert_allclose(each.sum(), fit.log_likelihood)

    future = rng.normal(size=(3, 4, 2))
    ahead = sj.batch(sj.forecast, truth, ys, inputs=inputs, future_inputs=future)
    last = sj.forecast(truth, ys[2], inputs=inputs[2], future_inputs=future[2])
    assert_same(ahead.mean[2], last.mean)


def test_the_gradient_in_the_inputs():
    def score(inputs):
        return sj.log_likelihood(controlled(control=[[1.0, -2.0]]), Y.to_numpy(), inputs=inputs)

    value, gradient = jax.jit(jax.value_and_grad(score))(VALUES[:40])
    change = 1e-6 * np.cos(np.arange(80)).reshape(40, 2)
    assert_allclose(score(VALUES[:40] + change) - value, np.sum(gradient * change), rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.filter(MODEL, Y), "reads the inputs .'price', 'promotion'.: pass `inputs`"),
        (lambda: sj.filter(controlled(), Y, inputs=PAST), "no part of the model reads"),
        (lambda: sj.filter(MODEL, Y, inputs=X), "has 46 rows, but there are 40"),
        (lambda: sj.filter(MODEL, Y, inputs=X[1:41]), "2025-01-02, where 2025-01-01 is due"),
        (lambda: sj.filter(MODEL, Y, inputs=PAST[["price"]]), "no column 'promotion'"),
        (lambda: sj.filter(MODEL, Y, inputs=VALUES[:40].T), r"shape \(T, 2\)"),
        (lambda: sj.filter(MODEL, Y, inputs=PAST.assign(price=Y)), "row 7 of column 'price'"),
        (lambda: sj.forecast(MODEL, Y, 6, inputs=PAST), "pass `future_inputs`"),
        (lambda: sj.forecast(MODEL, Y, 5, inputs=PAST, future_inputs=FUTURE), "has 6 rows"),
        (lambda: sj.forecast(MODEL, Y, inputs=PAST, future_inputs=X[41:]), "2025-02-10 is due"),
        (lambda: sj.Kalman().step(MODEL, sj.Kalman().init(MODEL), 1.0), "pass `inputs`"),
        (lambda: sj.fit(MODEL, [Y, Y, Y], inputs=[PAST, PAST]), "3 series in `ys` and 2"),
        (lambda: sj.batch(sj.filter, MODEL, [Y, Y], inputs=[PAST, X[1:41]]), r"inputs\[1\]"),
        (lambda: sj.filter(MODEL, Y, inputs=PAST, method=sj.SteadyStateKalman()), "every step"),
        (lambda: sj.Regression(inputs=PAST), "The values go with the data"),
        (lambda: sj.Regression(), "either its `covariates`"),
        (lambda: controlled(control=[[1.0]], inputs=["a", "b"]), r"shape \(1, 2\)"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("held", [False, True], ids=["inputs", "covariates"])
def test_regressors_too_far_from_zero_bring_a_warning(rng, held):
    x = rng.normal(size=(50, 2))

    def check(x, dtype):
        part = sj.Regression(x) if held else sj.Regression(inputs=2)
        model = sj.LocalLevel(0.1) + part + sj.Noise(1.0)
        prepare(model, np.zeros(50, dtype), inputs=None if held else x)

    with warnings.catch_warnings(action="error"):
        check(x + 100, np.float32)
        check(x + np.array([1e9, 0]), np.float64)
        check(np.column_stack([np.ones(50), x[:, 0]]), np.float32)
    for offset, dtype in (1e3, np.float32), (1e8, np.float64):
        with pytest.warns(RuntimeWarning, match="times its standard deviation"):
            check(x + offset, dtype)


def test_future_inputs_that_skip_rows_bring_a_warning():
    days = pd.date_range("2024-01-01", periods=12)
    x = pd.DataFrame({"price": np.arange(12.0)}, days)
    model = sj.LocalLevel(0.1) + sj.Regression(inputs="price") + sj.Noise(1.0)
    with pytest.warns(RuntimeWarning, match="Row 1 of `future_inputs` is labelled 2024-01-12"):
        read_past_and_future(model, x["price"][:8], x[:8], x.iloc[[8, 11]], None)
