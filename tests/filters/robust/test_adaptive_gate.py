import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from ssjax.filters.robust.adaptive_gate import AdaptiveGate
from tests.contract import MethodContract

LEVEL = sj.LocalLevel(0.001) + sj.Noise(1.0)
ROWS = np.arange(600)
NOISE = np.random.default_rng(0).normal(size=ROWS.size)


class TestContract(MethodContract):
    def method(self, unit=1.0):
        return AdaptiveGate()


def level_of(ys, method, model=LEVEL):
    result = sj.filter(model, ys, method=method)
    assert result.ok
    return np.asarray(result.mean[:, 0])


def test_it_is_the_kalman_filter_with_outliers_missing():
    outliers = np.isin(ROWS, [200, 201, 400])
    expected = level_of(np.where(outliers, np.nan, NOISE), sj.Kalman())
    assert_allclose(level_of(NOISE + 30 * outliers, AdaptiveGate()), expected, atol=1e-9)


def test_it_recovers_from_a_lasting_shift_where_a_plain_gate_does_not():
    ys = NOISE + 20 * (ROWS >= 300)
    level = level_of(ys, AdaptiveGate())
    assert abs(level[301]) < 1
    assert level[302] == pytest.approx(ys[302], abs=0.1)
    assert level[-1] == pytest.approx(20, abs=0.3)
    assert abs(level_of(ys, sj.Gate())[-1]) < 1


def test_it_follows_a_shift_that_stays_inside_the_gate():
    ys = NOISE + 1.5 * (ROWS >= 300)
    assert level_of(ys, AdaptiveGate())[-1] == pytest.approx(1.5, abs=0.3)
    assert level_of(ys, sj.Kalman())[-1] < 1


def test_a_shift_goes_to_the_state_that_is_named_as_the_level():
    model = sj.LocalLinearTrend(0.001, 1e-6) + sj.Noise(1.0)
    method = AdaptiveGate(level_states=(0,), slope_states=(1,))
    assert level_of(NOISE + 20 * (ROWS >= 300), method, model)[-1] == pytest.approx(20, abs=0.5)


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="`patience`"):
        AdaptiveGate(patience=0)
    with pytest.raises(ValueError, match="`level_states` must give one of the 1 states"):
        sj.filter(LEVEL, NOISE, method=AdaptiveGate(level_states=(3,)))
