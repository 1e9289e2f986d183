"""`.ok` is true only if every returned number can be used."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssjax as sj
from tests.oracles import unit_level

YS = np.array([1.0, 2.0, 0.5])


class Spoiling(sj.Kalman):
    """Reports one field wrongly, with a sound state and likelihood."""

    field: str = "cov"
    value: float = np.nan

    def init(self, model, *, key=None):
        return sj.Kalman().init(model)

    def step(self, model, state, y, *, dt=None):
        state, step = sj.Kalman().step(model, state, y, dt=dt)
        spoilt = jnp.full_like(getattr(step, self.field), self.value)
        return state, step._replace(**{self.field: spoilt})


@pytest.mark.parametrize(
    ("field", "value"),
    [("cov", np.nan), ("cov", -1.0), ("expected", np.nan), ("expected_cov", -1.0)],
)
def test_a_nan_or_a_negative_variance_in_any_field(field, value):
    method = Spoiling(field=field, value=value)
    with pytest.warns(RuntimeWarning, match="`filter` failed.*NaN or infinite, or a variance"):
        assert not sj.filter(unit_level(), YS, method=method).ok


def test_impossible_data_are_named_with_their_row():
    exact = unit_level(transition_cov=0, observation_cov=0)
    with pytest.warns(RuntimeWarning, match="at row 1.*zero probability.*add `Noise`"):
        assert not sj.filter(exact, YS).ok
    with pytest.warns(RuntimeWarning, match="`log_likelihood` failed.*zero probability"):
        assert sj.log_likelihood(exact, YS) == -np.inf
    with pytest.warns(RuntimeWarning, match="`smooth` failed"):
        assert not sj.smooth(exact, YS).ok


def test_infinite_and_zero_variances_are_sound():
    with warnings.catch_warnings(action="error"):
        assert sj.filter(sj.LocalLinearTrend() + sj.Noise(0.0), YS).ok


def test_a_forecast_past_the_covariates_fails_under_jit():
    model = sj.Regression(np.arange(1.0, 5.0)) + sj.Noise()
    forecast = jax.jit(sj.forecast, static_argnums=2)
    assert forecast(model, YS, 1).ok
    assert not forecast(model, YS, 2).ok


def test_a_model_without_moments_has_no_forecast():
    model = sj.GeneralModel(
        initial=lambda key, parameters: jax.random.normal(key, (1,)),
        transition=lambda key, parameters, state, when: state,
        log_density=lambda parameters, state, y, when: -jnp.sum((y - state) ** 2),
    )
    with pytest.raises(ValueError, match="observation_moments"):
        sj.forecast(model, YS, 2, method=sj.Bootstrap(4), key=jax.random.key(0))
