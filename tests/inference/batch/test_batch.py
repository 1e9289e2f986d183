import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ssjax as sj
from ssjax.inference.batch.driver import group_by_length
from ssjax.inference.batch.results import StackedResults
from ssjax.inference.batch.stacking import stack_series
from tests.contract import assert_same
from tests.oracles import compilations, unit_level

NAN = np.nan


def local_level(ys, q=1.0, r=1.0):
    """The filtered means and the log-likelihood of `unit_level`, by the scalar recursion."""
    mean, variance, means, total = 0.0, 1.0, [], 0.0
    for t, y in enumerate(ys):
        variance += q * (t > 0)
        if not np.isnan(y):
            spread = variance + r
            total -= (np.log(2 * np.pi * spread) + (y - mean) ** 2 / spread) / 2
            mean, variance = mean + variance / spread * (y - mean), variance * r / spread
        means.append(mean)
    return np.array(means), total


@pytest.mark.parametrize("vectorize", [False, True])
def test_separate_parameters_and_one_bad_series(rng, vectorize):
    ys, noises = rng.normal(size=(37, 20)), rng.uniform(0.5, 2, 37)
    ys[3, 4], ys[5, 6] = NAN, np.inf
    models = [unit_level(observation_cov=r) for r in noises]
    result = sj.batch(sj.filter, models, ys, keep="mean", vectorize=vectorize, threads=2)
    assert np.flatnonzero(~result.ok).tolist() == [5] and result.cov is None
    for i in np.flatnonzero(result.ok):
        means, total = local_level(ys[i], r=noises[i])
        assert_allclose(result.mean[i, :, 0], means, atol=1e-12)
        assert_allclose(result.log_likelihood[i], total)

    stacked, before = jax.tree.map(lambda *x: np.stack(x), *models), compilations()
    again = sj.batch(
        sj.filter, stacked, ys, stacked=True, keep="mean", vectorize=vectorize, threads=2
    )
    assert_array_equal(again.mean, result.mean)
    assert compilations() == before


def test_unequal_lengths_end_in_nan_and_resume_where_each_stopped(rng):
    lengths = [300, 0, 290, 7, 60]
    ys = [rng.normal(size=length + 4) for length in lengths]
    first = sj.batch(sj.filter, unit_level(), [y[:-4] for y in ys], keep="mean")
    rest = sj.batch(sj.filter, unit_level(), [y[-4:] for y in ys], keep="mean", state=first.state)
    assert first.state.clock.row.tolist() == lengths and first.ok.all()
    for i, length in enumerate(lengths):
        means, total = local_level(ys[i])
        assert_allclose(np.append(first.mean[i, :length], rest.mean[i]), means, atol=1e-12)
        assert_allclose(first.log_likelihood[i] + rest.log_likelihood[i], total)
        assert np.isnan(first.mean[i, length:]).all()


def test_smoothing_with_own_times_and_covariates_and_one_series_out_of_order(rng):
    ys = [rng.normal(size=length).astype(np.float32) for length in (9, 6, 9)]
    times = [1.7e9 + np.cumsum(rng.integers(1, 4, len(y))) for y in ys]
    times[2] = times[2][::-1]
    covariates = [rng.normal(size=len(y)) for y in ys]
    models = [sj.Regression(x, 0.5) + sj.Noise() for x in covariates]
    with pytest.warns(RuntimeWarning, match="Series 2: `times` must not decrease"):
        result = sj.batch(sj.smooth, models, ys, times=times)
    assert result.ok.tolist() == [True, True, False] and result.mean.dtype == np.float32
    # With a flat prior, the path minimises a sum of squared residuals and squared steps.
    steps = np.diff(np.eye(6), axis=0) / (0.5 * np.sqrt(np.diff(times[1])))[:, None]
    design, targets = np.vstack([np.diag(covariates[1]), steps]), np.append(ys[1], np.zeros(5))
    path = np.linalg.lstsq(design, targets)[0]
    assert_allclose(result.mean[1, :, 0], np.append(path, [NAN] * 3), atol=1e-4)


class Guess(sj.Method):
    def init(self, model, *, key=None):
        return key

    def step(self, model, state, y, *, dt=None):
        state, key = jax.random.split(state)
        mean, cov = jax.random.normal(key, (1,)), jnp.eye(1)
        return state, sj.Step(mean, cov, mean, cov, jnp.zeros(()))


def test_each_series_has_its_own_key_and_gets_it_back():
    key, ys = jax.random.key(1), [np.zeros(5), np.zeros(3), np.zeros(5)]
    result = sj.batch(sj.filter, unit_level(), ys, method=Guess(), key=key)
    alone = sj.filter(unit_level(), ys[1], method=Guess(), key=jax.random.fold_in(key, 1))
    assert_same((result.mean[1, :3], result.state[1]), (alone.mean, alone.state))
    assert result.mean[0, 0] != result.mean[2, 0]


def test_chunks_shrink_to_the_memory_limit(rng, capsys, monkeypatch):
    def square(model, ys):
        return jnp.outer(ys, ys)

    sizes, write = [], StackedResults.write
    monkeypatch.setattr(StackedResults, "write", lambda *x: (sizes.append(x[2].nbytes), write(*x)))
    ys = rng.normal(size=(400, 50))
    result = sj.batch(square, unit_level(), ys, memory_limit=100_000, threads=1, progress=True)
    assert_allclose(result, ys[:, :, None] * ys[:, None, :])
    assert 50_000 < max(sizes) <= 100_000
    assert "400/400" in capsys.readouterr().err
    with pytest.raises(ValueError, match="One series of 50 rows needs"):
        sj.batch(square, unit_level(), ys, memory_limit=15_000)


def test_separate_fits_survive_a_bad_series(rng):
    # With no drift and a known level, the best noise variance is the mean square.
    model = unit_level(transition_cov=sj.Fixed(0.0), initial_cov=0)
    ys = [scale * rng.normal(size=n) for scale, n in [(0.1, 40), (1, 30), (30, 25)]]
    ys[1][3] = np.inf
    fits = sj.batch(sj.fit, model, ys, standard_errors=False)
    assert fits.converged.tolist() == [True, False, True]
    expected = [np.mean(ys[i] ** 2) for i in (0, 2)]
    assert_allclose(fits.model.observation_cov[[0, 2], 0, 0], expected, rtol=1e-5)


@given(st.lists(st.integers(0, 100_000), min_size=1, max_size=30))
def test_every_series_is_padded_once_and_not_by_much(lengths):
    lengths = np.array(lengths)
    groups = list(group_by_length(lengths))
    assert sorted(np.concatenate([own for _, own in groups])) == list(range(len(lengths)))
    for length, own in groups:
        real = lengths[own][lengths[own] > 0]
        assert (real <= length).all() and (length <= np.maximum(4 * real, 256)).all()


@pytest.mark.parametrize(
    ("model", "ys", "options", "message"),
    [
        (unit_level, np.zeros(5), {}, "several series"),
        (unit_level, [], {}, "no series"),
        (unit_level, pd.DataFrame(np.zeros((5, 2))), {}, "one series or many"),
        (unit_level, [np.zeros(5), np.zeros((5, 2))], {}, "Series 1 must have shape"),
        (unit_level, np.zeros((2, 5)), {"times": np.arange(4)}, "5 rows, but 4 times"),
        (unit_level, np.zeros((2, 5)), {"stacked": True}, "one for each"),
        (lambda: [unit_level()], np.zeros((2, 5)), {}, "2 series and 1 models"),
        (lambda: [unit_level(), sj.LocalLevel()], np.zeros((2, 5)), {}, "model 1 is not built"),
    ],
)
def test_bad_input_is_named(model, ys, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sj.batch(sj.filter, model(), ys, **options)


def test_traced_series_keep_their_own_times_when_the_first_and_last_share_theirs():
    model, shared = sj.LocalLevel() + sj.Noise(), np.arange(4.0)
    times = [shared, 2 * shared, shared]
    dts = jax.jit(lambda ys: stack_series(model, ys, times).dts)(np.zeros((3, 4, 1)))
    assert_array_equal(dts[:, 1:], np.diff(times))
