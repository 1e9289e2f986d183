"""The filter, smoother, likelihood and draws against dense Gaussian conditioning."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import ssjax as sj
from ssjax.math.gaussian.diffuse import _covariance_of, exact_zeros_in_rotations
from tests.oracles import (
    by_both_smoothers,
    dense_posterior,
    directional_derivatives,
    model_of,
    random_matrices,
    unit_level,
)

LENGTH = 8
EXACT = {"rtol": 1e-8, "atol": 1e-8}


def with_gaps(rng, p, share=0.25):
    ys = rng.normal(size=(LENGTH, p))
    return np.where(rng.uniform(size=ys.shape) < share, np.nan, ys)


def check_against_dense(matrices, ys):
    model, dense = model_of(matrices), dense_posterior(matrices, ys)
    filtered = sj.filter(model, ys)
    assert filtered.ok
    assert_allclose(filtered.log_likelihood, dense.log_likelihood, **EXACT)
    for smoothed in by_both_smoothers(model, ys):
        assert smoothed.ok
        assert_allclose(smoothed.mean, dense.mean, **EXACT)
        assert_allclose(smoothed.cov, dense.cov, **EXACT)
    for t in (2, 5):
        so_far = dense_posterior(matrices, ys[: t + 1])
        assert_allclose(filtered.mean[t], so_far.mean[t], **EXACT)
        assert_allclose(filtered.cov[t], so_far.cov[t], **EXACT)


@given(seed=st.integers(0, 2**31), rank=st.sampled_from([None, 0, 1, 2]), gaps=st.floats(0, 0.9))
def test_any_gaps_and_any_rank(seed, rank, gaps):
    rng = np.random.default_rng(seed)
    matrices = random_matrices(rng, 3, 2, LENGTH, noise_rank=rank)
    check_against_dense(matrices, with_gaps(rng, 2, gaps))


@pytest.mark.parametrize(("n", "p"), [(5, 6), (16, 14)])
@pytest.mark.parametrize("rank", [None, 2])
def test_sizes_that_take_other_code_paths(rng, n, p, rank):
    check_against_dense(random_matrices(rng, n, p, LENGTH, noise_rank=rank), with_gaps(rng, p))


@given(seed=st.integers(0, 2**31), rank=st.sampled_from([None, 1]))
def test_partly_diffuse_start(seed, rank):
    rng, diffuse = np.random.default_rng(seed), [True, False, True]
    matrices, ys = random_matrices(rng, 3, 2, LENGTH, noise_rank=rank), with_gaps(rng, 2, 0.1)
    ys[0, 0] = np.nan
    dense = dense_posterior(matrices, ys, diffuse)
    pinning = ys.copy()
    pinning.flat[np.flatnonzero(~np.isnan(ys))[2:]] = np.nan
    rest = dense.log_likelihood - dense_posterior(matrices, pinning, diffuse).log_likelihood
    for smoothed in by_both_smoothers(model_of(matrices, diffuse=diffuse), ys):
        assert_allclose(smoothed.mean, dense.mean, **EXACT)
        assert_allclose(smoothed.cov, dense.cov, **EXACT)
        assert_allclose(smoothed.log_likelihood, rest, **EXACT)


@pytest.mark.parametrize(("rank", "diffuse"), [(None, [True, False, True]), (1, None)])
def test_posterior_draws_have_the_joint_distribution(rng, rank, diffuse):
    matrices, ys = random_matrices(rng, 3, 2, LENGTH, noise_rank=rank), with_gaps(rng, 2)
    model, count = model_of(matrices, diffuse=diffuse or False), 20_000
    draws = sj.sample_posterior(model, ys, key=jax.random.key(0), draws=count)
    dense = dense_posterior(matrices, ys, diffuse)
    error = np.reshape(draws - dense.mean, (count, -1))
    spread = np.sqrt(np.diag(dense.joint_cov)) + 1e-7
    assert np.all(np.abs(error.mean(axis=0)) < 5 * spread / count**0.5)
    bound = 5 * np.outer(spread, spread) * (2 / count) ** 0.5
    assert np.all(np.abs(error.T @ error / count - dense.joint_cov) < bound)


@pytest.mark.parametrize(("n", "p", "diffuse"), [(2, 2, True), (16, 14, False)])
def test_likelihood_gradient(rng, n, p, diffuse):
    model, ys = model_of(random_matrices(rng, n, p, LENGTH), diffuse=diffuse), with_gaps(rng, p)
    exact, numeric = directional_derivatives(lambda m: sj.log_likelihood(m, ys), model, rng)
    assert_allclose(exact, numeric, rtol=1e-6)


def test_smoother_gradient_with_singular_noise_and_a_diffuse_start(rng):
    ys = with_gaps(rng, 1)

    def summary(scales):
        result = sj.smooth(sj.LocalLinearTrend(0.0, scales[0]) + sj.Noise(scales[1]), ys)
        return result.mean.sum() + result.cov.sum()

    assert_allclose(*directional_derivatives(summary, np.array([0.3, 0.8]), rng), rtol=1e-6)


def test_diffuse_trend_without_noise_is_least_squares():
    result = sj.smooth(sj.LocalLinearTrend(0, 0) + sj.Noise(1e-3), np.array([1.0, 2, 4]))
    assert_allclose(result.mean[0], [5 / 6, 1.5], rtol=1e-10)


def test_huge_prior_leaves_smoothed_variances_positive(rng):
    trend = {"transition": [[1, 1], [0, 1]], "transition_cov": np.eye(2), "observation": [1, 0]}
    ys = rng.normal(size=LENGTH)
    wide = sj.smooth(unit_level(**trend, initial_cov=1e10 * np.eye(2)), ys)
    flat = sj.smooth(sj.LocalLinearTrend(1, 1) + sj.Noise(1), ys)
    assert_allclose(wide.cov, flat.cov, atol=1e-5)


def test_inputs_in_the_smoother():
    result = sj.smooth(unit_level(transition_offset=10), [0, 10, 20])
    assert_allclose(result.mean[:, 0], [0, 10, 20], atol=1e-12)


def test_states_that_the_data_cannot_separate_stay_unknown(rng):
    result = sj.smooth(sj.LocalLevel() + sj.LocalLevel() + sj.Noise(), rng.normal(size=LENGTH))
    assert np.isinf(result.components["level_2"].cov).all() and np.isfinite(result.log_likelihood)


@jax.jit
def equations_of(model):
    return model.transition_at(1), model.emission_at(1)


@settings(max_examples=300)
@given(
    seed=st.integers(0, 2**31),
    scales=st.tuples(*[st.sampled_from([0.0, 0.3, 1.0])] * 3),
    form=st.sampled_from(["dummy", "trigonometric"]),
)
def test_diffuse_structural_models_with_still_components_and_early_gaps(seed, scales, form):
    rng, length = np.random.default_rng(seed), 20
    model = sj.LocalLinearTrend(*scales[:2]) + sj.Seasonal(4, scales[2], form=form) + sj.Noise()
    ys = rng.normal(size=(length, 1))
    ys[:10][rng.uniform(size=10) < 0.4] = np.nan
    transition, emission = equations_of(model)
    names = [f"{x}{y}" for x in ("transition", "observation") for y in ("", "_offset", "_cov")]
    values = *transition, emission.matrix, emission.offset, emission.cov
    matrices = {k: np.stack([np.asarray(v)] * length) for k, v in zip(names, values, strict=True)}
    matrices |= {"initial_mean": np.zeros(5), "initial_cov": np.eye(5)}
    dense = dense_posterior(matrices, ys, [True] * 5)
    for smoothed in by_both_smoothers(model, ys):
        assert_allclose(smoothed.mean, dense.mean, **EXACT)
        assert_allclose(smoothed.cov, dense.cov, **EXACT)


def quarter_and_half_turns():
    """A level and a season of period 4, as users write it: with cos(pi / 2) and sin(pi) in it."""
    turns = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in (np.pi / 2, np.pi)]
    return block_diag(1, *turns), np.array([[1.0, 1, 0, 1, 0]])


def fourier_terms():
    angles = np.pi / 2 * np.arange(3 * LENGTH)
    return np.eye(3), np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], 1)[:, None]


@pytest.mark.parametrize("build", [quarter_and_half_turns, fourier_terms])
def test_the_rounding_left_in_a_sine_pins_no_diffuse_state_down(rng, build):
    ys = rng.normal(size=3 * LENGTH)
    ys[[1, 3]] = np.nan

    def signal(transition, observation):
        model = sj.LinearGaussian(
            transition=transition,
            transition_cov=np.full(len(transition), 0.01),
            observation=sj.PerStep(observation) if observation.ndim == 3 else observation,
            observation_cov=1.0,
            diffuse=True,
        )
        smoothed = sj.smooth(model, ys)
        return np.append(smoothed.components["state"].mean, smoothed.log_likelihood)

    assert_allclose(signal(*build()), signal(*map(np.round, build())), **EXACT)


def test_small_entries_that_only_reflect_units_are_kept():
    turn = np.array([[0.6, 0.8e-20], [-0.8e20, 0.6]])
    for matrix in (turn, np.array([[1, 1e-20], [0, 1]]), np.diag([1, 1e-20])):
        assert (exact_zeros_in_rotations(jax.numpy.asarray(matrix)) == matrix).all()


@pytest.mark.parametrize("columns", [0, 1, 2])
def test_the_product_of_many_weak_columns_and_its_slope(rng, columns):
    """From 64 columns on, a branch takes a lone one in O(n^2)."""
    weak, change = rng.normal(size=(2, 70, 64))
    weak[:, columns:] = 0
    product, slope = jax.jit(lambda w, c: jax.jvp(_covariance_of, (w,), (c,)))(weak, change)
    assert_allclose(product, weak @ weak.T, atol=1e-12)
    assert_allclose(slope, change @ weak.T + weak @ change.T, atol=1e-12)


def test_a_block_update_keeps_the_variances_that_a_subtraction_would_cancel():
    identity = np.eye(16)
    model = sj.LinearGaussian(
        transition=identity,
        transition_cov=identity,
        observation=identity,
        observation_cov=0.3 * identity,
        initial_cov=7e14 * identity,
    )
    assert_allclose(sj.filter(model, np.ones((1, 16))).cov[0], 0.3 * identity, atol=1e-12)
