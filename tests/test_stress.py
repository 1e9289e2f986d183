"""A seeded sample of the stress matrix, whose whole is `examples/benchmarks/stress.py`."""

import numpy as np
import pytest

from examples.benchmarks import stress
from examples.benchmarks.stress import Verdict

# Another precision is another program to compile.
IN_FLOAT64 = [name for name in stress.NUISANCES if name != "float32"]
HARMLESS = {"none", "gaps", "offset", "float32"}
OUTLIERS = {"early_outlier", "many_outliers"}


@pytest.mark.parametrize(
    ("method", "model", "nuisances", "survived"),
    [
        ("Kalman", "irregular_gp", ["offset", "shift", "float32"], HARMLESS),
        ("ACM2", "long_season", IN_FLOAT64, HARMLESS | OUTLIERS),
        ("Gate+patience", "regression", IN_FLOAT64, HARMLESS | OUTLIERS | {"shift"}),
        ("Laplace", "counts", IN_FLOAT64, {"none", "gaps"}),
        ("RLS", "arima", IN_FLOAT64, HARMLESS | OUTLIERS),
        ("IMM", "trend", IN_FLOAT64, HARMLESS | {"shift"}),
    ],
)
@pytest.mark.slow
def test_no_cell_is_silently_wrong(method, model, nuisances, survived):
    cells = list(stress.cells(method, model, seed=0, nuisances=nuisances, most=3))
    assert [cell for cell in cells if cell.verdict in (Verdict.WRONG, Verdict.REFUSES)] == []
    harmed = {cell.nuisance for cell in cells if cell.verdict is not Verdict.SURVIVES}
    assert not harmed & survived


@pytest.mark.parametrize(
    ("bias", "deviation", "complaint", "verdict"),
    [
        (0.1, 1.0, "", Verdict.SURVIVES),
        (1.0, 1.0, "", Verdict.HARMED),
        (5.0, 1.0, "", Verdict.WRONG),
        (np.nan, 1.0, "", Verdict.WRONG),
        (0.0, 0.1, "", Verdict.WRONG),
        (5.0, 1.0, "locked out", Verdict.WARNS),
    ],
)
def test_the_judge_tells_harm_from_a_wrong_answer(rng, bias, deviation, complaint, verdict):
    errors, ones = rng.normal(size=(stress.ROWS, 1)), np.ones((stress.ROWS, 1))
    clean = stress.Outcome(errors=errors, deviations=ones, complaint="")
    outcome = stress.Outcome(errors=errors + bias, deviations=deviation * ones, complaint=complaint)
    assert stress.verdict_of(outcome, clean, exact=None) is verdict
