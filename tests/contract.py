"""What every method promises. A method's test file subclasses `MethodContract`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from tests.oracles import compilations, directional_derivatives

HALF = 12
KEY = jax.random.key(0)


def assert_same(actual, expected, tolerance=1e-9):
    def plain(x):
        return jax.random.key_data(x) if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else x

    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert_allclose(plain(a), plain(b), rtol=tolerance, atol=tolerance)


def per_step(result):
    return tuple(getattr(result, name) for name in sj.Step._fields)


class MethodContract:
    """Override `method`, and `model` too if the method needs another kind."""

    gradient = "exact"
    """ "exact" matches finite differences; "finite" is an estimate; None is not differentiable."""
    float32_tolerance = 1e-3
    """On the means. Methods that draw get other draws in float32, and need a Monte Carlo bound."""
    has_units = True
    """Whether the data can be rescaled, which counts cannot."""

    def method(self, unit=1.0):
        """The method, with any setting that is in the data's units multiplied by `unit`."""
        raise NotImplementedError

    def model(self, unit=1.0):
        """Two channels with correlated noise, and a prior and offset that carry the unit."""
        return sj.LinearGaussian(
            transition=[[0.9, 0.2], [0.0, 0.8]],
            transition_cov=unit**2 * np.diag([0.3, 0.1]),
            observation=[[1.0, 0.0], [0.5, 1.0]],
            observation_cov=unit**2 * np.array([[1.0, 0.3], [0.3, 0.5]]),
            observation_offset=unit * np.array([0.5, -0.5]),
            initial_cov=unit**2 * np.eye(2),
        )

    def data(self):
        """A gap at the start, whole and partial gaps later, and one outlier."""
        ys = np.random.default_rng(1).normal(size=(2 * HALF, self.model().channels))
        ys[[0, 5, HALF]] = np.nan
        ys[8, 0] = ys[15, -1] = np.nan
        ys[18, 0] += 12
        return ys

    def in_halves(self, ys, unit=1.0):
        model, method = self.model(unit), self.method(unit)
        first = sj.filter(model, ys[:HALF], method=method, state=method.init(model, key=KEY))
        second = sj.filter(model, ys[HALF:], method=method, state=first.state)
        joined = jax.tree.map(lambda *x: np.concatenate(x), per_step(first), per_step(second))
        return sj.Step(*joined), second

    @classmethod
    @functools.cache
    def batched(cls):
        """One pass under `jit` and `vmap`, over the data and a copy spoilt by an infinity."""
        self = cls()
        spoilt = self.data()
        spoilt[3] = np.inf

        def one(model, method, ys):
            return sj.filter(model, ys, method=method, key=KEY)

        run = jax.jit(jax.vmap(one, (None, None, 0)))
        return run(self.model(), self.method(), np.stack([self.data(), spoilt]))

    def test_resuming_equals_one_pass_under_jit_and_vmap(self):
        steps, last = self.in_halves(self.data())
        whole = jax.tree.map(lambda x: x[0], self.batched())
        assert_same(per_step(whole), steps)
        assert_same(whole.state, last.state)
        assert_allclose(whole.log_likelihood, steps.log_density.sum(), rtol=1e-9)

    def test_a_bad_series_fails_alone(self):
        assert self.batched().ok.tolist() == [True, False]

    def test_step_equals_batch(self):
        model, method = self.model(), self.method()
        state, steps = method.init(model, key=KEY), []
        for y in self.data():
            again = method.step(model, state, y)
            state, step = method.step(model, state, y)
            assert_same(again, (state, step), tolerance=0)
            steps.append(step)
        assert_same(jax.tree.map(lambda *x: np.stack(x), *steps), self.in_halves(self.data())[0])

    def test_missing_cells(self):
        ys = self.data()
        steps, last = self.in_halves(ys)
        assert last.ok
        assert all(np.isfinite(field).all() for field in steps[:5])
        gaps = np.isnan(ys).all(axis=1)
        assert_allclose(steps.log_density[gaps], 0, atol=1e-9)
        assert np.all(steps.log_density[~gaps] != 0)

    def test_covariances_are_positive_semi_definite(self):
        steps, _ = self.in_halves(self.data())
        for cov in (steps.cov, steps.expected_cov):
            assert_allclose(cov, cov.swapaxes(1, 2), atol=1e-12)
            assert np.linalg.eigvalsh(cov).min() > -1e-12

    @pytest.mark.parametrize("unit", [2.0**-40, 2.0**40])
    def test_rescaled_units(self, unit):
        if not self.has_units:
            pytest.skip("the data have no units")
        ys = self.data()
        plain, scaled = self.in_halves(ys)[0], self.in_halves(unit * ys, unit)[0]
        assert_same(scaled.expected / unit, plain.expected, 1e-7)
        assert_same(scaled.expected_cov / unit**2, plain.expected_cov, 1e-7)
        shift = np.log(unit) * (~np.isnan(ys)).sum(axis=1)
        assert_same(scaled.log_density + shift, plain.log_density, 1e-7)

    def test_new_values_do_not_recompile(self):
        self.in_halves(self.data())
        before = compilations()
        self.in_halves(3 * self.data(), unit=3.0)
        assert compilations() == before

    def test_float32(self):
        ys = self.data().astype(np.float32)
        result = sj.filter(self.model(), ys, method=self.method(), key=KEY)
        assert result.ok
        assert not any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(result))
        exact = self.in_halves(self.data())[0]
        assert np.abs(result.mean - exact.mean).mean() < self.float32_tolerance

    def test_gradient(self, rng):
        if self.gradient is None:
            pytest.skip("the method has no gradient")
        exact, numeric = directional_derivatives(
            lambda model: sj.log_likelihood(model, self.data(), method=self.method(), key=KEY),
            self.model(),
            rng,
        )
        assert np.isfinite(exact) and exact != 0
        if self.gradient == "exact":
            assert_allclose(exact, numeric, rtol=1e-5)

    def test_lowers_for_accelerators(self):
        """`jax.export` itself refuses host callbacks."""

        def run(leaves, ys):
            def total(model):
                result = sj.filter(model, ys, method=method, key=KEY)
                return result.log_likelihood + result.mean.sum() + result.cov.sum()

            model = jax.tree.unflatten(structure, leaves)
            return jax.tree.leaves(
                jax.value_and_grad(total)(model) if self.gradient else total(model)
            )

        with jax.enable_x64(False):
            method, (leaves, structure) = self.method(), jax.tree.flatten(self.model())
            export = jax.export.export(jax.jit(run), platforms=("cuda", "tpu"))
            text = export(leaves, self.data().astype(np.float32)).mlir_module()
        assert "f64>" not in text
        assert all("HIGHEST" in line for line in text.splitlines() if ".dot_general " in line)
