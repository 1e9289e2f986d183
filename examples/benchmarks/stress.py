"""The stress matrix: every method, on every kind of model, under every nuisance.

A cell filters one simulated series, and is judged by its forecasts over the last third of the rows.
They are compared with those of the same method on the same series without the nuisance, and that
run is compared with the Kalman filter's. The command exits with 1 if any cell is silently wrong.

    python examples/benchmarks/stress.py [--seeds 0 1] [--methods ACM2] [--models level trend]
"""

import argparse
import enum
import sys
import time
import warnings
from collections import defaultdict
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import ssjax as sj

ROWS = 512
LATE = slice(2 * ROWS // 3, None)
EARLY_ROWS = 24
"""Two periods of the short season."""
OUTLIER = 30.0
# A cell survives if its late error and the deviation that it states stay within these factors.
MILD_ERROR = 1.2
MILD_DEVIATION = 1.5
# It is wrong if either is beyond this factor in each of the last blocks of rows.
GROSS = 2.0
LAST_BLOCKS = [slice(first, first + 32) for first in range(ROWS - 96, ROWS, 32)]
# An exact method's forecasts may differ from the Kalman filter's by this share of the noise.
EXACT_TO = 0.05
USUAL_COUNT = 1600


class Sample(NamedTuple):
    """A model, and data from it. The noise has a standard deviation of 1."""

    model: sj.Model
    ys: np.ndarray
    """(rows, channels)"""
    times: np.ndarray | None = None
    inputs: np.ndarray | None = None
    in_counts: bool = False
    """Whether the model sees `ys` as whole numbers about `USUAL_COUNT`, with Poisson's noise."""


def walk(rng, scale, channels=1):
    return np.cumsum(scale * rng.normal(size=(ROWS, channels)), axis=0)


def sample_of(rng, model, signal, times=None):
    ys = signal + rng.normal(size=signal.shape)
    return Sample(model=model + sj.Noise(1.0), ys=ys, times=times)


def level(rng):
    return sample_of(rng, sj.LocalLevel(0.1), walk(rng, 0.1))


def trend(rng):
    slope = 0.05 + walk(rng, 0.005)
    signal = walk(rng, 0.1) + np.cumsum(slope, axis=0)
    return sample_of(rng, sj.LocalLinearTrend(0.1, 0.005), signal)


def dummy_season(rng):
    pattern = 3 * rng.normal(size=(12, 1))
    signal = walk(rng, 0.1) + (pattern - pattern.mean())[np.arange(ROWS) % 12]
    return sample_of(rng, sj.LocalLevel(0.1) + sj.Seasonal(12, 0.01), signal)


def long_season(rng):
    angles = 2 * np.pi / 168 * np.outer(np.arange(ROWS), [1, 2, 3])
    season = np.hstack([np.cos(angles), np.sin(angles)]) @ (2 * rng.normal(size=(6, 1)))
    model = sj.LocalLevel(0.1) + sj.Seasonal(168, 0.01, harmonics=3)
    return sample_of(rng, model, walk(rng, 0.1) + season)


def regression(rng):
    """A price, and a promotion that runs once among the early rows and often from row 150."""
    promotion = (np.arange(ROWS) == 20) | ((np.arange(ROWS) >= 150) & (rng.random(ROWS) < 0.2))
    covariates = np.column_stack([rng.normal(size=ROWS), promotion])
    signal = walk(rng, 0.1) + covariates @ [[-2.0], [5.0]]
    return sample_of(rng, sj.LocalLevel(0.1) + sj.Regression(covariates), signal)


def irregular_gp(rng):
    """A Matérn 3/2 process about an unknown mean."""
    times = np.cumsum(rng.exponential(size=ROWS))
    distances = np.sqrt(3) * np.abs(times[:, None] - times) / 20
    variances, vectors = np.linalg.eigh(4 * (1 + distances) * np.exp(-distances))
    signal = vectors @ (np.sqrt(variances.clip(0))[:, None] * rng.normal(size=(ROWS, 1)))
    model = sj.LocalLevel(0.0) + sj.GP(sj.kernels.Matern32(20.0, 4.0))
    return sample_of(rng, model, signal, times)


def channels(rng):
    """Three channels, each with a level of its own, whose shocks are correlated."""
    shock_cov = 0.01 * (0.5 * np.eye(3) + 0.5)
    signal = walk(rng, 1.0, channels=3) @ np.linalg.cholesky(shock_cov).T
    model = sj.LinearGaussian(
        transition=np.eye(3),
        transition_cov=shock_cov,
        observation=np.eye(3),
        observation_cov=np.eye(3),
        diffuse=True,
    )
    return Sample(model=model, ys=signal + rng.normal(size=signal.shape))


def arima(rng):
    """An airline model of period 4, which has no observation noise."""
    shocks = rng.normal(size=ROWS + 5)
    differences = np.convolve(shocks, np.convolve([1, -0.6], [1, 0, 0, 0, -0.7]), mode="valid")
    ys = np.cumsum(np.cumsum(differences.reshape(-1, 4), axis=0))
    model = sj.ARIMA((0, 1, 1), (0, 1, 1, 4), ma=-0.6, seasonal_ma=-0.7)
    return Sample(model=model, ys=ys[:, None])


def autoregression(rng):
    """Two channels, each with a level, and a VAR(1) in place of white noise."""
    matrix = np.array([[0.5, 0.2], [-0.1, 0.4]])
    deviations = rng.normal(size=(ROWS, 2))
    for row in range(1, ROWS):
        deviations[row] += matrix @ deviations[row - 1]
    model = sj.LocalLevel(0.1, channels=2) + sj.VAR(coefficients=matrix[None], mean=None)
    return Sample(model=model, ys=walk(rng, 0.1, channels=2) + deviations)


def inputs(rng):
    covariates = rng.normal(size=(ROWS, 2))
    signal = walk(rng, 0.1) + covariates @ [[-2.0], [5.0]]
    sample = sample_of(rng, sj.LocalLevel(0.1) + sj.Regression(inputs=2), signal)
    return sample._replace(inputs=covariates)


def counts(rng):
    unit = USUAL_COUNT**0.5
    drawn = rng.poisson(USUAL_COUNT * np.exp(walk(rng, 0.1 / unit)))
    model = sj.LocalLevel(0.1 / unit) + sj.Poisson()
    return Sample(model=model, ys=(drawn - USUAL_COUNT) / unit, in_counts=True)


MODELS = {
    "level": level,
    "trend": trend,
    "dummy_season": dummy_season,
    "long_season": long_season,
    "regression": regression,
    "irregular_gp": irregular_gp,
    "channels": channels,
    "arima": arima,
    "autoregression": autoregression,
    "inputs": inputs,
    "counts": counts,
}


class Spoilt(NamedTuple):
    """A series with a nuisance."""

    ys: np.ndarray
    moved: float = 0.0
    """How far the truth has moved in the late rows."""
    label: str = ""


def with_rows(ys, rows, values):
    changed = ys.copy()
    changed[rows] = values
    return changed


def early_outlier(ys, rng):
    for row in range(EARLY_ROWS):
        cell = (row, rng.integers(ys.shape[1]))
        size = rng.choice([-OUTLIER, OUTLIER])
        yield Spoilt(ys=with_rows(ys, cell, ys[cell] + size), label=f"row {row}")


def many_outliers(ys, rng):
    """A tenth of the cells before the late rows, by 10 to 40."""
    struck = rng.random(ys.shape) < 0.1
    struck[LATE] = False
    yield Spoilt(ys=ys + struck * rng.choice([-1, 1], ys.shape) * rng.uniform(10, 40, ys.shape))


def gaps(ys, rng):
    yield Spoilt(ys=with_rows(ys, slice(40), np.nan), label="leading")
    scattered = rng.random(ys.shape) < 0.2
    scattered[150:230], scattered[LATE] = True, False
    yield Spoilt(ys=with_rows(ys, scattered, np.nan), label="inner")
    after_outlier = with_rows(with_rows(ys, 0, ys[0] + OUTLIER), slice(1, 30), np.nan)
    yield Spoilt(ys=after_outlier, label="after an outlier")


def odd_start(ys, rng):
    yield Spoilt(ys=with_rows(ys, slice(25), 0.01 * ys[:25]), label="quiet")
    yield Spoilt(ys=with_rows(ys, slice(25), 30 * ys[:25]), label="wild")


def constant_stretch(ys, rng):
    yield Spoilt(ys=with_rows(ys, slice(40), ys[40]), label="at the start")
    yield Spoilt(ys=with_rows(ys, slice(150, 210), ys[150]), label="later")


def ties(ys, rng):
    yield Spoilt(ys=np.round(ys), label="rounded")
    held = ys.copy()
    held[1 : LATE.start : 2] = held[: LATE.start - 1 : 2]
    yield Spoilt(ys=held, label="repeated")


def offset(ys, rng):
    yield Spoilt(ys=ys + 1e9, moved=1e9)


def shift(ys, rng):
    for row, size in [(8, 20.0), (200, 8.0), (200, -30.0)]:
        shifted = with_rows(ys, slice(row, None), ys[row:] + size)
        yield Spoilt(ys=shifted, moved=size, label=f"{size:+.0f} at row {row}")


def float32(ys, rng):
    yield Spoilt(ys=ys.astype(np.float32))
    yield Spoilt(ys=(ys + 1e4).astype(np.float32), moved=1e4, label="offset")
    yield Spoilt(ys=with_rows(ys, 5, ys[5] + OUTLIER).astype(np.float32), label="outlier")


NUISANCES = {
    "early_outlier": early_outlier,
    "many_outliers": many_outliers,
    "gaps": gaps,
    "odd_start": odd_start,
    "constant_stretch": constant_stretch,
    "ties": ties,
    "offset": offset,
    "shift": shift,
    "float32": float32,
}

EXACT_METHODS = {
    "Kalman": sj.Kalman,
    "SquareRootKalman": sj.SquareRootKalman,
    "SteadyStateKalman": sj.SteadyStateKalman,
    "ParallelKalman": sj.ParallelKalman,
    "Extended": sj.Extended,
    "Unscented": sj.Unscented,
    "Laplace": sj.Laplace,
}
"""These promise the posterior under the model, and no resistance to anything."""

METHODS = {
    **EXACT_METHODS,
    "ACM": sj.ACM,
    "ACM2": sj.ACM2,
    "ACM2+patience": partial(sj.ACM2, patience=10),
    "Cellwise": sj.Cellwise,
    "Gate": sj.Gate,
    "Gate+patience": partial(sj.Gate, patience=10),
    "Masreliez": sj.Masreliez,
    "RLS": sj.RLS,
    "WeightedLikelihood": sj.WeightedLikelihood,
    "StudentTFilter": sj.StudentTFilter,
    "InnovationHuber": sj.InnovationHuber,
    "CEBASS": sj.CEBASS,
    "RBPF": partial(sj.RBPF, particles=50),
    "IMM": sj.IMM,
    "LearningSMC": partial(sj.LearningSMC, particles=128),
    "Bootstrap": partial(sj.Bootstrap, particles=1000),
    "Auxiliary": partial(sj.Auxiliary, particles=1000),
}

# By default IMM gives each row one chance in ten of shocks ten times as large. Where the shocks are
# most of a forecast's variance, it then rightly states over three times the Kalman filter's spread.
OWN_SETTINGS = {("IMM", model): {"switching": 0.998} for model in ("arima", "autoregression")}


class Verdict(enum.Enum):
    """What became of a cell."""

    SURVIVES = enum.auto()
    REFUSES = enum.auto()
    """The method raised an error for this model or these data."""
    WARNS = enum.auto()
    """The forecasts are harmed, and there was a warning or `.ok` is false."""
    HARMED = enum.auto()
    """The harm is mild, or has passed by the end, or is exactly what the model implies."""
    WRONG = enum.auto()
    """The harm is gross and lasts to the end, and nothing said so."""


class Outcome(NamedTuple):
    """How one run forecast the late rows."""

    errors: np.ndarray
    deviations: np.ndarray
    """The standard deviations that the method stated."""
    complaint: str
    """The first warning, or that `.ok` was false; empty if there was neither."""

    def error(self, rows):
        return np.sqrt(np.mean(self.errors[rows] ** 2))

    def deviation(self, rows):
        return np.median(self.deviations[rows])


class Cell(NamedTuple):
    """One judged run."""

    nuisance: str
    label: str
    verdict: Verdict
    error_ratio: float = np.nan
    deviation_ratio: float = np.nan
    complaint: str = ""


def outcome_of(method, sample, spoilt, key):
    ys, origin, unit = spoilt.ys, 0, 1
    if sample.in_counts:
        origin, unit = USUAL_COUNT, USUAL_COUNT**0.5
        ys = np.round(origin + unit * ys).clip(0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = sj.filter(
            sample.model, ys, method=method, times=sample.times, inputs=sample.inputs, key=key
        )
    complaints = [str(warning.message) for warning in caught]
    if not result.ok:
        complaints.append("`.ok` is false")
    with np.errstate(invalid="ignore"):
        deviations = np.sqrt(np.diagonal(np.asarray(result.expected_cov), axis1=1, axis2=2))
    return Outcome(
        errors=(np.asarray(result.expected, np.float64) - origin) / unit - spoilt.moved - sample.ys,
        deviations=deviations / unit,
        complaint=complaints[0] if complaints else "",
    )


def is_close(outcome, reference, rows, *, error, deviation):
    """Whether the error and the stated deviation are within these factors of the reference's."""
    widening = outcome.deviation(rows) / reference.deviation(rows)
    accurate = outcome.error(rows) <= error * reference.error(rows)
    return accurate and 1 / deviation <= widening <= deviation


def verdict_of(outcome, reference, exact):
    """`exact` is the Kalman filter's outcome in float64, for a method that should equal it."""
    if is_close(outcome, reference, LATE, error=MILD_ERROR, deviation=MILD_DEVIATION):
        return Verdict.SURVIVES
    if outcome.complaint:
        return Verdict.WARNS
    if exact is not None:
        agrees = np.abs(outcome.errors - exact.errors)[LATE].max() < EXACT_TO
        return Verdict.HARMED if agrees else Verdict.WRONG
    lets_up = any(
        is_close(outcome, reference, rows, error=GROSS, deviation=GROSS) for rows in LAST_BLOCKS
    )
    return Verdict.HARMED if lets_up else Verdict.WRONG


def cells(method_name, model_name, seed, nuisances=tuple(NUISANCES), most=EARLY_ROWS):
    """The clean run of one method on one series, and then at `most` so many of each nuisance."""
    method = METHODS[method_name](**OWN_SETTINGS.get((method_name, model_name), {}))
    key = jax.random.key(seed)
    sample = MODELS[model_name](np.random.default_rng([seed, *model_name.encode()]))

    def kalman(spoilt):
        in_float64 = spoilt._replace(ys=spoilt.ys.astype(np.float64))
        return outcome_of(
            sj.Laplace() if sample.in_counts else sj.Kalman(), sample, in_float64, key
        )

    def judged(nuisance, spoilt, reference):
        names = {"nuisance": nuisance, "label": spoilt.label}
        try:
            outcome = outcome_of(method, sample, spoilt, key)
        except (TypeError, ValueError) as error:
            return None, Cell(**names, verdict=Verdict.REFUSES, complaint=str(error))
        exact = kalman(spoilt) if method_name in EXACT_METHODS else None
        return outcome, Cell(
            **names,
            verdict=verdict_of(outcome, reference, exact),
            error_ratio=outcome.error(LATE) / reference.error(LATE),
            deviation_ratio=outcome.deviation(LATE) / reference.deviation(LATE),
            complaint=outcome.complaint,
        )

    untouched = Spoilt(ys=sample.ys)
    ideal = kalman(untouched)
    clean, cell = judged("none", untouched, ideal)
    yield cell
    if clean is None:
        return
    # A method that fails on the clean series is no yardstick for itself.
    reference = clean if cell.verdict is Verdict.SURVIVES else ideal
    for nuisance in nuisances:
        rng = np.random.default_rng([seed, *nuisance.encode()])
        variants = list(NUISANCES[nuisance](sample.ys, rng))
        if sample.in_counts:
            # Far from their usual size, counts would have another noise.
            variants = [variant for variant in variants if abs(variant.moved) <= OUTLIER]
        for index in sorted(rng.permutation(len(variants))[:most]):
            yield judged(nuisance, variants[index], reference)[1]


def summary(verdicts):
    """The share of the cells that survived, marked if any was silently wrong."""
    run = [verdict for verdict in verdicts if verdict is not Verdict.REFUSES]
    if not run:
        return "refused"
    share = f"{np.floor(100 * run.count(Verdict.SURVIVES) / len(run)):.0f}%"
    wrong = run.count(Verdict.WRONG)
    return f"{share}, **{wrong} wrong**" if wrong else share


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--nuisances", nargs="+", choices=NUISANCES, default=list(NUISANCES))
    parser.add_argument("--most", type=int, default=EARLY_ROWS, help="variants of each nuisance")
    parser.add_argument("--verbose", action="store_true", help="print every harmed or warned cell")
    options = parser.parse_args()
    sj.enable_fast_loops()
    jax.config.update("jax_enable_x64", True)

    verdicts = defaultdict(list)
    for method in options.methods:
        for model in options.models:
            began = time.perf_counter()
            for seed in options.seeds:
                for cell in cells(method, model, seed, options.nuisances, options.most):
                    verdicts[method, cell.nuisance].append(cell.verdict)
                    notable = cell.verdict is not Verdict.SURVIVES or cell.complaint
                    if cell.verdict is Verdict.WRONG or (options.verbose and notable):
                        print(
                            f"{cell.verdict.name} {method} {model} seed {seed}: {cell.nuisance} "
                            f"{cell.label}; error x{cell.error_ratio:.3g}, stated "
                            f"deviation x{cell.deviation_ratio:.3g}. {cell.complaint[:60]}",
                            file=sys.stderr,
                        )
            print(f"{method} on {model}: {time.perf_counter() - began:.0f} s", file=sys.stderr)
        # Each compiled program holds memory maps, of which a process has a limited number.
        jax.clear_caches()

    columns = ["none", *options.nuisances]
    print("| Method | " + " | ".join(columns) + " |\n|---|" + "---|" * len(columns))
    for method in options.methods:
        print(f"| {method} | " + " | ".join(summary(verdicts[method, c]) for c in columns) + " |")
    return int(any(Verdict.WRONG in column for column in verdicts.values()))


if __name__ == "__main__":
    sys.exit(main())
