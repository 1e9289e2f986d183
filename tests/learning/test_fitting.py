import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import ssjax as sj
from tests.oracles import NILE, compilations, unit_level

VARIANCES = [15_099, 1_469]


def level(level_scale=1.0, noise_scale=1.0):
    return sj.LocalLevel(level_scale) + sj.Noise(noise_scale)


def scales(model):
    return np.array([model["noise"].scale, model["level"].scale])


@pytest.mark.parametrize("start", [(1, 1), (1e-6, 1e3), (1e4, 1e-5), (1e9, 1e9)])
def test_nile_from_any_start(start):
    result = sj.fit(level(*start), NILE)
    assert result.converged
    assert_allclose(scales(result.model) ** 2, VARIANCES, rtol=5e-4)
    assert_allclose(result.history[-1], result.log_likelihood)


def test_standard_errors_match_statsmodels():
    result = sj.fit(level(), NILE)
    peer = UnobservedComponents(NILE, "llevel", use_exact_diffuse=True)
    errors = peer.smooth(scales(result.model) ** 2, cov_type="approx").bse
    assert_allclose(scales(result.standard_errors), errors / (2 * scales(result.model)), rtol=1e-3)


def test_units_do_not_matter_and_nothing_recompiles():
    sj.fit(level(), NILE)
    before = compilations()
    result = sj.fit(level(2.0), 1e-9 * NILE)
    assert_allclose((1e9 * scales(result.model)) ** 2, VARIANCES, rtol=5e-4)
    assert compilations() == before


def test_progress_bar_changes_nothing(capsys):
    result = sj.fit(level(), NILE, progress=True)
    assert "fit" in capsys.readouterr().err
    assert_allclose(result.history, sj.fit(level(), NILE).history)


@pytest.mark.slow
def test_one_bad_series_in_a_float32_batch():
    batch = np.stack([NILE, np.where(np.arange(100) == 7, np.inf, NILE)]).astype(np.float32)
    result = jax.jit(jax.vmap(lambda ys: sj.fit(level(), ys, standard_errors=False)))(batch)
    assert result.converged.tolist() == [True, False]
    assert_allclose(scales(result.model)[:, 0] ** 2, VARIANCES, rtol=5e-3)


def test_frozen_parameters_survive_weight_decay_and_a_short_run_is_not_converged():
    start = unit_level(transition=0.7, observation=sj.Free(1.3), observation_cov=sj.Fixed(0.1))
    optimizer = optax.adamw(0.01, weight_decay=0.5)
    result = sj.fit(start, NILE / 900, optimizer=optimizer, max_steps=5, standard_errors=False)
    assert result.model.transition == 0.7 and result.model.observation_cov.value == 0.1
    assert result.model.observation.value != 1.3 and result.model.transition_cov != 1
    assert not result.converged and len(result.history) == 5


def test_several_series_of_unequal_length_share_a_model():
    series, start = [NILE[:30], NILE[30:]], unit_level(initial_cov=1e8)
    result = sj.fit(start, series, standard_errors=False)
    total = jax.value_and_grad(lambda m: sum(sj.log_likelihood(m, ys) for ys in series))
    value, grad = total(result.model)
    assert_allclose(result.log_likelihood, value)
    assert abs(grad.transition_cov * result.model.transition_cov) < 1e-4


def test_arma_reaches_the_maximum_of_statsmodels():
    ys = np.asarray(sj.simulate(sj.ARMA([1.2, -0.5], 0.4, 2), 400, key=jax.random.key(0))[1])
    result = sj.fit(sj.ARMA([0, 0], [0]), ys, standard_errors=False)
    peer = SARIMAX(ys, order=(2, 0, 1)).fit(disp=False)
    assert result.converged and result.log_likelihood >= peer.llf - 1e-8
    assert_allclose(np.hstack([result.model.ar, result.model.ma]), peer.params[:3], atol=1e-3)


def test_nothing_to_fit():
    with pytest.raises(ValueError, match="no observed value"):
        sj.fit(level(), np.full(5, np.nan))
    assert sj.fit(level(sj.Fixed(1), sj.Fixed(2)), NILE).converged


@pytest.mark.filterwarnings("ignore:.*far below the spacing")
def test_a_lengthscale_far_below_the_spacing_is_not_left_on_its_plateau(rng):
    days = np.arange(200.0)
    ys = np.sin(days / 8) + 0.1 * rng.normal(size=200)
    in_days = sj.fit(sj.GP(sj.kernels.Matern12(10.0)) + sj.Noise(), ys, times=days)
    in_seconds = sj.fit(sj.GP(sj.kernels.Matern12(1.0)) + sj.Noise(), ys, times=86400 * days)
    assert in_seconds.converged
    assert_allclose(in_seconds.log_likelihood, in_days.log_likelihood, rtol=1e-5)
