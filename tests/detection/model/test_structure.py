import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.fft import dct
from scipy.stats import multivariate_normal

from ssjax.detection.model import interventions
from ssjax.detection.model.interventions import Intervention
from ssjax.detection.model.seasons import find_seasons
from ssjax.detection.model.structure import Structure, fit_structure
from tests.detection.series import clean

LOCAL_LEVEL = Structure(1.5, 0.2, 0, 0, 0, False)


def test_the_cosine_likelihood_of_a_local_level_is_exact(rng):
    values = rng.normal(size=15).cumsum()
    np.testing.assert_allclose(interventions.transform(values), dct(values, norm="ortho")[1:])
    variances = LOCAL_LEVEL.variances(interventions.frequencies(15))
    found = (
        multivariate_normal(np.zeros(14), variances).logpdf(interventions.transform(values))
        - np.log(15) / 2
    )
    changes = 3.2 * np.eye(14) - 1.5 * (np.eye(14, k=1) + np.eye(14, k=-1))
    assert found == pytest.approx(multivariate_normal(cov=changes).logpdf(np.diff(values)))


@given(st.integers(0, 2), st.integers(3, 16), st.integers(0, 99))
def test_interventions_match_dense_least_squares(kind, row, seed):
    values, rows = np.random.default_rng(seed).normal(size=24), np.arange(24.0)
    regression = LOCAL_LEVEL.regression(values, rows)
    for intervention in (Intervention(1, 19), Intervention(0, 1)):
        regression.add(intervention)
    regression.remove(Intervention(1, 19))
    statistic = regression.statistics[kind, row]
    regression.add(Intervention(kind, row))

    shape = [rows == row, rows >= row, np.maximum(rows - row + 1, 0)][kind]
    design = np.stack([rows >= 0, rows == 1, shape], 1).astype(float)
    precision = np.linalg.inv(1.5 * np.eye(24) + 0.2 * np.minimum.outer(rows, rows))
    cov = np.linalg.inv(design.T @ precision @ design)
    sizes = cov @ design.T @ precision @ values
    np.testing.assert_allclose(regression.estimates()[0], sizes[1:], atol=1e-9)
    assert statistic == pytest.approx(sizes[2] / np.sqrt(cov[2, 2]), abs=1e-8)


def test_anomalies_do_not_spoil_the_structure():
    values, rows = clean("autoregressive", 1000), np.arange(1000.0)
    values += 12 * (rows >= 400) + 50 * (rows % 97 == 5)
    structure = fit_structure(values, rows).structure
    assert structure.level == structure.slope == 0
    assert structure.persistence == pytest.approx(0.8, abs=0.06)
    assert structure.spread == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("periods", [(), (7,), (24,), (37.3,), (12, 100)])
def test_periods_are_found_in_a_drifting_series(periods):
    rows = np.arange(1500.0)
    values = clean("level", 1500) + sum(3 * np.sin(2 * np.pi * rows / period) for period in periods)
    seasons = find_seasons(values[:, None], rows, (), 4)
    pattern = sum((season.held_out[:, 0] for season in seasons), 0 * rows)
    assert np.std(values - clean("level", 1500) - pattern) < 0.35
    assert bool(seasons) == bool(periods)
    if len(periods) == 1:
        assert [season.period for season in seasons] == pytest.approx(periods, rel=2e-3)
