import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

import ssjax as sj
from tests.contract import MethodContract, assert_same
from tests.oracles import directional_derivatives, unit_level


class TestSteadyStateKalman(MethodContract):
    def method(self, unit=1.0):
        # Loose enough that the short series takes both kinds of step.
        return sj.SteadyStateKalman(tolerance=0.05)

    def test_the_gain_solves_the_riccati_equation(self):
        model = self.model()
        a, c, r = model.transition, model.observation, model.observation_cov
        predicted = solve_discrete_are(a.T, c.T, model.transition_cov, r)
        gain = predicted @ c.T @ np.linalg.inv(c @ predicted @ c.T + r)
        state = self.method().init(model)
        assert_allclose(state.gain.innovation.gain, gain, atol=1e-13)
        assert_allclose(state.gain.cov, predicted - gain @ c @ predicted, atol=1e-13)
        steady = (self.in_halves(self.data())[0].cov == state.gain.cov).all(axis=(1, 2))
        assert steady[-4:].all() and not steady[np.isnan(self.data()).any(axis=1)].any()

    def test_a_huge_tolerance_gives_the_textbook_filter(self, rng):
        model, method = self.model(), sj.SteadyStateKalman(tolerance=1e9)
        ys, state = rng.normal(size=(12, 2)), method.init(model)
        means, gain = sj.filter(model, ys, method=method, state=state).mean, state.gain
        predicted = means[:-1] @ model.transition.T
        errors = ys[1:] - model.observation_offset - predicted @ model.observation.T
        assert_allclose(means[1:], predicted + errors @ gain.innovation.gain.T, atol=1e-12)


def test_a_diffuse_model_with_gaps_and_uneven_times_follows_kalman(rng):
    times = 0.5 * np.delete(np.arange(201), 120)
    ys = np.where(np.arange(200) == 60, np.nan, rng.normal(size=200))
    method = sj.SteadyStateKalman(tolerance=1e-9, spacing=0.5)
    # The second model never stops learning its level, so it has no steady state.
    for scale, steady in [(0.8, True), (0.0, False)]:
        model = sj.LocalLevel(scale) + sj.Noise()
        result, exact = (sj.filter(model, ys, times=times, method=m) for m in (method, sj.Kalman()))
        assert_same(result[:7], exact[:7], 1e-8)
        assert result.state.exists == result.state.reached == steady


def test_the_gradient_is_finite_where_the_riccati_iteration_overflows(rng):
    model, ys = unit_level(transition=1.5, observation=0), rng.normal(size=5)
    score = jax.tree_util.Partial(sj.log_likelihood, ys=ys, method=sj.SteadyStateKalman())
    assert_allclose(*directional_derivatives(score, model, rng), rtol=1e-6)


def test_it_refuses_a_model_that_varies():
    with pytest.raises(ValueError, match="same at every step"):
        sj.filter(sj.Regression([1.0, 2]) + sj.Noise(), [0, 0], method=sj.SteadyStateKalman())
