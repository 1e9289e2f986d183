import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from ssjax.filters.learning_smc import sweep
from ssjax.filters.learning_smc.statistics import SufficientStatistics
from ssjax.filters.learning_smc.system import UnitScaleSystem
from ssjax.math.gaussian.belief import Belief, Emission
from tests.oracles import dense_posterior

KEY = jax.random.key(0)
ROWS = 6


def level_target(prior, ys):
    """A local level that is N(0, 1) before the first row, with units of 1."""
    one, zero = jnp.ones((ROWS, 1, 1)), jnp.zeros((ROWS, 1))
    systems = UnitScaleSystem(
        y=ys[:, None],
        transition_matrix=one,
        transition_offset=zero,
        shock_loadings=one,
        emission=Emission(matrix=one, offset=zero, cov=one, independent=True),
        channel_loadings=one,
    )
    belief = Belief(mean=zero[0], cov=one[0])
    return sweep.GibbsTarget(prior=prior, units=jnp.ones(2), initial_belief=belief, systems=systems)


def test_sweeps_keep_the_joint_distribution(rng):
    """Geweke (2004): redrawing the data between sweeps must leave every unknown at its prior."""
    size, degrees = 4000, np.array([2, 20])
    prior = sj.NoisePrior(mean_bound=2.0, variance_bound=0.3, degrees=degrees, concentration=0.7)
    fractions, shares = rng.random((size, 1, 2, 2)), rng.dirichlet([0.7, 0.7], (size, 1, 2))
    a, b = 2.0 * fractions[..., 0], 0.3 * fractions[..., 1]
    precisions = rng.gamma(a**2 / b, b / a)
    v = degrees[(rng.random((size, ROWS, 1, 2)) > shares[:, None, ..., 0]).astype(int)]
    # A few precisions are beyond floating point. The rest are far from that edge.
    usable = (precisions > 1e-12).all(axis=(1, 2))
    statistics = SufficientStatistics(
        fractions=fractions, shares=shares, counts=0 * a, sum_of_squares=0 * a
    )
    start = sweep.Chains(
        statistics=statistics,
        variances=1 / np.maximum(precisions, 1e-12),
        noise_weights=rng.gamma(v / 2, 2 / v),
    )

    @jax.jit
    @jax.vmap
    def advance(key, chains, ys):
        uniform_key, gamma_key = jax.random.split(key)
        return sweep.gibbs_sweep(uniform_key, gamma_key, level_target(prior, ys), chains)[0]

    chains = start
    for key in jax.random.split(KEY, 12):
        noises = np.sqrt(chains.variances[:, None] / chains.noise_weights)[:, :, 0]
        noises = noises * rng.normal(size=noises.shape)
        ys = rng.normal(size=(size, 1)) + noises[..., 1].cumsum(axis=1) + noises[..., 0]
        ys[:, 3] = np.nan
        chains = jax.tree.map(np.asarray, advance(jax.random.split(key, size), chains, ys))

    def features(chains):
        (a, b), share = chains.statistics.fractions[:, 0].T, chains.statistics.shares[:, 0, :, 0].T
        scale, weights = (
            1 / (1 + chains.variances[:, 0].T),
            1 / (1 + chains.noise_weights[:, :, 0].T),
        )
        spread = ((weights - 0.5) ** 2).mean(axis=1)
        parts = [a, b, share, scale, weights.mean(axis=1), spread, share**2, scale**2]
        return np.concatenate([*parts, a * scale, share * spread, scale * spread])[:, usable]

    before, after = features(start), features(chains)
    change = after - before
    assert np.abs(change.mean(axis=1) / change.std(axis=1)).max() < 3.5 / np.sqrt(usable.sum())
    assert (change.std(axis=1) > 0.3 * before.std(axis=1)).all()


@pytest.mark.slow
def test_with_known_gaussian_noise_the_states_match_dense_conditioning(rng):
    """Correlated channels, missing cells, a diffuse state, an absent shock and a varying one."""
    length = 8
    matrices = {
        "transition": np.tile([[1.0, 0.5], [0.0, 0.9]], (length, 1, 1)),
        "transition_cov": np.array([np.diag([1.0 + t % 3, 0.0]) for t in range(length)]),
        "transition_offset": rng.normal(size=(length, 2)),
        "observation": rng.normal(size=(length, 2, 2)),
        "observation_cov": np.tile([[1.0, 0.6], [0.6, 2.0]], (length, 1, 1)),
        "observation_offset": rng.normal(size=(length, 2)),
    }
    first = {"initial_mean": np.array([0.0, 1.0]), "initial_cov": np.diag([0.0, 2.0])}
    varying = {name: sj.PerStep(value) for name, value in matrices.items()}
    model = sj.LinearGaussian(**varying, **first, diffuse=[True, False])
    ys = 2 * rng.normal(size=(length, 2))
    ys[3], ys[5, 0] = np.nan, np.nan
    result = sj.gibbs(model, ys, key=KEY, prior=sj.NoisePrior(degrees=[300]), chains=2, draws=400)
    draws = {name: np.reshape(x, (800, *x.shape[2:])) for name, x in result.posterior.items()}
    assert result.ok and not draws["transition_scale"][:, 1].any()
    assert all(len(result.dims[name]) == x.ndim - 1 for name, x in draws.items())
    assert (result.observation_weight[3] == 1).all()

    # Given its own scales and weights, each path is a draw from a known Gaussian.
    mixing, scores = np.array([[1.0, 0.0], [0.6, 1.0]]), []
    for i in range(800):
        own = draws["observation_scale"][i] ** 2 / draws["observation_weight"][i]
        factor = draws["transition_scale"][i, 0] ** 2 / 2 / draws["transition_weight"][i, :, 0]
        known = {
            "observation_cov": mixing * own[:, None, :] @ mixing.T,
            "transition_cov": matrices["transition_cov"] * factor[:, None, None],
        }
        exact = dense_posterior(matrices | first | known, ys, diffuse=[True, False])
        scores.append((draws["state"][i] - exact.mean) / np.sqrt(np.einsum("tii->ti", exact.cov)))
    assert_allclose(np.mean(scores, axis=0), 0, atol=4 / np.sqrt(800))
    assert_allclose(np.std(scores, axis=0), 1, atol=4 / np.sqrt(1600))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chains": 0}, "chains"),
        ({"thin": 0}, "thin"),
        ({"burn_in": -1}, "burn_in"),
        ({"key": None}, "key"),
        ({"prior": sj.NoisePrior(mean_bound=[1.0, 2.0, 3.0])}, "mean_bound"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        sj.gibbs(sj.LocalLevel() + sj.Noise(), [1.0, 2.0], **({"key": KEY} | options))
