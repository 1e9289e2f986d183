"""Calls from plain Python are padded to a few sizes, and give the results of unpadded ones."""

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st

import ssjax as sj
from ssjax.backend.eager import padded_size
from tests.contract import KEY, assert_same
from tests.oracles import compilations, unit_level


def trend():
    return sj.LocalLinearTrend(0.3, 0.05) + sj.Noise(1.0)


def series(length):
    ys = np.cumsum(np.random.default_rng(length).normal(size=length))
    ys[[1, length // 2]] = np.nan
    return ys


@given(st.integers(1, 10**8))
def test_padding_is_small_and_to_few_sizes(length):
    size = padded_size(length)
    assert length <= size <= max(128, 2 * length if length <= 1024 else 1.125 * length)
    assert padded_size(size) == size


def test_a_new_length_compiles_nothing():
    def analyse(length):
        ys, times = series(length), np.arange(length) ** 1.1
        fitted = sj.fit(trend(), ys)
        sj.smooth(fitted.model, ys)
        sj.forecast(fitted.model, ys, length // 10)
        sj.log_likelihood(fitted.model, ys, times=times)
        return sj.filter(fitted.model, ys)

    analyse(70)
    before = compilations()
    assert [len(analyse(length).mean) for length in (71, 90, 110)] == [71, 90, 110]
    assert compilations() == before


@pytest.mark.parametrize("length", [70, 1031])
@pytest.mark.parametrize("method", [sj.Kalman(), sj.ACM2()], ids=type)
def test_padding_and_blocks_change_no_result(method, length):
    """The longer series is taken in blocks, and no size of block divides it."""
    ys = series(length)
    eager = sj.filter(trend(), ys, method=method)
    assert_same(eager, jax.jit(sj.filter)(trend(), ys, method=method))
    assert eager.state.clock.row == length

    def step(state, y):
        return method.step(trend(), state, y)

    state, steps = jax.lax.scan(step, method.init(trend()), ys)
    assert_same((eager.state, eager.mean, eager.cov), (state, steps.mean, steps.cov))


def test_nor_does_it_change_a_smoother_or_any_random_draw():
    ys = series(70)
    assert_same(sj.smooth(trend(), ys), jax.jit(sj.smooth)(trend(), ys))
    options = {"method": sj.Bootstrap(8), "key": KEY}
    traced = jax.jit(sj.filter)(unit_level(), ys, **options)
    assert_same(sj.filter(unit_level(), ys, **options), traced)


def test_an_unstable_model_does_not_overflow_in_the_padding():
    model, ys = unit_level(transition=3.0), np.ones(10, np.float32)
    assert sj.filter(model, ys).ok
    assert_same(sj.smooth(model, ys), jax.jit(sj.smooth)(model, ys), 1e-5)
    assert np.isfinite(sj.fit(model, ys, standard_errors=False).log_likelihood)


def test_a_diffuse_start_that_outlasts_many_blocks():
    ys = np.r_[np.full(200, np.nan), series(56)]
    found = jax.jit(sj.log_likelihood)(trend(), ys)
    np.testing.assert_allclose(found, sj.log_likelihood(trend(), ys[200:]), rtol=1e-8)
