import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

from ssjax.math.sampling import resampling

prune_on_a_grid = jax.jit(jax.vmap(lambda u, w: resampling.prune(u, w, 4), (0, None)))


@pytest.mark.parametrize("scheme", resampling.SCHEMES)
def test_mean_counts(scheme):
    keys = jax.random.split(jax.random.key(0), 20_000)
    log_weights = jnp.log(jnp.array([0.6, 0.3, 0.1]))
    chosen = jax.jit(jax.vmap(lambda key: resampling.resample(key, log_weights, scheme)))(keys)
    assert_allclose(np.bincount(np.ravel(chosen)) / len(keys), [1.8, 0.9, 0.3], atol=0.025)


def test_indices_stay_on_positive_weights_that_sum_to_just_under_one():
    weights = jnp.array([0, 0.6, 0.3, 0.0999999, 0], jnp.float32)
    points = jnp.array([0, 0.99999994, 1], jnp.float32)
    assert resampling.inverse_cdf(weights, points).tolist() == [1, 3, 3]


@given(st.lists(st.floats(-6, 0) | st.sampled_from([-np.inf, -1000]), min_size=9, max_size=9))
def test_pruning_is_unbiased_and_keeps_no_duplicates(log_weights):
    log_weights, points = np.array([0.0, *log_weights]), (np.arange(4000) + 0.5) / 4000
    chosen, kept = map(np.asarray, prune_on_a_grid(points, log_weights))
    mean = np.bincount(chosen.ravel(), np.exp(kept).ravel(), 10) / len(points)
    assert_allclose(mean, np.exp(log_weights), atol=2e-3)
    assert_allclose(np.exp(kept).sum(axis=1), np.exp(log_weights).sum())
    live = np.isfinite(kept)
    assert np.all(live.sum(axis=1) == min(4, np.isfinite(log_weights).sum()))
    assert np.all((np.diff(chosen) > 0) | ~live[:, 1:])


@pytest.mark.parametrize("alive", [3, 8, 30])
def test_the_cut_for_accelerators_keeps_the_same_candidates(rng, alive):
    log_weights = np.where(np.arange(30) < alive, 4 * rng.normal(size=30), -np.inf)
    by_search = jax.jit(resampling.cut_by_search, static_argnums=1)(log_weights, 8)
    by_sorting = jax.jit(resampling.cut_by_sorting, static_argnums=1)(log_weights, 8)
    chances = [np.exp(np.minimum(log_weights - cut, 0)) for cut in (by_search, by_sorting)]
    np.testing.assert_allclose(*chances)
    np.testing.assert_allclose(chances[1].sum(), min(alive, 8))
