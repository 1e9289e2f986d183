"""The robust objective, and the chi-square test of the gate."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ssjax.filters.robust.bounded_loss import bounded_log_density
from ssjax.math.sampling.chi_square import tail_test


@jax.jit
def pulls(lengths, count):
    """The objective's slope in the log of the scale, for rows of `count` cells out of 40."""
    scored = np.arange(40) < count

    def objective(log_scale, length):
        shrink = jax.numpy.exp(-log_scale)
        return bounded_log_density(scored * length * shrink / count**0.5, scored * shrink**2)

    return jax.vmap(jax.grad(objective), (None, 0))(0.0, lengths)


@pytest.mark.parametrize("count", [1, 2, 7, 40])
def test_it_is_unbiased_on_gaussian_rows_and_bounded_on_any(count):
    quantiles = stats.chi(count).ppf((np.arange(20_000) + 0.5) / 20_000)
    assert_allclose(pulls(quantiles, count).mean(), 0, atol=1e-3)
    gross = pulls(np.geomspace(20, 1e100, 20_000), count)
    # Positive, or a scale of zero with every row rejected would win.
    assert 0.4 < gross.min() <= gross.max() < 1.5


@pytest.mark.parametrize("most", [2, 9])
def test_chi_square_tails(most):
    test = jax.jit(jax.vmap(lambda p, d, k: tail_test(p, most)(d, k), (None, 0, 0)))
    counts = np.arange(1.0, most + 1)
    for probability in (0.5, 1e-4, 1e-100):
        quantiles = stats.chi2.isf(probability, counts)
        assert test(probability, quantiles * (1 + 1e-8), counts).all()
        assert not test(probability, quantiles * (1 - 1e-8), counts).any()
    assert not test(0.5, 0 * counts, 0 * counts).any()
    assert test(1e-4, np.inf * counts, counts).all()
