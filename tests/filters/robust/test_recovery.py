"""`patience`, and the warning of a filter that ends locked out."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ssjax as sj
from tests.contract import assert_same

ROWS = np.arange(200)
NOISE = np.random.default_rng(0).normal(size=(200, 3))
SHIFT = 8.0 * (ROWS >= 100)
PROCESS = sj.GP(sj.kernels.Matern32(20.0, 1.0)) + sj.Noise(0.2)
REJECTING = [
    "ACM",
    "ACM2",
    "Cellwise",
    "Gate",
    "Masreliez",
    "RLS",
    "StudentTFilter",
    "WeightedLikelihood",
]


def level():
    return sj.LinearGaussian(
        transition=1.0, transition_cov=1e-4, observation=1.0, observation_cov=1.0, initial_cov=1.0
    )


@pytest.mark.parametrize("name", REJECTING)
def test_the_row_after_that_many_rejected_ones_is_the_new_level(name):
    ys = NOISE[:, 0] + 5 * SHIFT
    ys[103] = np.nan
    found = sj.filter(level(), ys, method=getattr(sj, name)(patience=5))
    assert abs(found.mean[105, 0]) < 1
    assert found.mean[106, 0] == pytest.approx(ys[106], abs=0.1)
    assert found.mean[-1, 0] == pytest.approx(40, abs=0.4)


def test_a_shorter_burst_changes_nothing():
    ys = NOISE[:, 0] + 40 * ((ROWS >= 100) & (ROWS < 105))
    patient = sj.filter(level(), ys, method=sj.Gate(patience=5))
    assert_allclose(patient.mean, sj.filter(level(), ys, method=sj.Gate()).mean, atol=1e-12)


def test_a_gate_that_ends_locked_out_warns_and_patience_reopens_it():
    ys = 0.2 * NOISE[:, 0] + SHIFT
    with pytest.warns(RuntimeWarning, match="last 100 observations.*`patience=10`"):
        sj.filter(PROCESS, ys, method=sj.Gate(), keep=())
    with warnings.catch_warnings(action="error"):
        reopened = sj.filter(PROCESS, ys, method=sj.Gate(patience=10))
    assert_array_equal(reopened.info.weight, (ROWS < 100) | (ROWS >= 110))


def test_a_season_is_kept_through_a_shift():
    model = sj.LocalLevel(0.01) + sj.Seasonal(4, 0.001) + sj.Noise(1.0)
    signal = 3 * SHIFT + np.array([6.0, -1, -3, -2])[ROWS % 4]
    found = sj.filter(model, signal + NOISE[:, 0], method=sj.ACM2(patience=5))
    assert np.abs(found.expected[110:, 0] - signal[110:]).max() < 1.5


def test_a_factor_model_reopens_as_its_dense_form_does_across_a_save(tmp_path):
    class Dense(sj.Gate):
        def revise(self, update):
            return super().revise(update)

    loading = np.array([[0.6], [0.8], [0.0]])
    model = sj.GPFA([sj.kernels.Matern32(20.0)], loading, noise_scale=0.2)
    ys = 0.2 * NOISE + SHIFT[:, None] * loading.T
    first = sj.filter(model, ys[:100], method=sj.Gate(patience=5))
    middle = sj.filter(model, ys[100:103], method=sj.Gate(patience=5), state=first.state)
    sj.save(tmp_path / "run", (sj.Gate(patience=5), middle.state))
    method, state = sj.load(tmp_path / "run")
    rest = sj.filter(model, ys[103:], method=method, state=state)
    dense = sj.filter(model, ys, method=Dense(patience=5))
    assert_array_equal(rest.info.weight, ROWS[103:] >= 105)
    assert_same((rest.mean, rest.cov), (dense.mean[103:], dense.cov[103:]), 1e-7)


def test_a_rule_with_its_own_constructor_has_no_patience():
    class Halves(sj.RobustFilter):
        share: float

        def __init__(self):
            self.share = 0.5

        def revise(self, update):
            return update.revised(self.share)

    method = Halves()
    _, step = method.step(level(), method.init(level()), 4.0)
    assert method.patience is None
    assert_allclose(step.mean, 1)


@pytest.mark.parametrize("patience", [0, 2.5, True])
def test_a_bad_patience_is_named(patience):
    with pytest.raises(ValueError, match="`patience`"):
        sj.ACM2(patience=patience)
