"""`Parametric`, priors, and the unconstrained vector."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import ssjax as sj
from ssjax.learning.estimates import learned_entries
from tests.oracles import NILE


def tied(parameters):
    noise = jnp.exp(parameters["log_noise"])
    return sj.LocalLevel(parameters["ratio"] * noise) + sj.Noise(noise)


def test_a_parametric_fit_with_a_prior_is_the_posterior_mode():
    model = sj.Parametric(tied, {"log_noise": 3.0, "ratio": sj.Fixed(0.3)})
    fit = sj.fit(model, NILE, log_prior=lambda model: -((model["noise"].scale - 90) ** 2) / 50)

    def score(noise):
        return float(sj.log_likelihood(sj.LocalLevel(0.3 * noise) + sj.Noise(noise), NILE))

    best = optimize.minimize_scalar(lambda x: (x - 90) ** 2 / 50 - score(x), (80.0, 120.0))
    assert fit.converged and list(fit.parameters) == ["log_noise"]
    assert_allclose(fit.model["noise"].scale, best.x, rtol=1e-5)
    assert_allclose(fit.log_likelihood, score(best.x), rtol=1e-6)
    assert_allclose(sj.log_likelihood(fit.model, NILE), fit.log_likelihood)
    method = sj.Kalman()
    assert method.step(fit.model, method.init(fit.model), NILE[0])[1].mean == NILE[0]
    with pytest.raises(TypeError, match="inside `build`"):
        model + sj.Noise()
    with pytest.raises(TypeError, match="must return an ssjax model"):
        sj.Parametric(lambda parameters: parameters, 1.0)


MODEL = (
    sj.VAR(coefficients=np.array([[[0.5, 0.1], [0.0, 0.3]]]), mean=None)
    + sj.ARMA([0.5, -0.2], [0.3], [sj.Fixed(1.0), 2.0], channels=2)
    + sj.Regression(inputs=1, channels=2)
    + sj.LinearGaussian(
        transition=np.eye(2),
        transition_cov=np.eye(2),
        observation=np.eye(2),
        observation_cov=sj.Free(np.eye(2)),
        diffuse=True,
    ),
    sj.IMM(switching=sj.Free(0.9)),
)
VECTOR, CONSTRAIN, LOG_JACOBIAN = sj.unconstrain(MODEL)
CONSTRAIN, LOG_JACOBIAN = jax.jit(CONSTRAIN), jax.jit(LOG_JACOBIAN)


def natural(vector):
    return np.array(list(learned_entries(*MODEL, values=CONSTRAIN(vector)).values()))


def test_the_vector_has_one_entry_for_each_degree_of_freedom():
    # The VAR has 4 + 2 + 1, the ARMA 2 + 1 + 1, the matrices 2 + 3, and the switches 2.
    assert VECTOR.shape == (18,)
    assert_allclose(natural(VECTOR), list(learned_entries(*MODEL).values()), atol=1e-12)


@settings(max_examples=3)
@given(st.integers(0, 1000))
def test_any_vector_is_legal_and_its_jacobian_matches_differences(seed):
    vector = np.random.default_rng(seed).normal(size=18)
    model, _ = CONSTRAIN(vector)
    assert np.abs(np.linalg.eigvals(model["var"].coefficients[0])).max() < 1
    assert np.abs(np.roots(np.r_[1, -model["arma"].ar])).max() < 1
    jacobian = [
        (natural(vector + step) - natural(vector - step)) / 2e-6 for step in 1e-6 * np.eye(18)
    ]
    assert_allclose(LOG_JACOBIAN(vector), np.linalg.slogdet(jacobian)[1], atol=1e-6)


def test_a_vector_outside_the_legal_values_has_no_density():
    _, _, log_jacobian = sj.unconstrain(sj.ARMA([0.5, sj.Fixed(0.0)], scale=sj.Fixed(1.0)))
    assert jax.jit(jax.vmap(log_jacobian))(np.array([[0.0], [10.0]])).tolist() == [
        np.log(0.25),
        -np.inf,
    ]
