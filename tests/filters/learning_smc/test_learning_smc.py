import functools
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from tests.contract import HALF, KEY, MethodContract, assert_same
from tests.oracles import NILE, NILE_YEARS

LEVEL = sj.LocalLevel(1.0) + sj.Noise(1.0)
METHOD = sj.LearningSMC(particles=2000, lag=5)
NOISE = 20 + 2 * np.random.default_rng(0).normal(size=100)


@functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 1})
def optimized(ys, seed, model, method, times):
    return sj.filter(model, ys, method=method, key=jax.random.key(seed), times=times)


def run(ys, seed=0, model=LEVEL, method=METHOD, times=None):
    """Series of 100 rows share one filter, whose particles repay the optimiser's time."""
    return optimized(ys, seed, model, method, times)


@functools.cache
def nile(seed):
    return run(NILE, seed)


@functools.cache
def reference():
    with warnings.catch_warnings(action="error"):
        return sj.gibbs(LEVEL, NILE, key=KEY, draws=2000)


def lowest_years(weights):
    pair = weights.transition_weight, weights.observation_weight
    return tuple(NILE_YEARS[np.argmin(weight)] for weight in pair)


def log_scales(result):
    """The final posterior's mean and interval, for the noise and the level."""
    last = jax.tree.map(lambda x: np.log(x[-1, 0]), result.info.parameters)
    return np.array(
        [
            [last.observation_scale, *last.observation_scale_interval],
            [last.transition_scale, *last.transition_scale_interval],
        ]
    )


def assert_agrees_with_gibbs(results):
    """Within a quarter of a posterior standard deviation in the mean, and a half at the ends."""
    draws = np.log([reference().posterior[f"{n}_scale"] for n in ("observation", "transition")])
    draws = draws.reshape(2, -1)
    exact = np.column_stack([draws.mean(axis=1), *np.quantile(draws, [0.025, 0.975], axis=1)])
    found = np.mean([log_scales(result) for result in results], axis=0)
    errors = (found - exact) / draws.std(axis=1, keepdims=True)
    assert (np.abs(errors) < [0.25, 0.5, 0.5]).all(), errors


class TestContract(MethodContract):
    gradient = None

    def method(self, unit=1.0):
        # The warm-up ends just after the contract's data are cut in two.
        return sj.LearningSMC(particles=128, lag=1, warmup=10)

    def test_float32(self):
        pytest.skip("the trend test runs in float32, which spares compiling one more filter")

    def test_a_restart_is_the_same_by_steps_and_across_saves(self, tmp_path):
        """One channel starts idle. This reuses the filters that the contract has compiled."""
        model, method = self.model(), self.method()
        ys = np.random.default_rng(2).normal(size=(7 * HALF, 2))
        ys[:25, 0] *= 0.01
        stepped = resumed = method.init(model, key=KEY)
        for chunk in np.split(ys, 7):
            for y in chunk:
                stepped, _ = method.step(model, stepped, y)
            sj.save(tmp_path / "state", resumed)
            resumed = sj.filter(
                model, chunk, method=method, state=sj.load(tmp_path / "state")
            ).state
        assert_same(resumed, stepped)
        assert np.max(resumed.particles.statistics.counts) <= len(ys) - 25


@pytest.mark.slow
def test_the_nile_breaks_in_1899_and_has_an_outlier_in_1913():
    assert lowest_years(reference()) == (1899, 1913)
    found = [lowest_years(sj.lag_smoothed(nile(seed))) for seed in range(5)]
    assert found.count((1899, 1913)) >= 4


@pytest.mark.slow
def test_the_nile_draws_neither_a_restart_nor_a_warning():
    assert np.all(nile(0).state.particles.statistics.counts[:, 0] == len(NILE))
    with warnings.catch_warnings(action="error"):
        METHOD.warn_of_trouble(LEVEL, nile(0), NILE[:, None])


@pytest.mark.slow
def test_neither_units_nor_placeholder_scales_matter():
    other = sj.LocalLevel(1e-3) + sj.Noise(50.0)
    plain, scaled = nile(0), run(1000 * NILE, model=other)
    assert_allclose(scaled.mean, 1000 * plain.mean, rtol=1e-6)
    assert_allclose(scaled.cov, 1e6 * plain.cov, rtol=1e-6)
    assert_allclose(scaled.log_density[1:], plain.log_density[1:] - np.log(1000), rtol=1e-6)
    assert_allclose(log_scales(scaled), log_scales(plain) + np.log(1000), rtol=1e-6)
    for ours, theirs in zip(sj.lag_smoothed(scaled)[:4], sj.lag_smoothed(plain)[:4], strict=True):
        assert_allclose(ours, theirs, rtol=1e-6)
    offline = sj.gibbs(other, 1000 * NILE, key=KEY, draws=2000)
    assert_allclose(offline.transition_weight, reference().transition_weight, rtol=1e-6)
    assert_allclose(offline.posterior["state"], 1000 * reference().posterior["state"], rtol=1e-6)


@pytest.mark.slow
def test_the_final_posterior_agrees_with_gibbs():
    assert_agrees_with_gibbs([nile(seed) for seed in range(5)])
    latest, states = sj.lag_smoothed(nile(0)), reference().posterior["state"][:, :, -6:, 0]
    assert_allclose(latest.mean[-6:, 0], states.mean(axis=(0, 1)), atol=12)
    assert_allclose(np.sqrt(latest.cov[-6:, 0, 0]), states.std(axis=(0, 1)), rtol=0.15)
    assert_allclose(latest.observation_weight[-6:], reference().observation_weight[-6:], atol=0.05)
    weights = reference().posterior["observation_weight"][:, :, -6:].reshape(-1, 6)
    ends = np.quantile(weights, [0.025, 0.975], axis=0).T
    assert_allclose(latest.observation_weight_interval[-6:, 0], ends, atol=0.1, rtol=0.1)


@pytest.mark.slow
def test_a_start_from_the_prior_agrees_too():
    # With no reseeding the unit would come from the first error alone, and be another prior.
    prior = sj.NoisePrior(unit=reference().unit)
    method = sj.LearningSMC(particles=5000, lag=0, prior=prior, start="prior")
    # This start's bias takes up most of the margin, so the Monte Carlo error has to be small.
    assert_agrees_with_gibbs([run(NILE, seed, method=method) for seed in range(10)])


@pytest.mark.slow
def test_the_bridge_agrees_too():
    method = sj.LearningSMC(particles=5000, lag=0, proposal="bridge")
    results = [run(NILE, seed, method=method) for seed in range(5)]
    assert_agrees_with_gibbs(results)
    ours = np.mean([result.info.observation_weight for result in results], axis=0)
    theirs = np.mean([nile(seed).info.observation_weight for seed in range(5)], axis=0)
    assert_allclose(ours[25:], theirs[25:], atol=0.1)
    spiked = run(NILE + 1e6 * (np.arange(100) == 70), 0, method=method)
    assert spiked.info.observation_weight[70, 0] < 0.5
    assert_allclose(spiked.mean[80:], results[0].mean[80:], atol=60)


@pytest.mark.parametrize("size", [20.0, 1e6])
@pytest.mark.slow
def test_the_next_point_tells_an_outlier_from_a_break(size):
    once = run(NOISE + size * (np.arange(100) == 98))
    twice = run(NOISE + size * (np.arange(100) > 97))
    assert once.info.observation_weight[98, 0] < 0.3 < 0.7 < once.info.transition_weight[98, 0]
    outlier, shift = sj.lag_smoothed(once), sj.lag_smoothed(twice)
    assert outlier.observation_weight[98, 0] < 0.1 and outlier.transition_weight.min() > 0.8
    assert outlier.observation_weight_interval[98, 0, 1] < 0.3
    assert shift.transition_weight[98, 0] < 0.3 and shift.observation_weight[98:].min() > 0.7
    assert twice.mean[-1, 0] > 20 + 0.7 * size and abs(once.mean[-1, 0] - 20) < 2


@pytest.mark.slow
def test_a_trend_model_tells_its_two_breaks_apart():
    rows = np.arange(100)
    model, line = sj.LocalLinearTrend() + sj.Noise(), NOISE + 5 * rows
    line[[0, 3, 40, 41]] = np.nan

    def in_float32(ys):
        return run(ys.astype(np.float32), model=model, times=rows)

    level, slope = sj.lag_smoothed(in_float32(line - 25 * (rows >= 60))).transition_weight.T
    assert level.argmin() == 60 and level[60] < 0.2 and slope.min() > 0.7
    bent = in_float32(line + 6 * np.maximum(rows - 60, 0))
    level, slope = sj.lag_smoothed(bent).transition_weight.T
    assert abs(slope.argmin() - 60) <= 1 and slope.min() < 0.6 and level.min() > 0.7
    assert bent.ok and not any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(bent))
    assert np.isinf(bent.cov[1, 1, 1]) and not bent.log_density[:4].any()
    assert_allclose(bent.mean[-1, 1], 11, atol=0.7)


@pytest.mark.parametrize(
    "start", [[1e7], [20.0, -1e7], [np.nan] * 40, [20.0] * 40, [0.0], [20.0, 20.0 + 1e-9]], ids=len
)
@pytest.mark.slow
def test_an_awkward_start_does_not_spoil_the_scale(start):
    result = run(np.concatenate([start, NOISE[len(start) :]]))
    assert result.ok and all(np.isfinite(x).all() for x in jax.tree.leaves(result.info.parameters))
    assert 1.0 < result.info.parameters.observation_scale[-1, 0] < 2.6
    assert_allclose(result.mean[70:], 20, atol=2.5)


def test_lag_smoothed_rows_line_up():
    result = nile(0)
    smoothed, latest = sj.lag_smoothed(result), sj.lag_smoothed(result.state)
    assert_allclose(smoothed.transition_weight[:-5], result.info.lagged.transition_weight[5:])
    assert_allclose(smoothed.mean[-6:], latest.mean)
    assert_allclose(smoothed.mean[-1], result.mean[-1], atol=8)
    assert smoothed.transition_weight[0, 0] == 1


def test_a_saved_state_is_restored(tmp_path):
    sj.save(tmp_path / "state", (METHOD, nile(0).state))
    method, state = sj.load(tmp_path / "state")
    assert method.particles == 2000 and state.mixture == nile(0).state.mixture
    assert_same(state, nile(0).state, tolerance=0)


def test_a_gradient_is_refused_with_the_reason():
    method = sj.LearningSMC(particles=4, start="prior")
    state = method.init(LEVEL, key=KEY)
    with pytest.raises(TypeError, match="no gradient"):
        jax.eval_shape(jax.grad(lambda m: method.step(m, state, 1.0)[1].log_density), LEVEL)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sj.LearningSMC(particles=0), "particles"),
        (lambda: sj.LearningSMC(lag=-1), "lag"),
        (lambda: sj.LearningSMC(warmup=0), "warmup"),
        (lambda: sj.LearningSMC(proposal="score"), "z_score"),
        (lambda: sj.LearningSMC(start="mcmc"), "gibbs"),
        (lambda: sj.LearningSMC(shrinkage=1.0), "between 0 and 1"),
        (lambda: sj.LearningSMC(resample_below=2), "from 0 to 1"),
        (lambda: sj.LearningSMC(prior=1.0), "NoisePrior"),
        (lambda: sj.NoisePrior(unit=0.0), "positive"),
        (lambda: sj.NoisePrior(mean_bound=-1.0), "positive"),
        (lambda: sj.NoisePrior(degrees=(4, 2)), "rising"),
        (lambda: sj.NoisePrior(degrees=(1.5,)), "whole"),
        (lambda: sj.NoisePrior(concentration=[1.0, 2.0]), "each degree"),
        (lambda: sj.LearningSMC(prior=sj.NoisePrior(unit=[1, 2])).init(LEVEL), "each channel"),
        (lambda: sj.LearningSMC().init(LEVEL), "key"),
        (lambda: sj.lag_smoothed(1.0), "LearningSMC"),
        (lambda: sj.lag_smoothed(nile(0)._replace(info=None)), "keep"),
    ],
)
def test_bad_settings_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_a_fixed_scale_is_not_learned_in_silence():
    with pytest.warns(UserWarning, match=r"model\.parts\[1\]\.scale` is `Fixed`"):
        METHOD.check_model(sj.LocalLevel(1.0) + sj.Noise(sj.Fixed(2.0)))
    with warnings.catch_warnings(action="error"):
        METHOD.check_model(sj.LocalLevel(sj.Fixed(0.0)) + sj.Cycle(sj.Fixed(9.0)) + sj.Noise())
