"""A component, a whole linear model and a kernel, as a user writes them: with `ssjax` alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssjax as sj


class MeanReverting(sj.Component):
    """An Ornstein-Uhlenbeck process, which is AR(1) at whole steps."""

    persistence: jax.Array = sj.parameter("fraction")
    scale: jax.Array = sj.parameter("scale", default=1.0)

    state_size = 1
    prior_is_time_invariant = True

    def transition_matrix(self, dt):
        return [[self.persistence**dt]]

    def shock_variances(self, dt):
        return self.scale**2 * (1 - self.persistence ** (2 * dt)) / (1 - self.persistence**2)

    def build_prior(self):
        return self.stationary_prior()


class NoisyWalk(sj.LinearModel):
    """A random walk with a diffuse start, and its observation noise."""

    drift: jax.Array = sj.parameter("variance")
    noise: jax.Array = sj.parameter("variance")

    state_size = 1

    def __init__(self, drift, noise):
        self.drift = drift
        self.noise = noise

    def build_prior(self):
        return self.diffuse_prior()

    def build_transition(self, index, dt):
        cov = self.drift * (1 if dt is None else dt)
        return sj.Transition(matrix=jnp.eye(1), offset=jnp.zeros(1), cov=cov.reshape(1, 1))

    def build_emission(self, index):
        return sj.Emission(matrix=jnp.eye(1), offset=jnp.zeros(1), cov=self.noise.reshape(1, 1))


class OnceDifferentiable(sj.kernels.Kernel):
    """Matern 3/2, with the value and its plain derivative as the states."""

    lengthscale: jax.Array = sj.parameter("positive")
    variance: jax.Array = sj.parameter("variance", default=1.0)

    state_size = 2

    def initial_cov(self):
        return self.variance * jnp.diag(jnp.array([1, 3 / self.lengthscale**2]))

    def transition_matrix(self, dt):
        rate = 3**0.5 / self.lengthscale
        matrix = jnp.array([[1 + rate * dt, dt], [-(rate**2) * dt, 1 - rate * dt]])
        return jnp.exp(-rate * dt) * matrix


class SmoothTrend(sj.Component):
    """Two states and one shock, in whole steps, with no parameters."""

    name: str = eqx.field(static=True, default="smooth")

    state_size = 2
    discrete_time = True

    def transition_matrix(self, dt):
        return [[1, 1], [0, 1]]

    def shock_directions(self, dt):
        return [[0], [1]]

    def shock_variances(self, dt):
        return 0.25


class Wiener(sj.kernels.Kernel):
    state_size = 1
    stationary = False

    def initial_cov(self):
        return jnp.zeros((1, 1))

    def transition_matrix(self, dt):
        return jnp.eye(1)

    def process_noise(self, dt):
        return dt.reshape(1, 1)


def users_sum(persistence=0.7, drift=0.04, lengthscale=6.0):
    return (
        MeanReverting(persistence, sj.Fixed(0.5))
        + NoisyWalk(drift, sj.Fixed(0.09))
        + sj.GP(OnceDifferentiable(lengthscale, sj.Fixed(2.0)))
    )


def built_in_sum(persistence=0.7, drift=0.04, lengthscale=6.0):
    return (
        sj.ARMA(ar=[persistence], scale=0.5)
        + sj.LocalLevel(drift**0.5)
        + sj.GP(sj.kernels.Matern32(lengthscale, 2.0))
        + sj.Noise(0.3)
    )


@pytest.fixture(scope="module")
def ys():
    simulated = sj.simulate(built_in_sum(), steps=120, key=jax.random.key(0))
    ys = np.array(simulated.observations)
    ys[7] = np.nan
    return ys


# The last state is the kernel's derivative, which the built-in kernel scales.
SHARED_STATES = slice(0, 3)


def test_filters_as_the_built_in_models_do(ys):
    found = sj.filter(users_sum(), ys)
    expected = sj.filter(built_in_sum(), ys)
    assert_allclose(found.log_likelihood, expected.log_likelihood, rtol=1e-10)
    assert_allclose(found.mean[:, SHARED_STATES], expected.mean[:, SHARED_STATES], atol=1e-9)


def test_smooths_as_the_built_in_models_do(ys):
    found = sj.smooth(users_sum(), ys)
    expected = sj.smooth(built_in_sum(), ys)
    assert_allclose(found.mean[:, SHARED_STATES], expected.mean[:, SHARED_STATES], atol=1e-9)
    assert_allclose(found.cov[:, 0, 0], expected.cov[:, 0, 0], rtol=1e-9)


def test_fit_finds_a_maximum_in_the_free_parameters(ys):
    model = sj.fit(users_sum(), ys).model
    best = {
        "persistence": float(model["mean_reverting"].persistence),
        "drift": float(model["noisy_walk"].drift),
        "lengthscale": float(model["gp"].kernel.lengthscale),
    }
    assert float(model["mean_reverting"].scale) == 0.5
    assert best["persistence"] != 0.7 and best["drift"] != 0.04 and best["lengthscale"] != 6.0
    highest = sj.filter(built_in_sum(**best), ys).log_likelihood
    for name, value in best.items():
        for factor in (0.97, 1.03):
            nearby = built_in_sum(**(best | {name: value * factor}))
            assert sj.filter(nearby, ys).log_likelihood <= highest + 1e-6


def test_batches(ys):
    found = sj.batch(sj.log_likelihood, users_sum(), np.stack([ys, 2 * ys]))
    expected = [sj.filter(users_sum(), series).log_likelihood for series in (ys, 2 * ys)]
    assert_allclose(found, expected, rtol=1e-10)


def test_resumes_after_saving_and_loading(ys, tmp_path):
    for cls in (MeanReverting, NoisyWalk, OnceDifferentiable):
        sj.register(cls)
    first = sj.filter(users_sum(), ys[:60])
    sj.save(tmp_path / "saved.npz", (users_sum(), first.state))
    model, state = sj.load(tmp_path / "saved.npz")
    assert eqx.tree_equal(model, users_sum())
    second = sj.filter(model, ys[60:], state=state)
    assert_allclose(second.mean, sj.filter(users_sum(), ys).mean[60:], atol=1e-10)


def test_kernels_add_and_multiply_at_irregular_times(rng):
    cosine = sj.kernels.Cosine(5.0)
    kernel = OnceDifferentiable(3.0) * cosine + 2.0 * Wiener()
    times = np.append(0, np.sort(rng.uniform(0, 20, 11)))
    dense = (sj.kernels.Matern32(3.0) * cosine + sj.kernels.Brownian(2.0))(times[:, None], times)
    assert_allclose(kernel(times[:, None], times), dense, atol=1e-12)

    ys = rng.normal(size=12)
    cov = dense + np.eye(12)
    expected = jax.scipy.stats.multivariate_normal.logpdf(ys, np.zeros(12), cov)
    assert_allclose(sj.log_likelihood(sj.GP(kernel) + sj.Noise(), ys, times=times), expected)


def test_shock_directions_and_whole_steps():
    model = SmoothTrend() + sj.Noise(np.float32(1))
    assert model.shock_names == ("smooth",)
    found = model.transition_at(1)
    expected = sj.LocalLinearTrend(0.0, 0.5).transition_at(1)
    assert_allclose(found.matrix, expected.matrix)
    assert_allclose(found.cov, expected.cov)
    assert found.cov.dtype == model.shocks_at(1).variances.dtype == np.float32
    with pytest.raises(ValueError, match="cannot take irregular times"):
        sj.filter(model, np.zeros(2), times=[0, 2])
    assert np.isnan(model.transition_at(1, 2.0).offset).all()


def test_names_default_to_the_class():
    model = MeanReverting(0.5) + MeanReverting(0.9) + SmoothTrend(name="slow")
    assert list(model.components) == ["mean_reverting", "mean_reverting_2", "slow"]


def test_a_prior_is_tied_to_the_first_row_unless_declared():
    assert not SmoothTrend().prior_is_time_invariant
    assert not (NoisyWalk(1, 1) + sj.LocalLevel()).prior_is_time_invariant
    assert (MeanReverting(0.5) + built_in_sum()).prior_is_time_invariant


def test_a_prior_may_be_partly_diffuse():
    prior = SmoothTrend().diffuse_prior([True, False], mean=[0, 1], cov=4 * np.eye(2))
    assert_allclose(prior.reported_cov, [[np.inf, 0], [0, 4]])
    with pytest.raises(ValueError, match="Give `cov`"):
        SmoothTrend().diffuse_prior([True, False])


def test_parameters_are_checked_and_converted():
    assert NoisyWalk(1, 2).drift.dtype == MeanReverting(0.5).scale.dtype == np.float64
    with pytest.raises(ValueError, match="`persistence` must be between 0 and 1"):
        MeanReverting(1.5)
    with pytest.raises(ValueError, match="`noise` must be finite and not negative"):
        NoisyWalk(1, sj.Fixed(-1))
    with pytest.raises(TypeError, match="`drift` must be a number"):
        NoisyWalk(None, 1)
    with pytest.raises(ValueError, match=r"must be one of 'real', .* but got 'postive'"):
        sj.parameter("postive")


def test_a_hook_of_the_wrong_shape_is_refused():
    class FlatCov(NoisyWalk):
        def build_transition(self, index, dt):
            return super().build_transition(index, dt)._replace(cov=jnp.ones(1))

    class FlatMatrix(SmoothTrend):
        def transition_matrix(self, dt):
            return [1, 1]

    with pytest.raises(ValueError, match=r"`cov` of `FlatCov.build_transition` must be"):
        (FlatCov(1, 1) + sj.Noise()).transition_at(1)
    with pytest.raises(ValueError, match=r"`FlatMatrix.transition_matrix` must return shape"):
        FlatMatrix().transition_at(1)
