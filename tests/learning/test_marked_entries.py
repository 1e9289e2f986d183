"""Marks on single entries, and numbers put in by `tree_at`, under `fit` and `em`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize, minimize_scalar
from statsmodels.tsa.statespace.sarimax import SARIMAX

import ssjax as sj
from ssjax import Fixed, Free
from ssjax.learning.coordinates import Coordinates
from ssjax.models.parameters import fixed_noises
from tests.oracles import NILE, unit_level

ROWS = 120
CORRELATED = np.random.default_rng(0).multivariate_normal([0, 0], [[4, 1.5], [1.5, 1]], ROWS)


def white_noise(cov):
    return sj.LinearGaussian(
        transition=0.0,
        transition_cov=Fixed(0.0),
        observation=np.zeros((np.shape(cov)[0], 1)),
        observation_cov=cov,
        initial_cov=0.0,
    )


def values_around(start, read, spread=1.0):
    """What `read` finds in models at random coordinates around `start`."""
    coordinates = Coordinates(start, unit=jnp.ones(()))
    points = spread * np.random.default_rng(0).normal(size=(200, coordinates.size))
    return np.asarray(jax.jit(jax.vmap(lambda point: read(coordinates.tree(point)).value))(points))


@pytest.mark.parametrize("learn", [sj.fit, sj.em])
def test_one_channel_of_noise_is_held(learn):
    result = learn(sj.Noise([Fixed(0.1), 3.0]), CORRELATED)
    assert result.converged
    assert result.model.scale[0] == 0.1
    assert_allclose(result.model.scale[1], np.sqrt(np.mean(CORRELATED[:, 1] ** 2)), rtol=1e-4)
    if learn is sj.fit:
        expected = [0, result.model.scale[1] / np.sqrt(2 * ROWS)]
        assert_allclose(result.standard_errors.scale, expected, rtol=1e-3)


def test_a_held_entry_keeps_its_bits_when_the_data_are_float32():
    result = sj.fit(sj.Noise([Fixed(0.1), 3.0]), CORRELATED.astype(np.float32))
    assert float(result.model.scale[0]) == 0.1


def test_a_lag_held_at_zero_reaches_the_maximum_of_statsmodels():
    ys = sj.simulate(sj.ARMA([0.6, 0.0, 0.35]), ROWS, key=jax.random.key(0)).observations
    result = sj.fit(sj.ARMA([0.1, Fixed(0.0), 0.1]), ys)
    reference = SARIMAX(np.asarray(ys), order=(3, 0, 0))

    def loss(point):
        first, third, variance = point
        if np.abs(np.roots([1, -first, 0, -third])).max() >= 1:
            return np.inf
        return -reference.loglike(np.array([first, 0, third, variance]))

    best = minimize(loss, [0.5, 0.3, 1.0], method="Nelder-Mead", tol=1e-8)
    assert result.converged
    assert result.model.ar[1] == result.standard_errors.ar[1] == 0
    assert_allclose(np.asarray(result.model.ar)[[0, 2]], best.x[:2], atol=1e-4)
    assert_allclose(result.log_likelihood, -best.fun, atol=1e-6)
    # Adam has no line search, and its steps leave the stationary set on the way.
    by_adam = sj.fit(sj.ARMA([0.1, Fixed(0.0), 0.1]), ys, optimizer=optax.adam(0.1), max_steps=2000)
    assert np.isnan(by_adam.history).any()
    assert_allclose(by_adam.model.ar, result.model.ar, atol=1e-3)


@pytest.mark.parametrize(("name", "sign"), [("ar", -1), ("ma", 1)])
def test_a_polynomial_with_a_held_lag_is_stationary_or_nan(name, sign):
    start = sj.ARMA(**{name: [0.4, Fixed(0.2), 0.1]})
    drawn = values_around(start, lambda model: getattr(model, name), spread=2)
    legal = drawn[np.isfinite(drawn).all(axis=1)]
    assert 20 < len(legal) < len(drawn)
    assert (drawn[:, 1] == 0.2).all()
    assert all(np.abs(np.roots([1, *sign * row])).max() < 1 for row in legal)


def test_a_covariance_with_a_held_variance_has_the_regression_estimate():
    result = sj.fit(white_noise([[Fixed(2.0), Free(0.0)], [0.0, 1.0]]), CORRELATED)
    moments = CORRELATED.T @ CORRELATED / ROWS
    slope = moments[0, 1] / moments[0, 0]
    residual = moments[1, 1] - slope * moments[0, 1]
    assert result.converged
    assert result.model.observation_cov[0, 0] == 2
    expected = [[2, 2 * slope], [2 * slope, residual + 2 * slope**2]]
    assert_allclose(result.model.observation_cov, expected, rtol=1e-4)


def test_a_held_covariance_bounds_the_variances():
    result = sj.fit(white_noise([[Fixed(4.0), Fixed(1.9)], [1.9, 30.0]]), CORRELATED)

    def loss(variance):
        cov = np.array([[4, 1.9], [1.9, variance]])
        quadratic = np.trace(np.linalg.solve(cov, CORRELATED.T @ CORRELATED))
        return ROWS * np.linalg.slogdet(cov)[1] + quadratic

    best = minimize_scalar(loss, bounds=(0.91, 9), options={"xatol": 1e-9}).x
    assert result.converged
    assert_allclose(result.model.observation_cov, [[4, 1.9], [1.9, best]], rtol=1e-4)


def test_a_pattern_of_covariances_is_kept_and_is_definite_or_nan():
    band = np.abs(np.subtract.outer(range(3), range(3))) < 2
    start = white_noise(Free(np.eye(3), where=np.tril(band)))
    drawn = values_around(start, lambda model: model.observation_cov)
    legal = drawn[np.isfinite(drawn).all(axis=(1, 2))]
    assert 20 < len(legal) < len(drawn)
    assert ((legal != 0) == band).all()
    assert_array_equal(legal, legal.transpose(0, 2, 1))
    assert (np.linalg.eigvalsh(legal) > 0).all()


def test_free_probabilities_share_what_the_held_ones_leave():
    switching = [[Fixed(0.7), 0.2, 0.1], Fixed([0.1, 0.8, 0.1]), [0.3, 0.3, 0.4]]
    start = sj.IMM(transition_scales=[1.0, 2.0, 3.0], switching=Free(switching))
    drawn = values_around(start, lambda method: method.switching.value)
    assert_allclose(drawn.sum(axis=-1), 1, rtol=1e-12)
    assert (drawn > 0).all()
    assert_array_equal(np.ptp(drawn, axis=0) > 0, [[0, 1, 1], [0, 0, 0], [1, 1, 1]])


def test_fit_and_em_agree_on_single_loadings_and_offsets():
    def factor_model(loading, offset):
        return sj.LinearGaussian(
            transition=0.8,
            transition_cov=1.0,
            observation=loading,
            observation_offset=offset,
            observation_cov=Fixed([[1.0, 0.5], [0.5, 1.0]]),
            initial_cov=1.0,
        )

    truth = factor_model([[1.0], [2.0]], [0.0, 3.0])
    ys = sj.simulate(truth, ROWS, key=jax.random.key(0)).observations
    start = factor_model([[1.0], [Free(0.5)]], Free([0.0, 0.0], where=[False, True]))
    by_gradient = sj.fit(start, ys)
    by_em = sj.em(start, ys, tolerance=1e-12)
    for result in by_gradient, by_em:
        assert result.converged
        assert (result.model.observation[0, 0], result.model.observation_offset[0]) == (1, 0)
        assert abs(result.model.observation[1, 0] - 2) < 0.5
    assert_allclose(by_em.model.observation, by_gradient.model.observation, rtol=1e-3)
    assert_allclose(by_em.log_likelihood, by_gradient.log_likelihood, atol=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: white_noise([[1.0, Fixed(0.1)], [Free(0.1), 1.0]]), "symmetric"),
        (lambda: sj.GPFA([sj.kernels.Matern12()], [[Fixed(1.0)], [0.0]]), "move together"),
        (lambda: Free(np.eye(2), where=[True, False, True]), "shape of the value"),
        (lambda: Free(np.ones(3), where=[0, 1, 2]), "True or False"),
        (lambda: sj.em(white_noise([[Fixed(1.0), 0.1], [0.1, 1.0]]), CORRELATED), "vector of var"),
        (lambda: sj.em(sj.Noise(Free(sj.PerStep(np.ones(100)))), NILE), "PerStep"),
    ],
)
def test_a_mark_that_cannot_be_honoured_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sj.Noise([Free(0.0), 1.0]), "log scale"),
        (lambda: sj.Regression([1.0, 2.0], scale=Free(0.0)), "log scale"),
        (lambda: sj.noise.GaussianMixture([Free(0.9), 0.1], [1.0, 3.0]), "at least two"),
        (lambda: unit_level(initial_mean=Free(1.0), diffuse=True), "diffuse state"),
        (lambda: sj.Seasonal(Free(12)), "fewer than period / 2"),
        (lambda: sj.Bootstrap(resample_below=Free(0.5)), "no gradient"),
    ],
)
def test_a_free_that_can_have_no_effect_is_warned_of(build, message):
    with pytest.warns(UserWarning, match=message):
        build()


def test_a_held_entry_counts_as_a_fixed_noise():
    assert fixed_noises(sj.Noise([Fixed(2.0), 1.0])) == [".scale"]
    assert fixed_noises(sj.Noise([Fixed(0.0), 1.0])) == []


def test_a_free_seasonal_period_is_learned(rng):
    ys = 3 * np.sin(2 * np.pi * np.arange(ROWS) / 12) + 0.3 * rng.normal(size=ROWS)
    result = sj.fit(sj.Seasonal(Free(11.5), 0.0, harmonics=1) + sj.Noise(), ys)
    assert result.converged
    error = float(result.standard_errors["seasonal"].period)
    assert abs(float(result.model["seasonal"].period) - 12) < 3 * error < 0.05


@pytest.mark.parametrize("number", [50.0, 50, np.float64(50)])
@pytest.mark.parametrize("learn", [sj.fit, sj.em])
def test_a_number_put_in_by_tree_at_is_learned(learn, number):
    start = eqx.tree_at(lambda model: model.scale, sj.Noise(), number)
    assert_allclose(learn(start, NILE).model.scale, np.sqrt(np.mean(NILE**2.0)), rtol=1e-4)


def test_a_number_put_in_by_tree_at_stands_for_a_matrix_or_a_polynomial():
    def build(cov, loading, ar):
        matrices = sj.LinearGaussian(
            transition=1.0, transition_cov=1.0, observation=loading, observation_cov=cov, diffuse=1
        )
        return matrices + sj.ARMA(ar)

    changed = eqx.tree_at(
        lambda model: (
            model.parts[0].observation_cov,
            model.parts[0].observation,
            model["arma"].ar,
        ),
        build(1.0, 1.0, 0.1),
        (900.0, np.float64(2), 0.5),
    )
    expected = build(900.0, 2.0, 0.5)
    assert_allclose(sj.log_likelihood(changed, NILE), sj.log_likelihood(expected, NILE))
    assert Coordinates(changed, unit=jnp.ones(())).size == 4


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lookahead(optax.sgd(0.2), sync_period=3, slow_step_size=0.5),
        optax.contrib.sophia(0.02, b1=0.5, gamma=0.5, weight_decay=0, update_interval=1, b2=0.5),
    ],
)
def test_optimizers_with_their_own_calling_conventions(optimizer):
    ys = CORRELATED[:, 0]
    result = sj.fit(sj.Noise(1.0), ys, optimizer=optimizer, max_steps=1000)
    assert result.converged
    assert_allclose(result.model.scale, np.sqrt(np.mean(ys**2)), rtol=1e-4)
