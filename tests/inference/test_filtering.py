import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from tests.oracles import model_of, random_matrices, unit_level

EPOCH = 1_700_000_000
OFFSETS = np.array([0, 1, 1, 4, 6, 7])


@pytest.fixture
def level():
    return sj.LocalLevel() + sj.Noise()


@pytest.mark.parametrize(
    "times",
    [
        EPOCH + OFFSETS,
        EPOCH + OFFSETS + 0.25,
        pd.to_datetime(EPOCH + OFFSETS, unit="s"),
        pd.to_datetime(EPOCH + OFFSETS, unit="s", utc=True).tz_convert("Asia/Tokyo"),
    ],
)
def test_epoch_times_survive_float32_and_resuming(level, rng, times):
    ys = rng.normal(size=6).astype(np.float32)
    expected = sj.filter(level, ys, times=OFFSETS).mean
    first = sj.filter(level, ys[:3], times=times[:3])
    second = sj.filter(level, ys[3:], times=times[3:], state=first.state)
    assert_allclose(np.vstack([first.mean, second.mean]), expected, rtol=1e-6)


def test_traced_integer_times_resume_exactly(level, rng):
    ys, times = rng.normal(size=6).astype(np.float32), (EPOCH + OFFSETS).astype(np.int32)
    first = sj.filter(level, ys[:3], times=times[:3])
    second = jax.jit(lambda t, s: sj.filter(level, ys[3:], times=t, state=s))(
        times[3:], first.state
    )
    assert_allclose(second.mean, sj.filter(level, ys, times=OFFSETS).mean[3:], rtol=1e-6)


def test_steps_keep_the_time_of_a_resumed_state(level, rng):
    ys = rng.normal(size=6)
    state = sj.filter(level, ys[:3], times=OFFSETS[:3]).state
    state, _ = sj.Kalman().step(level, state, ys[3], dt=3)
    ahead = sj.forecast(level, None, future_times=[6, 9], state=state)
    assert_allclose(ahead.cov[:, 0, 0], state.belief.cov[0, 0] + np.array([3, 6]))


def test_resuming_goes_on_through_varying_matrices(rng):
    model, ys = model_of(random_matrices(rng, 2, 1, 6)), rng.normal(size=6)
    whole, first = sj.smooth(model, ys), sj.filter(model, ys[:3])
    assert_allclose(sj.smooth(model, ys[3:], state=first.state).mean, whole.mean[3:])
    with pytest.raises(ValueError, match="6 rows, but 9 steps"):
        sj.filter(model, ys, state=first.state)


def test_keep_drops_the_other_outputs(level):
    result = sj.filter(level, np.ones(6), keep="log_density")
    assert result.mean is result.cov is result.info is None and result.log_density.shape == (6,)


def test_a_users_method_gets_the_loop(level):
    class LastValue(sj.Method):
        def init(self, model, *, key=None):
            return jnp.zeros(1)

        def step(self, model, state, y, *, dt=None):
            cov = jnp.eye(1) * model["noise"].scale ** 2
            density = jax.scipy.stats.norm.logpdf(y, state, model["noise"].scale).sum()
            return y, sj.Step(y, cov, state, cov, density)

    ys = np.array([1.0, 3, 5, 4])
    assert_allclose(sj.filter(level, ys, method=LastValue()).expected[:, 0], [0, 1, 3, 5])
    fitted = sj.fit(level, ys, method=LastValue()).model
    assert_allclose(fitted["noise"].scale ** 2, 2.5, rtol=1e-6)


def test_long_series_stores_no_array_of_covariances():
    n, length = 100, 35_000
    model = unit_level(
        transition=0.9 * np.eye(n),
        transition_cov=np.ones(n),
        observation=np.ones(n),
        initial_cov=np.ones(n),
    )
    for work in (lambda m, y: sj.filter(m, y, keep="log_density"), jax.grad(sj.log_likelihood)):
        memory = jax.jit(work).lower(model, np.zeros(length)).compile().memory_analysis()
        assert memory.temp_size_in_bytes + memory.output_size_in_bytes < length * n * n * 8 / 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ys": np.zeros((3, 2))}, r"shape \(T, 1\)"),
        ({"ys": [0, np.inf, 1]}, "infinite at row 1"),
        ({"times": [0, 2, 1]}, "row 2 is earlier"),
        ({"times": [0, np.nan, 1]}, "row 1"),
        ({"times": [0, 1]}, "one for each row"),
        ({"keep": ["means"]}, "one of"),
    ],
)
def test_bad_input_is_named(level, arguments, message):
    with pytest.raises(ValueError, match=message):
        sj.filter(level, **({"ys": np.zeros(3)} | arguments))


def test_masked_and_nullable_cells_are_missing():
    expected = sj.filter(unit_level(), np.array([1, np.nan, 3])).mean
    for ys in (np.ma.array([1, 99, 3], mask=[0, 1, 0]), pd.Series([1, None, 3], dtype="Int64")):
        assert_allclose(sj.filter(unit_level(), ys).mean, expected)
