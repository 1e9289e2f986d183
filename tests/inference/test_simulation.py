import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ssjax as sj
from tests.oracles import model_of, random_matrices

KEY = jax.random.key(0)


def test_the_filter_finds_simulated_data_typical(rng):
    model = model_of(random_matrices(rng, 3, 2, 2000, noise_rank=2))
    ys = sj.simulate(model, 2000, key=KEY).observations
    residuals = np.ravel(sj.filter(model, ys).info.residual)
    assert stats.kstest(residuals, "norm").pvalue > 1e-3


def test_an_outlier_passes_and_a_shift_lasts():
    model = sj.LocalLevel() + sj.Noise()
    plain = sj.simulate(model, 5, key=KEY)
    spoilt = sj.simulate(model, 5, key=KEY, outliers={1: 9}, shifts={3: -4})
    assert_allclose((spoilt.observations - plain.observations)[:, 0], [0, 9, 0, -4, -4], atol=1e-12)
    with pytest.raises(ValueError, match="only 5 rows"):
        sj.simulate(model, 5, key=KEY, outliers={5: 1})
