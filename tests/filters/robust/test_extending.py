"""Robust updates written by a user, with public names alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ssjax as sj

LENGTH = 30
MODEL = sj.LocalLinearTrend(0.3, 0.05) + sj.Noise(1.0)
BUILT_IN = sj.ACM2(psi=sj.psi.Huber(2.0))


def huber_weight(update, bend):
    return bend / jnp.sqrt(jnp.maximum(update.squared_distance, bend**2))


class Huber(sj.RobustFilter):
    bend: float = 2.0

    def revise(self, update):
        return update.revised(huber_weight(update, self.bend))


class StaticHuber(sj.RobustFilter):
    bend: float = eqx.field(static=True, default=2.0)

    def revise(self, update):
        return update.revised(huber_weight(update, self.bend))


class HuberByBelief(sj.RobustFilter):
    def revise(self, update):
        weight = huber_weight(update, 2.0)
        mean = weight * update.kalman.mean + (1 - weight) * update.predicted.mean
        cov = weight * update.kalman.cov + (1 - weight) * update.predicted.cov
        return update.revised(weight, belief=sj.Belief(mean=mean, cov=cov))


class ClippedMean(sj.RobustFilter):
    def revise(self, update):
        correction = update.kalman.mean - update.predicted.mean
        weight = 0.5 / jnp.maximum(jnp.linalg.norm(correction), 0.5)
        return update.revised(weight, mean=update.predicted.mean + weight * correction)


def with_rule(rule):
    class Rule(sj.RobustFilter):
        def revise(self, update):
            return rule(update)

    return Rule()


def series(seed=0):
    """A trend with missing rows and outliers, some of each in the diffuse start."""
    rng = np.random.default_rng(seed)
    ys = np.cumsum(0.5 + 0.3 * rng.normal(size=LENGTH)) + rng.normal(size=LENGTH)
    ys[[3, 22]] += 25
    ys[[1, 12]] = np.nan
    return ys


def two_channels():
    return sj.LinearGaussian(
        transition=0.9,
        transition_cov=1.0,
        observation=[[1.0], [2.0]],
        observation_cov=[[1.0, 0.3], [0.3, 2.0]],
        initial_cov=1.0,
    )


def assert_same_results(found, expected):
    for name in ("mean", "cov", "log_density"):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-9)
    assert_allclose(found.info.weight, expected.info.weight, atol=1e-9)


@pytest.mark.parametrize(
    ("method", "built_in"),
    [
        pytest.param(Huber(), BUILT_IN, id="weight"),
        pytest.param(HuberByBelief(), BUILT_IN, id="belief"),
        pytest.param(ClippedMean(), sj.RLS(clip=0.5), id="mean"),
    ],
)
@pytest.mark.slow
def test_it_filters_as_a_built_in_with_the_same_rule(method, built_in):
    found = sj.filter(MODEL, series(), method=method)
    assert found.ok
    assert found.info.weight[22] < 0.2
    assert_same_results(found, sj.filter(MODEL, series(), method=built_in))


@pytest.mark.slow
def test_a_belief_of_ones_own_is_exact_while_a_start_is_weakly_identified():
    model = sj.LocalLevel(0.3) + sj.Seasonal(24, scale=0.01, harmonics=2) + sj.Noise(1.0)
    found = sj.filter(model, series(), method=HuberByBelief())
    expected = sj.filter(model, series(), method=BUILT_IN)
    assert_allclose(found.mean, expected.mean, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
def test_it_smooths():
    found = sj.smooth(MODEL, series(), method=Huber())
    expected = sj.smooth(MODEL, series(), method=BUILT_IN)
    assert_allclose(found.mean, expected.mean, atol=1e-9)
    assert_allclose(found.cov, expected.cov, atol=1e-9)


@pytest.mark.slow
def test_it_fits():
    model = sj.LocalLevel(0.5) + sj.Noise(1.0)
    found = sj.fit(model, series(), method=Huber(), max_steps=5)
    expected = sj.fit(model, series(), method=BUILT_IN, max_steps=5)
    assert np.isfinite(found.log_likelihood)
    assert_allclose(jax.tree.leaves(found.model), jax.tree.leaves(expected.model), rtol=1e-6)
    assert not np.allclose(jax.tree.leaves(found.model), jax.tree.leaves(model))
    assert found.method.bend == 2.0


def test_a_square_root_of_the_distance_has_a_gradient_on_a_missing_row():
    method = with_rule(lambda update: update.revised(1 / (1 + jnp.sqrt(update.squared_distance))))
    ys = np.array([[1.0, 2.0], [np.nan, np.nan], [0.5, 1.0]])
    gradient = jax.grad(lambda model: sj.log_likelihood(model, ys, method=method))(two_channels())
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_it_batches():
    panel = [series(0), series(1)]
    found = sj.batch(sj.filter, MODEL, panel, method=Huber())
    for mean, ys in zip(found.mean, panel, strict=True):
        assert_allclose(mean, sj.filter(MODEL, ys, method=BUILT_IN).mean, atol=1e-9)


@pytest.mark.slow
def test_it_resumes_after_saving_and_loading(tmp_path):
    sj.register(Huber)
    ys = series()
    first = sj.filter(MODEL, ys[:15], method=Huber(bend=1.5))
    sj.save(tmp_path / "run.ssjax", (Huber(bend=1.5), first.state))
    method, state = sj.load(tmp_path / "run.ssjax")
    assert method == Huber(bend=1.5)
    rest = sj.filter(MODEL, ys[15:], method=method, state=state)
    whole = sj.filter(MODEL, ys, method=sj.ACM2(psi=sj.psi.Huber(1.5)))
    assert_allclose(rest.mean, whole.mean[15:], atol=1e-9)


def test_it_corrects_an_extended_filter():
    model = sj.Nonlinear(
        transition=lambda x, rate: rate * x,
        transition_cov=[0.01],
        observation=lambda x, rate: jnp.sin(x[0]),
        observation_cov=0.01,
        initial_mean=[0.5],
        initial_cov=[0.1],
        arguments=0.9,
    )
    ys = [0.48, 0.45, 9.0, 0.41]
    found = sj.filter(model, ys, method=sj.Extended(correction=Huber()))
    assert_same_results(found, sj.filter(model, ys, method=sj.Extended(correction=BUILT_IN)))


@pytest.mark.parametrize(
    "method",
    [Huber(2.0), Huber(np.array(2.0)), Huber(jnp.array(2.0)), Huber(sj.Free(2.0)), StaticHuber()],
    ids=["float", "numpy", "jax", "free", "static"],
)
def test_any_kind_of_setting_steps_eagerly(method):
    model = two_channels()
    _, found = method.step(model, method.init(model), [9.0, 1.0])
    _, expected = BUILT_IN.step(model, BUILT_IN.init(model), [9.0, 1.0])
    assert_same_results(found, expected)


def test_the_update_describes_the_observed_cells():
    def rule(update):
        total = jnp.sum(update.residual**2)
        return update.revised(
            update.residual > 0,
            belief=sj.Belief(mean=total[None], cov=update.degrees_of_freedom[None, None]),
        )

    model = two_channels()
    method = with_rule(rule)
    _, step = method.step(model, method.init(model), [np.nan, 3.0])
    assert_allclose(step.mean, step.expected_cov[1, 1] ** -1 * 3.0**2)
    assert_array_equal(step.cov, [[1]])
    assert_array_equal(step.info.weight, [0, 1])


def test_a_weight_is_clipped_and_takes_the_filters_precision():
    model = two_channels()
    ys = np.ones((3, 2), np.float32)
    found = sj.filter(model, ys, method=with_rule(lambda update: update.revised(np.float64(7))))
    assert found.mean.dtype == found.info.weight.dtype == np.float32
    assert_array_equal(found.info.weight, 1)
    assert_allclose(found.cov, sj.filter(model, ys).cov, rtol=1e-5)


def test_a_subclass_of_gate_keeps_its_rule_on_a_factor_model():
    class NeverRejects(sj.Gate):
        def revise(self, update):
            return update.revised(1.0)

    class Delegates(sj.Gate):
        def revise(self, update):
            return super().revise(update)

    model = sj.GPFA([sj.kernels.Matern12(2.0)], [[0.6], [0.8]], noise_scale=0.5)
    ys = np.array([[0.1, 0.2], [40.0, 0.0], [0.3, 0.1]])
    gated = sj.filter(model, ys, method=sj.Gate())
    assert_array_equal(gated.info.weight, [1, 0, 1])
    assert_same_results(sj.filter(model, ys, method=Delegates()), gated)
    assert_allclose(sj.filter(model, ys, method=NeverRejects()).mean, sj.filter(model, ys).mean)
    with pytest.raises(TypeError, match="state of its own"):
        sj.filter(model, ys, method=NeverRejects(), state=gated.state)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda u: None, r"`Rule.revise` must return `update.revised\(weight\)`.*NoneType"),
        (lambda u: u.squared_distance, "must return .* returned an array"),
        (lambda u: u.kalman, "must return .* returned Belief"),
        (lambda u: u.revised(u.kalman), "`weight` to be a number"),
        (lambda u: u.revised(u.residual), r"`weight` to have shape \(\), but got \(2,\)"),
        (lambda u: u.revised(1, mean=u.residual), r"`mean` to have shape \(1,\)"),
        (lambda u: u.revised(1, belief=u.kalman.mean), "to be an `ssjax.Belief"),
        (lambda u: u.revised(1, belief=u.kalman._replace(cov=1.0)), "`belief.cov` to have shape"),
        (lambda u: u.revised(1, mean=u.kalman.mean, belief=u.kalman), "not both"),
    ],
)
def test_a_wrong_result_is_named(rule, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sj.filter(two_channels(), np.zeros((3, 2)), method=with_rule(rule))
