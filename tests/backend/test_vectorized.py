import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from ssjax.backend import vectorized
from ssjax.backend.fusion import materialize
from ssjax.math.sampling import mixtures

LOG = jax.jit(vectorized.log)


@given(st.floats(min_value=2.3e-308, allow_infinity=False))
def test_the_log_is_right_to_rounding(x):
    near = np.array([x, 1 + 1 / (1 + x), 1 - 1 / (2 + x)])
    assert_allclose(LOG(near), np.log(near), rtol=5e-16)


def test_the_log_at_the_edges_and_its_derivatives():
    edges = np.array([0, -0.0, -1, np.inf, -np.inf, np.nan, 1])
    assert_array_equal(LOG(edges), [-np.inf, -np.inf, np.nan, np.inf, np.nan, np.nan, 0])
    assert_allclose(jax.grad(jax.grad(vectorized.log))(4.0), -1 / 16)


def test_the_sine_is_right_to_rounding():
    angles = np.linspace(-np.pi / 2, np.pi / 2, 1001)
    assert_allclose(vectorized.sine(jnp.asarray(angles)), np.sin(angles), rtol=1e-15)


def test_storing_a_value_changes_neither_it_nor_its_gradient(rng):
    x = np.append(rng.normal(size=5), [np.inf, np.nan, 0]).reshape(4, 2)
    assert_array_equal(jax.jit(jax.vmap(materialize))(x), x)
    slopes = jax.vmap(jax.grad(lambda x: jnp.sum(materialize(x**2))))(x)
    assert_array_equal(slopes, 2 * x)


@pytest.mark.parametrize("size", [10, 3000])
def test_moments_are_the_same_however_many_particles_there_are(rng, size):
    weights, points = rng.dirichlet(np.ones(size)), rng.normal(size=(size, 2))
    mean, cov = jax.jit(mixtures.moments)(weights, points)
    assert_allclose(mean, weights @ points)
    assert_allclose(cov, np.cov(points.T, aweights=weights, ddof=0))
