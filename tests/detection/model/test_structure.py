import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.fft import dct
from scipy.stats import multivariate_normal, norm

import ssjax as sj
from ssjax.detection.model.calendar import RowCalendar
from ssjax.detection.model.cosine import cosine_frequencies, cosine_transform
from ssjax.detection.model.innovations import InnovationWhitening
from ssjax.detection.model.interventions import LEVEL_SHIFT, OUTLIER, Intervention, InterventionKind
from ssjax.detection.model.parameters import StructuralParameters
from ssjax.detection.model.sampling import Sampling
from ssjax.detection.model.seasons import find_seasons
from ssjax.detection.model.selection import fit_structure
from ssjax.detection.model.state_space import ChannelModel
from ssjax.detection.model.structure import best_structure, intervention_regression
from ssjax.detection.timeline import NO_TIMES, Timeline
from tests.detection.series import clean

LOCAL_LEVEL = StructuralParameters(noise_variance=1.5, level_variance=0.2)


def spectral_log_likelihood(structure, values):
    """The constant cosine is `sqrt(n)` times the level, whose prior is flat."""
    sd = np.sqrt(structure.spectrum(cosine_frequencies(values.size)))
    return norm.logpdf(cosine_transform(values), scale=sd).sum() - np.log(values.size) / 2


def state_space_model(structure):
    model = sj.LocalLevel(structure.level_variance**0.5) + sj.Noise(structure.noise_variance**0.5)
    if structure.ar_variance:
        model += sj.ARMA(ar=[structure.ar_coefficient], scale=structure.ar_variance**0.5)
    return model


def test_the_spectral_likelihood_of_a_local_level_is_the_kalman_filters():
    values = clean("level", 300)
    exact = float(sj.log_likelihood(state_space_model(LOCAL_LEVEL), values))
    assert spectral_log_likelihood(LOCAL_LEVEL, values) == pytest.approx(exact, rel=1e-10)


def test_with_an_ar_term_the_spectral_likelihood_errs_only_at_the_ends():
    """So its error does not grow with the series, while the likelihood is in the thousands."""
    structure = LOCAL_LEVEL._replace(level_variance=0.01, ar_variance=1.0, ar_coefficient=0.8)
    values = clean("level", 3000) + clean("autoregressive", 3000, seed=1)
    exact = float(sj.log_likelihood(state_space_model(structure), values))
    assert spectral_log_likelihood(structure, values) == pytest.approx(exact, abs=1)


def test_the_cost_of_the_chosen_model_is_the_kalman_filters_likelihood():
    """White noise has no penalty and a flat spectrum, so only constants separate the two."""
    values = clean("noise", 300)
    fit = best_structure(values, Sampling.even(300))
    assert fit.structure == StructuralParameters(noise_variance=fit.structure.noise_variance)
    exact = float(sj.log_likelihood(state_space_model(fit.structure), values))
    constants = (299 * np.log(2 * np.pi) + np.log(300)) / 2
    assert -fit.cost - constants == pytest.approx(exact, rel=1e-10)


def test_the_state_space_form_has_the_innovation_variance_of_the_spectrum():
    structure = LOCAL_LEVEL._replace(
        slope_variance=0.01, ar_variance=1.0, ar_coefficient=0.6, trending=True
    )
    values = clean("trend", 300)
    result = sj.filter(ChannelModel.of(structure, values, Sampling.even(300)), values)
    # The midpoint rule meets a logarithmic singularity at frequency zero.
    assert result.expected_cov[-1, 0, 0] ** 0.5 == pytest.approx(structure.innovation_sd, rel=2e-3)


def test_the_cosine_likelihood_of_a_local_level_is_exact(rng):
    values = rng.normal(size=15).cumsum()
    np.testing.assert_allclose(cosine_transform(values), dct(values, norm="ortho")[1:])
    variances = LOCAL_LEVEL.spectrum(cosine_frequencies(15))
    found = (
        multivariate_normal(np.zeros(14), variances).logpdf(cosine_transform(values))
        - np.log(15) / 2
    )
    changes = 3.2 * np.eye(14) - 1.5 * (np.eye(14, k=1) + np.eye(14, k=-1))
    assert found == pytest.approx(multivariate_normal(cov=changes).logpdf(np.diff(values)))


@given(st.sampled_from(InterventionKind), st.integers(3, 16), st.integers(0, 99))
def test_interventions_match_dense_least_squares(kind, row, seed):
    values, rows = np.random.default_rng(seed).normal(size=24), np.arange(24.0)
    regression = intervention_regression(LOCAL_LEVEL, values, Sampling.at(rows))
    for intervention in (Intervention(LEVEL_SHIFT, 19), Intervention(OUTLIER, 1)):
        regression.add(intervention)
    regression.remove(Intervention(LEVEL_SHIFT, 19))
    statistic = regression.statistics[kind, row]
    regression.add(Intervention(kind, row))

    shape = [rows == row, rows >= row, np.maximum(rows - row + 1, 0)][kind]
    design = np.stack([rows >= 0, rows == 1, shape], 1).astype(float)
    precision = np.linalg.inv(1.5 * np.eye(24) + 0.2 * np.minimum.outer(rows, rows))
    cov = np.linalg.inv(design.T @ precision @ design)
    sizes = cov @ design.T @ precision @ values
    np.testing.assert_allclose(regression.estimates().sizes, sizes[1:], atol=1e-9)
    assert statistic == pytest.approx(sizes[2] / np.sqrt(cov[2, 2]), abs=1e-8)


def test_uneven_rows_match_dense_least_squares(rng):
    """Every state, with gaps and noise of several sizes."""
    n = 30
    steps = np.cumsum(rng.choice([1, 1, 1, 2, 5], n))
    steps -= steps[0]
    scale = rng.choice([0.5, 1, 9], n)
    structure = StructuralParameters(0.7, 0.2, 0.01, 1.1, 0.6, trending=True)
    values = rng.normal(size=n).cumsum()
    regression = intervention_regression(structure, values, Sampling(steps.astype(float), scale))

    since = steps[:, None] - np.arange(1, steps[-1] + 1)
    ramps, walks = np.maximum(since, 0), (since >= 0).astype(float)
    decays = np.tril(0.6 ** np.abs(steps[:, None] - steps))
    ar_shocks = 1.1 / (1 - 0.36) * (1 - np.append(0, 0.36 ** np.diff(steps))) * scale
    stationary = decays @ np.diag(ar_shocks) @ decays.T + np.diag(0.7 * scale)
    precision = np.linalg.inv(0.01 * ramps @ ramps.T + 0.2 * walks @ walks.T + stationary)
    line = np.stack([np.ones(n), steps], axis=1)
    projected = precision @ line
    precision -= projected @ np.linalg.solve(line.T @ projected, projected.T)

    rows = np.arange(n)
    for row in range(3, n - 3):
        shapes = [rows == row, rows >= row, np.maximum(steps - steps[row - 1], 0)]
        expected = [x @ precision @ values / np.sqrt(x @ precision @ x) for x in shapes]
        np.testing.assert_allclose(regression.statistics[:, row], expected, atol=1e-8)
    smoothed = regression.whitening.stationary_part(regression.residual)
    np.testing.assert_allclose(smoothed, stationary @ precision @ values, atol=1e-8)


def test_at_irregular_times_the_reports_model_has_the_likelihood_that_chose_it(rng):
    times = np.cumsum(rng.choice([1.0, 1.0, 1.0, 2.5, 7.0], 300))
    values = np.cumsum(0.5 * np.sqrt(np.diff(times, prepend=0)) * rng.normal(size=300))
    values += rng.normal(size=300)
    fit = best_structure(values, Sampling.at(times))
    assert fit.structure.level_variance == pytest.approx(0.25, rel=0.5)
    exact = float(sj.log_likelihood(state_space_model(fit.structure), values, times=times))
    constants = (299 * np.log(2 * np.pi) + np.log(300)) / 2
    penalty = 1.5 * np.log(300) / 2
    assert penalty - fit.cost - constants == pytest.approx(exact, rel=1e-10)
    # The report's model is fitted without the few largest spikes, so it differs a little.
    reported = sj.log_likelihood(sj.detect(values, times=times).model, values, times=times)
    assert float(reported) == pytest.approx(exact, abs=1)


def test_the_online_filter_forecasts_across_gaps_as_the_fit_assumed(rng):
    structure = StructuralParameters(0.7, 0.2, 0.01, 1.1, -0.6, trending=True, shortest_step=0.3)
    sampling = Sampling.at(np.cumsum(rng.choice([0, 0.1, 1, 1, 1, 2.5, 7], 300)))
    values = clean("noise", 300)
    whitened = InnovationWhitening(structure, sampling).whiten(values)
    result = sj.filter(
        ChannelModel.of(structure, values, sampling), values, times=sampling.positions
    )
    innovations = (values - result.expected[:, 0]) / np.sqrt(result.expected_cov[:, 0, 0])
    np.testing.assert_allclose(whitened[-50:], innovations[-50:], atol=1e-7)


def test_anomalies_do_not_spoil_the_structure():
    values, rows = clean("autoregressive", 1000), np.arange(1000.0)
    values += 12 * (rows >= 400) + 50 * (rows % 97 == 5)
    structure = fit_structure(values, Sampling.at(rows)).structure
    assert structure.level_variance == structure.slope_variance == 0
    assert structure.ar_coefficient == pytest.approx(0.8, abs=0.06)
    assert structure.innovation_sd == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("periods", [(), (7,), (24,), (37.3,), (12, 100)])
def test_periods_are_found_in_a_drifting_series(periods):
    rows = np.arange(1500.0)
    values = clean("level", 1500) + sum(3 * np.sin(2 * np.pi * rows / period) for period in periods)
    seasons = find_seasons(values[:, None], RowCalendar(Timeline.of(None, NO_TIMES), rows), 4)
    pattern = sum((season.held_out[:, 0] for season in seasons), 0 * rows)
    assert np.std(values - clean("level", 1500) - pattern) < 0.35
    assert bool(seasons) == bool(periods)
    if len(periods) == 1:
        assert [season.period.length for season in seasons] == pytest.approx(periods, rel=2e-3)
