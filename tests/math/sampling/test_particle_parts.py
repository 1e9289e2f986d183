import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from ssjax.filters.learning_smc.student_mixture import StudentMixture
from ssjax.math.sampling import shrinkage

DEGREES = np.array([1, 4, 300])
MIXTURE = StudentMixture(tuple(DEGREES.tolist()))
SHARES = np.array([0.2, 0.3, 0.5])


@given(st.floats(1e-3, 1e12))
def test_the_mixture_matches_scipy(z):
    logs = np.log(SHARES) + stats.t.logpdf(z, DEGREES)
    square = jnp.asarray(z**2)
    assert_allclose(jax.jit(MIXTURE.log_density)(SHARES, square), special.logsumexp(logs))
    mean = special.softmax(logs) @ ((DEGREES + 1) / (DEGREES + z**2))
    assert_allclose(jax.jit(MIXTURE.mean_weight)(SHARES, square), mean)
    prior = SHARES @ stats.gamma.pdf(1 / z, DEGREES / 2, scale=2 / DEGREES) / z
    assert_allclose(np.exp(jax.jit(MIXTURE.log_prior)(SHARES, -jnp.log(z))), prior, atol=1e-300)


@pytest.mark.parametrize("given_z", [False, True])
def test_weights_follow_the_gamma_quantiles(given_z):
    levels = special.expit(np.linspace(-18, 18, 999))[:, None]
    uniforms = np.stack([np.full((999, 3), 0.5), np.tile(levels, 3)])
    weights, index = jax.jit(MIXTURE.draw)(uniforms, np.eye(3), np.full((999, 3), 9.0), given_z)
    exact = stats.gamma.ppf(levels, (DEGREES + given_z) / 2, scale=2 / (DEGREES + 9 * given_z))
    assert_allclose(weights, exact, rtol=1e-4)
    assert (index == np.arange(3)).all()


@given(st.integers(0, 1000), st.floats(0.5, 0.99), st.floats(0.2, 20))
def test_a_dirichlet_kernel_keeps_the_mean_and_the_variance(seed, shrink, concentration):
    rng = np.random.default_rng(seed)
    weights, shares = rng.dirichlet(np.ones(50)), rng.dirichlet(np.full(3, concentration), 50)
    kernels = np.asarray(jax.jit(shrinkage.dirichlet_parameters)(weights, shares, shrink))
    centres = kernels / kernels.sum(axis=1, keepdims=True)
    mean = weights @ shares
    within = np.array([stats.dirichlet.var(kernel) for kernel in kernels])
    assert_allclose(weights @ centres, mean)
    after = weights @ (within + (centres - mean) ** 2)
    assert_allclose(after.sum(), (weights @ (shares - mean) ** 2).sum())
