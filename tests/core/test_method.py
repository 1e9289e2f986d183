"""A method written outside the library, with public names alone, is treated as a built-in one."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssjax as sj

LENGTH = 12
YS = np.cumsum(np.random.default_rng(0).normal(size=LENGTH))
SPIKED = np.array([0, 0.1, 50, 0.2, 0.1, 0])


def walk(observation_cov=0.5):
    return sj.LinearGaussian(
        transition=1.0,
        transition_cov=1.0,
        observation=1.0,
        observation_cov=observation_cov,
        initial_cov=4.0,
    )


def varying_noise():
    return walk(sj.PerStep(np.arange(1.0, LENGTH + 1).reshape(-1, 1, 1)))


def textbook_step(model, belief, y, row, dt):
    transition, emission = model.transition_at(row, dt), model.emission_at(row)
    mean = transition.matrix @ belief.mean + transition.offset
    cov = transition.matrix @ belief.cov @ transition.matrix.T + transition.cov
    expected = emission.matrix @ mean + emission.offset
    expected_cov = emission.matrix @ cov @ emission.matrix.T + emission.cov
    missing = jnp.isnan(y).any()
    error = jnp.where(missing, 0, y - expected)
    gain = jnp.where(missing, 0, cov @ emission.matrix.T / expected_cov)
    density = jax.scipy.stats.norm.logpdf(error, 0, jnp.sqrt(expected_cov[0])).sum()
    belief = sj.Belief(mean=mean + gain @ error, cov=cov - gain @ expected_cov @ gain.T)
    return belief, sj.Step(
        mean=belief.mean,
        cov=belief.cov,
        expected=expected,
        expected_cov=expected_cov,
        log_density=jnp.where(missing, 0, density),
    )


class TextbookState(NamedTuple):
    belief: sj.Belief
    clock: sj.Clock


class Textbook(sj.Method):
    """The Kalman filter for one channel, with the default smoother."""

    def check_model(self, model):
        if model.channels != 1:
            raise ValueError("Textbook takes one channel.")

    def init(self, model, *, key=None):
        return TextbookState(belief=model.prior(), clock=sj.Clock.start(model.dtype))

    def step(self, model, state, y, *, dt=None):
        belief, step = textbook_step(model, state.belief, y, state.clock.row, dt)
        return TextbookState(belief=belief, clock=state.clock.tick(dt)), step


class WithOwnSmoother(Textbook):
    """For a random walk with unit shocks, where the smoother's gain is P / (P + 1)."""

    def belief_of(self, state):
        raise AssertionError("the default smoother ran")

    def smoothing_pass(self, model, series, *, key, state):
        filtered = sj.filter(model, series, method=self, key=key, state=state)

        def step(later, now):
            gain = now.cov / (now.cov + 1)
            smoothed = sj.Belief(
                mean=now.mean + gain @ (later.mean - now.mean),
                cov=now.cov + gain**2 * (later.cov - now.cov - 1),
            )
            return smoothed, smoothed

        beliefs = sj.Belief(mean=filtered.mean, cov=filtered.cov)
        beyond = sj.Belief(mean=filtered.mean[-1], cov=filtered.cov[-1] + 1)
        return jax.lax.scan(step, beyond, beliefs, reverse=True)[1], filtered


class CountingState(NamedTuple):
    belief: sj.Belief
    row: jax.Array


class Clockless(sj.Method):
    """Counts the rows itself."""

    def init(self, model, *, key=None):
        return CountingState(belief=model.prior(), row=jnp.int32(0))

    def step(self, model, state, y, *, dt=None):
        belief, step = textbook_step(model, state.belief, y, state.row, dt)
        return CountingState(belief=belief, row=state.row + 1), step


def assert_same_moments(found, expected):
    assert_allclose(found.mean, expected.mean, atol=1e-10)
    assert_allclose(found.cov, expected.cov, atol=1e-10)


@pytest.mark.parametrize("method", [Textbook(), WithOwnSmoother()], ids=lambda m: type(m).__name__)
def test_it_filters_and_smooths(method):
    assert_same_moments(sj.filter(walk(), YS, method=method), sj.filter(walk(), YS))
    found, expected = sj.smooth(walk(), YS, method=method), sj.smooth(walk(), YS)
    assert found.ok
    assert_same_moments(found, expected)
    assert_allclose(found.log_likelihood, expected.log_likelihood)


def test_it_checks_its_model():
    with pytest.raises(ValueError, match="one channel"):
        sj.filter(sj.Noise([1.0, 1.0]), np.zeros((3, 2)), method=Textbook())


def test_it_fits():
    found = sj.fit(walk(), YS, method=WithOwnSmoother(), standard_errors=False)
    slopes = jax.grad(sj.log_likelihood)(found.model, YS)
    assert found.converged
    assert found.log_likelihood > sj.log_likelihood(walk(), YS)
    assert_allclose(slopes.transition_cov * found.model.transition_cov, 0, atol=1e-3)


def test_it_batches_series_of_unequal_lengths():
    found = sj.batch(sj.smooth, walk(), [YS, YS[:8]], method=Textbook())
    assert_allclose(found.mean[0], sj.smooth(walk(), YS).mean, atol=1e-10)
    assert_allclose(found.mean[1, :8], sj.smooth(walk(), YS[:8]).mean, atol=1e-10)


def test_it_resumes_at_irregular_times_from_a_saved_state(tmp_path):
    model = sj.GP(sj.kernels.Matern12(3.0)) + sj.Noise(0.5)
    times = np.cumsum(np.linspace(0.5, 3, LENGTH))
    first = sj.filter(model, YS[:6], method=WithOwnSmoother(), times=times[:6])
    sj.register(WithOwnSmoother)
    sj.register(TextbookState)
    sj.save(tmp_path / "run", (WithOwnSmoother(), first.state))
    method, state = sj.load(tmp_path / "run")
    rest = sj.filter(model, YS[6:], method=method, times=times[6:], state=state)
    assert_allclose(rest.mean, sj.filter(model, YS, times=times).mean[6:], atol=1e-10)


def test_the_drivers_take_its_own_forward_pass():
    class Doubling(Textbook):
        def forward_pass(self, model, series, state, record):
            forward = super().forward_pass(model, series, state, record)
            assert isinstance(forward, sj.ForwardPass)
            return forward._replace(log_likelihood=2 * forward.log_likelihood)

    expected = 2 * sj.log_likelihood(walk(), YS)
    assert_allclose(sj.log_likelihood(walk(), YS, method=Doubling()), expected)
    assert_allclose(sj.smooth(walk(), YS, method=Doubling()).log_likelihood, expected)


def test_a_state_with_no_clock_resumes_at_the_right_row():
    first = sj.filter(varying_noise(), YS[:6], method=Clockless())
    rest = sj.filter(varying_noise(), YS[6:], method=Clockless(), state=first.state)
    assert rest.ok
    assert_allclose(rest.expected_cov, sj.filter(varying_noise(), YS).expected_cov[6:])


def test_a_state_with_no_clock_is_refused_where_the_row_cannot_be_known():
    class AlwaysRowOne(Clockless):
        def step(self, model, state, y, *, dt=None):
            return super().step(model, state._replace(row=np.int32(1)), y, dt=dt)

    state = sj.filter(varying_noise(), YS[:6], method=Clockless()).state
    with pytest.raises(ValueError, match=r"constant row 1.*ssjax.Clock"):
        sj.filter(varying_noise(), YS[6:], method=AlwaysRowOne(), state=state)
    with pytest.raises(ValueError, match=r"which row.*ssjax.Clock"):
        sj.smooth(varying_noise(), YS[6:], method=Clockless(), state=state)
    with pytest.raises(ValueError, match=r"`times`.*ssjax.Clock"):
        sj.filter(walk(), YS[6:], method=Clockless(), state=state, times=np.arange(6.0))


def test_an_object_with_init_and_step_needs_no_base_class():
    class Bare(eqx.Module):
        init = Textbook.init
        step = Textbook.step

    assert_same_moments(sj.smooth(walk(), YS, method=Bare()), sj.smooth(walk(), YS))


def skipping(base, **settings):
    class Skipping(base):
        def step(self, model, state, y, *, dt=None):
            return super().step(model, state, jnp.where(y > 10, jnp.nan, y), dt=dt)

    return Skipping(**settings)


@pytest.mark.parametrize(
    "method",
    [
        skipping(sj.Kalman),
        skipping(sj.SteadyStateKalman),
        skipping(sj.ParallelKalman),
        skipping(sj.SquareRootKalman),
        skipping(sj.Extended),
        sj.Extended(correction=skipping(sj.Kalman)),
    ],
    ids=["plain", "steady", "parallel", "square root", "extended", "correction"],
)
def test_a_subclass_that_overrides_step_is_never_bypassed(method):
    without = np.where(SPIKED > 10, np.nan, SPIKED)
    assert_same_moments(sj.filter(walk(), SPIKED, method=method), sj.filter(walk(), without))
    assert_same_moments(sj.smooth(walk(), SPIKED, method=method), sj.smooth(walk(), without))


def test_nor_is_it_by_the_fast_passes_over_long_series():
    model = sj.GP(sj.kernels.Matern12(3.0)) + sj.Noise(0.5)
    ys = np.resize(SPIKED, 1200)
    without = np.where(ys > 10, np.nan, ys)
    for times in (None, np.arange(1200.0)):
        found = sj.log_likelihood(model, ys, method=skipping(sj.Kalman), times=times)
        assert_allclose(found, sj.log_likelihood(model, without))


@pytest.mark.parametrize("base", [sj.CEBASS, sj.RBPF])
def test_a_smoother_that_cannot_follow_an_overridden_step_says_so(base):
    def smooth(ys):
        return sj.smooth(walk(), ys, method=skipping(base, particles=2), key=jax.random.key(0))

    with pytest.warns(UserWarning, match="overrides `step`"):
        jax.eval_shape(smooth, SPIKED)
