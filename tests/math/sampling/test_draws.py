import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ssjax.math.sampling import draws

KEY = jax.random.key(0)
SHAPES = np.array([0.004, 0.3, 1.0, 2.5, 1e4])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_gamma_draws_follow_their_law(dtype):
    logs = jax.jit(lambda a: draws.log_gamma(KEY, a, (40_000, 5), dtype))(SHAPES)
    assert logs.dtype == dtype
    for a, column in zip(SHAPES, np.asarray(logs, float).T, strict=True):
        assert stats.kstest(column, stats.loggamma(a).cdf).pvalue > 1e-3


def test_the_derivative_of_a_gamma_draw_keeps_its_quantile():
    def draw(a):
        return jax.jvp(lambda a: draws.log_gamma(KEY, a, (50, 5), float), (a,), (a,))

    logs, slopes = jax.jit(draw)(SHAPES)
    quantiles = stats.loggamma.cdf(logs, SHAPES)
    up, down = (stats.loggamma.ppf(quantiles, SHAPES * (1 + h)) for h in (1e-6, -1e-6))
    assert_allclose(slopes, (up - down) / 2e-6, rtol=1e-5)


def test_an_illegal_parameter_gives_nan_and_the_loop_ends():
    drawn = jax.jit(lambda a: draws.gamma(KEY, a, 4, float))(jnp.array([0, -1, np.nan, 2]))
    assert np.isnan(drawn).tolist() == [True, True, True, False]


def test_arrays_drawn_together_share_no_draw():
    shapes = {"matrix": (2, 3), "scalar": (), "vector": (4,)}
    arrays = draws.uniform_arrays(KEY, float, **shapes)
    assert {name: array.shape for name, array in arrays.items()} == shapes
    assert np.unique(np.concatenate([array.ravel() for array in arrays.values()])).size == 11


def test_normal_draws_follow_their_law():
    assert stats.kstest(draws.normal(KEY, 2**18, float), "norm").pvalue > 1e-3
