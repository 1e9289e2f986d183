import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import ssjax as sj
from ssjax.math.structured import BlockPattern, StructuredMatrix
from tests.oracles import random_cov

LAYOUTS = [
    [("companion", 5)],
    [("dense", 2), ("companion", 4), ("rotations", 4), ("companion", 1), ("companion", 3)],
    [("rotations", 6), ("transposed companion", 4), ("dense", 1)],
    [("dense", 3)],
]


def random_block(rng, kind, size):
    if kind == "rotations":
        return block_diag(*rng.normal(size=(size // 2, 2, 2)))
    if kind == "dense":
        return rng.normal(size=(size, size))
    companion = np.vstack([rng.normal(size=size), np.eye(size - 1, size)])
    return companion if kind == "companion" else companion.T


@pytest.mark.parametrize("layout", LAYOUTS)
def test_products_equal_the_dense_ones(rng, layout):
    dense = block_diag(*(random_block(rng, *block) for block in layout))
    cov, noise = random_cov(rng, len(dense)), random_cov(rng, len(dense))

    @jax.jit
    def products(active):
        a = StructuredMatrix.of([BlockPattern(*block) for block in layout], dense, active)
        return a @ cov, a @ cov[0], abs(a) @ cov, a.sandwich(cov, noise), a.T.sandwich(cov)

    for active, a in [(True, dense), (False, np.eye(len(dense)))]:
        expected = a @ cov, a @ cov[0], abs(a) @ cov, a @ cov @ a.T + noise, a.T @ cov @ a
        for found, wanted in zip(products(active), expected, strict=True):
            assert_allclose(found, wanted, atol=1e-12)


class Undeclared(sj.LinearModel):
    """The same equations, with nothing said of their structure."""

    model: sj.LinearModel

    @property
    def state_size(self):
        return self.model.state_size

    def build_prior(self):
        return self.model.build_prior()

    def build_transition(self, index, dt):
        return self.model.build_transition(index, dt)

    def build_emission(self, index):
        return self.model.build_emission(index)


def structural():
    seasons = sj.Seasonal(7, 0.1) + sj.Seasonal(4, 0.1, form="trigonometric")
    return sj.LocalLinearTrend(0.2, 0.05) + seasons + sj.ARMA([0.5, -0.2], [0.3]) + sj.Noise(0.7)


@pytest.mark.slow
def test_declared_structure_changes_no_smoothed_state_or_gradient(rng):
    ys = np.where(rng.uniform(size=100) < 0.1, np.nan, rng.normal(size=100))
    found, expected = sj.smooth(structural(), ys), sj.smooth(Undeclared(structural()), ys)
    assert_allclose(found.mean, expected.mean, atol=1e-9)
    assert_allclose(found.cov, expected.cov, atol=1e-9)
    slopes = jax.grad(sj.log_likelihood)(structural(), ys[:40])
    expected_slopes = jax.grad(sj.log_likelihood)(Undeclared(structural()), ys[:40])
    for pair in zip(jax.tree.leaves(slopes), jax.tree.leaves(expected_slopes), strict=True):
        assert_allclose(*pair, rtol=1e-8)


@pytest.mark.parametrize("method", [sj.ACM2(), sj.IMM(), sj.RBPF(3), sj.CEBASS(3)], ids=type)
@pytest.mark.slow
def test_nor_the_results_of_other_methods(rng, method):
    model = sj.LocalLinearTrend(0.2, 0.05) + sj.Seasonal(9, 0.1) + sj.Noise(0.7)
    ys, key = rng.normal(size=30), jax.random.key(0)

    class SameShocks(Undeclared):
        shock_names = model.shock_names

        def build_shocks(self, index, dt):
            return self.model.shocks_at(1, dt)

    found = sj.log_likelihood(model, ys, method=method, key=key)
    assert_allclose(found, sj.log_likelihood(SameShocks(model), ys, method=method, key=key))


def test_a_subclass_with_another_matrix_loses_the_declaration():
    class Damped(sj.Seasonal):
        def transition_matrix(self, dt):
            return 0.5 * super().transition_matrix(dt)

        def observation_weights(self, index):
            return np.ones(self.state_size)

    assert Damped(12).transition_structure == [("dense", 11)]
    assert Damped(12).observed_states is None
