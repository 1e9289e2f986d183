"""What each one-pass filter, at its default settings, gives up and gains on a local level.

The level moves with scale 0.1 under noise of scale 1. Outliers are 10 to 40 noise scales, of
either sign, in 10% of the rows. Every figure is a median over the runs.

    python examples/benchmarks/robustness.py [--fit]
"""

import argparse

import jax
import numpy as np

import ssjax as sj

METHODS = (
    sj.Kalman,
    sj.ACM2,
    sj.ACM,
    sj.Cellwise,
    sj.Gate,
    sj.RLS,
    sj.WeightedLikelihood,
    sj.StudentTFilter,
    sj.Masreliez,
    sj.InnovationHuber,
)
LEVEL_SCALE, LENGTH, SHIFT_ROW = 0.1, 2000, 200


def simulate(runs, level_scale):
    """Levels, clean observations, and the same with outliers."""
    rng, shape = np.random.default_rng(0), (runs, LENGTH)
    levels = np.cumsum(level_scale * rng.normal(size=shape), axis=1)
    clean = levels + rng.normal(size=shape)
    sizes = rng.choice([-1, 1], shape) * rng.uniform(10, 40, shape)
    return levels, clean, clean + (rng.random(shape) < 0.1) * sizes


@jax.jit
def filtered(method, series):
    model = sj.LocalLevel(LEVEL_SCALE) + sj.Noise(1.0)
    return jax.lax.map(lambda ys: sj.filter(model, ys, method=method).mean[:, 0], series)


def tracking():
    levels, clean, dirty = simulate(100, LEVEL_SCALE)

    def error(method, series):
        squares = (np.asarray(filtered(method, series)) - levels)[:, SHIFT_ROW:] ** 2
        return np.median(np.sqrt(squares.mean(axis=1)))

    def delay(method, size):
        shift = size * (np.arange(LENGTH) >= SHIFT_ROW)
        lag = (levels + shift - np.asarray(filtered(method, clean + shift)))[:, SHIFT_ROW:]
        caught_up = lag < size / 5
        rows = np.median(np.where(caught_up.any(axis=1), caught_up.argmax(axis=1) + 1, np.inf))
        return f"{rows:.0f}" if np.isfinite(rows) else f">{LENGTH - SHIFT_ROW}"

    ideal = error(sj.Kalman(), clean)
    print("Error over Kalman's on clean data, and rows to cover 80% of a shift")
    print(f"{'':20}{'clean':>8}{'outliers':>10}{'shift 5':>9}{'shift 10':>9}{'shift 30':>9}")
    for kind in METHODS:
        method = kind()
        errors = f"{error(method, clean) / ideal:8.2f}{error(method, dirty) / ideal:10.2f}"
        delays = "".join(f"{delay(method, size):>9}" for size in (5, 10, 30))
        print(f"{kind.__name__:20}{errors}{delays}", flush=True)


def fitting():
    start = sj.LocalLevel(1.0) + sj.Noise(1.0)
    learners = [(m.__name__, sj.fit, m(), {"standard_errors": False}) for m in METHODS]
    learners.append(("ACM2, by EM", sj.em, sj.ACM2(), {"max_steps": 2000}))
    datasets = [ys for scale in (0.1, 0.5) for ys in simulate(8, scale)[1:]]
    print("\nLearned noise scale (true 1): median and range over 8 runs, and how many converged")
    titles = [f"level {scale}, {kind}" for scale in (0.1, 0.5) for kind in ("clean", "outliers")]
    print(f"{'':20}" + "".join(f"{title:>22}" for title in titles))
    for name, learn, method, options in learners:
        line = f"{name:20}"
        for series in datasets:
            results = [learn(start, ys, method=method, **options) for ys in series]
            low, middle, high = np.quantile([r.model["noise"].scale for r in results], [0, 0.5, 1])
            done = sum(bool(result.converged) for result in results)
            line += f"{middle:.2f} ({low:.2f}-{high:.2f}) {done}".rjust(22)
        print(line, flush=True)


def main():
    parser = argparse.ArgumentParser(description="Compare the robust one-pass filters.")
    parser.add_argument("--fit", action="store_true", help="also learn the scales (a few minutes)")
    arguments = parser.parse_args()
    sj.enable_fast_loops()
    jax.config.update("jax_enable_x64", True)
    tracking()
    if arguments.fit:
        fitting()


if __name__ == "__main__":
    main()
