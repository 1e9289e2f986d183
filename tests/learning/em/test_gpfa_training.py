"""Both trainers of GPFA on data from a known model."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import subspace_angles

import ssjax as sj
from ssjax import kernels as k
from tests.models.gp.test_kernels import matern

LENGTH, CHANNELS, LENGTHSCALES = 800, 6, (3.0, 8.0)
GUESS = k.Matern32(1.5), k.Matern32(25.0)
KNOWN = tuple(k.Matern32(sj.Fixed(scale), sj.Fixed(4.0)) for scale in LENGTHSCALES)


@functools.cache
def truth():
    """The latents have equal variances, so principal components alone cannot tell them apart."""
    rng, lags = np.random.default_rng(0), np.abs(np.arange(LENGTH)[:, None] - np.arange(LENGTH))
    factors = [np.linalg.cholesky(matern(3, lags, scale, 4.0)) for scale in LENGTHSCALES]
    latents = np.column_stack([factor @ rng.normal(size=LENGTH) for factor in factors])
    loading = np.linalg.qr(rng.normal(size=(CHANNELS, 2)))[0]
    return loading, 10 + latents @ loading.T + rng.normal(0, 0.3, (LENGTH, CHANNELS))


def degrees_off(model):
    return np.degrees(subspace_angles(np.array(model.loading)[:CHANNELS], truth()[0]).max())


def never_falls(history):
    return np.all(np.diff(history) >= -1e-9 * np.abs(history[1:]))


def test_both_trainers_recover_the_model_from_a_wrong_subspace(rng):
    loading, ys = truth()
    ys = ys.copy()
    ys[-60:][rng.random((60, CHANNELS)) < 0.2] = np.nan
    start = sj.GPFA(
        GUESS, np.linalg.qr(loading + rng.normal(0, 0.3, loading.shape))[0], offset=10.0
    )
    assert degrees_off(start) > 25
    by_em, by_fit = sj.em(start, ys, max_steps=60), sj.fit(start, ys, standard_errors=False)
    for model in by_em.model, by_fit.model:
        assert degrees_off(model) < 10
        assert_allclose([kernel.lengthscale for kernel in model.kernels], LENGTHSCALES, rtol=0.25)
        assert_allclose(model.noise_scale, 0.3, rtol=0.05)
        assert_allclose(model.loading.T @ model.loading, np.eye(2), atol=1e-12)
    assert never_falls(by_em.history)
    assert by_fit.converged, by_fit.steps
    assert_allclose(by_em.log_likelihood, by_fit.log_likelihood, atol=0.5)


@pytest.mark.parametrize("orthogonal", [True, False])
def test_the_start_gives_each_kernel_its_own_latent_despite_outliers_and_gaps(orthogonal, rng):
    loading, ys = truth()
    ys = np.where(rng.random(ys.shape) < 0.05, np.nan, ys)
    ys[::12, 0] += 50
    for order in slice(None), slice(None, None, -1):
        found = np.array(sj.GPFA.from_data(GUESS[order], ys, orthogonal=orthogonal).loading)
        cosines = np.sum(found * loading[:, order], axis=0) / np.linalg.norm(found, axis=0)
        assert np.abs(cosines).min() > 0.95


def test_robust_em_ignores_anomalies_in_the_training_data():
    ys = truth()[1].copy()
    ys[::12, 0] += 20
    start = sj.GPFA.from_data(KNOWN, ys)
    assert degrees_off(sj.GPFA.from_data(KNOWN, ys, robust=False)) > 45
    result = sj.em(start, ys, method=sj.Gate(), max_steps=15)
    assert degrees_off(result.model) < 3
    assert_allclose(result.model.noise_scale, 0.3, rtol=0.05)
    assert result.rejected[::12].all() and result.rejected.mean() < 0.1


def test_constant_and_duplicated_channels_are_harmless():
    ys = truth()[1][:150]
    ys = np.column_stack([ys, np.full(150, 0.1), ys[:, 0]])
    start = sj.GPFA.from_data(KNOWN, ys, orthogonal=False)
    result = sj.em(start, ys, max_steps=500, tolerance=1e-300)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result.model))
    assert result.steps > 100 and never_falls(result.history)
    assert np.flatnonzero(result.floored).tolist() == [6]
    assert np.sqrt(result.model.mixing().variances[0]) > 0.2
    assert degrees_off(result.model) < 10
    assert_array_equal(*map(jax.tree.leaves, (result.model.kernels, KNOWN)))


@pytest.mark.parametrize(
    ("ys", "times", "message"),
    [
        (np.zeros(50), None, r"shape \(T, D\)"),
        (np.zeros((3, 4)), None, "more than 4 observed rows"),
        (np.full((9, 4), np.inf), None, "infinite at row 0"),
        (np.zeros((9, 4)), -np.arange(9), "in order"),
    ],
)
def test_bad_training_data_are_refused(ys, times, message):
    with pytest.raises(ValueError, match=message):
        sj.GPFA.from_data(GUESS, ys, times=times)
