"""One run of the stress matrix, on shorter series than its benchmark's and on other seeds."""

import numpy as np
import pytest

import ssjax as sj
from examples.benchmarks.detection_stress import (
    BACKGROUNDS,
    MODES,
    NUISANCES,
    covers,
    make_case,
    planted,
)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("background", BACKGROUNDS)
@pytest.mark.slow
def test_planted_events_are_found_and_little_else(background, mode):
    false_events = 0
    for index, nuisance in enumerate(NUISANCES):
        case = make_case(background, nuisance, 1400, np.random.default_rng(index))
        series, row = planted(case, ("outlier", "level_shift")[index % 2], 1300)
        events = sj.detect(series, train=MODES[mode]).events
        assert any(covers(event, row) for event in events), nuisance
        false_events += sum(event.row < row and not covers(event, row) for event in events)
    # At one in 5,000 rows, about two are due offline and one online.
    assert false_events <= 2
