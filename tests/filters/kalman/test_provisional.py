import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from ssjax.core.series import Series

LENGTH = 300


def value_and_gradient(model, ys):
    def total(model):
        return sj.Kalman().provisional_objective(model, Series(ys=ys[:, None]))

    return jax.jit(jax.value_and_grad(total, has_aux=True))(model)


@pytest.mark.parametrize(
    "model",
    [
        sj.LocalLinearTrend(0.3, 0.05) + sj.Seasonal(12, 0.1) + sj.Noise(0.0),
        sj.LocalLevel(0.3) + sj.Cycle(7.3, 0.2, damping=None) + sj.Noise(1.0),
    ],
    ids=["a season with no noise", "a learned diffuse period"],
)
def test_it_equals_the_exact_likelihood_and_its_gradient(rng, model):
    ys = np.where(rng.uniform(size=LENGTH) < 0.2, np.nan, rng.normal(size=LENGTH))
    (value, reliable), slopes = value_and_gradient(model, ys)
    expected, expected_slopes = jax.value_and_grad(sj.log_likelihood)(model, ys)
    assert reliable
    assert_allclose(value, expected, rtol=1e-10)
    assert_allclose(jax.tree.leaves(slopes), jax.tree.leaves(expected_slopes), rtol=1e-7, atol=1e-9)


def test_it_disowns_a_long_harmonic_season_and_fit_goes_the_exact_way(rng):
    model = sj.LocalLevel(0.1) + sj.Seasonal(365, sj.Fixed(0.0), harmonics=2) + sj.Noise(1.0)
    ys = rng.normal(size=100)
    _, reliable = sj.Kalman().provisional_objective(model, Series(ys=ys[:, None]))
    assert not reliable
    fitted = sj.fit(model, ys, standard_errors=False)
    assert fitted.converged
    assert_allclose(fitted.log_likelihood, sj.log_likelihood(fitted.model, ys), rtol=1e-9)


def test_it_disowns_a_start_that_outlasts_its_head(rng):
    ys = np.where(np.arange(LENGTH) < 280, np.nan, rng.normal(size=LENGTH))
    model = sj.LocalLevel(0.3) + sj.Noise(1.0)
    _, reliable = sj.Kalman().provisional_objective(model, Series(ys=ys[:, None]))
    assert not reliable
