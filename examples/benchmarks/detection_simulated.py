"""The default detector on simulated series: false events, faint events, honest probabilities.

python examples/benchmarks/detection_simulated.py [--runs 40] [--seed 1000] [--only honesty]
"""

import argparse

import numpy as np

import ssjax as sj

TRAIN, ROWS = 500, 5000
MODES = {"causal": TRAIN, "offline": None}


def autoregression(shocks, coefficient):
    values = shocks.copy()
    for row in range(1, len(values)):
        values[row] += coefficient * values[row - 1]
    return values


def clean_series(random, length):
    """Series with no anomaly, by name. Each has noise of standard deviation about 1."""
    rows, (noise, shocks) = np.arange(length), random.normal(size=(2, length))
    return {
        "noise": noise,
        "drifting level": noise + 0.1 * np.cumsum(shocks),
        "random walk": np.cumsum(shocks),
        "drifting trend": noise + np.cumsum(0.05 + 0.002 * np.cumsum(shocks)),
        "seasonal": noise + 5 * np.sin(2 * np.pi * rows / 24) + 2 * np.cos(2 * np.pi * rows / 8),
        "AR(1), 0.8": autoregression(shocks, 0.8),
        "Student t, 3 df": random.standard_t(3, length),
        "counts": random.poisson(1, length),
    }


def planted(kind, size, row, length):
    """What an event adds. A trend change reaches `size` in 50 rows."""
    since = np.arange(length) - row
    shapes = {"outlier": since == 0, "level_shift": since >= 0}
    return size * shapes.get(kind, np.maximum(since, 0) / 50)


def false_events(seeds):
    print(
        f"False events in {ROWS:,} clean rows: the mean, and the most in any of {len(seeds)} runs"
    )
    counts = {}
    for seed in seeds:
        for name, values in clean_series(np.random.default_rng(seed), TRAIN + ROWS).items():
            reports = sj.detect(values, train=TRAIN), sj.detect(values[:ROWS])
            counts.setdefault(name, []).append([len(report.events) for report in reports])
    for name, found in counts.items():
        pairs = zip(MODES, np.transpose(found), strict=True)
        print(f"  {name:18}", *(f"{mode} {n.mean():.2f}, {n.max()}  " for mode, n in pairs))


def power(seeds):
    print("Events planted in unit noise: the share found, and found with the right kind")
    cases = [("outlier", 6), ("outlier", 8), ("level_shift", 1.5), ("level_shift", 5)]
    for kind, size in [*cases, ("trend_change", 3)]:
        shares = []
        for train in MODES.values():
            outcomes = []
            for seed in seeds:
                values = np.random.default_rng(seed).normal(size=1000)
                events = sj.detect(values + planted(kind, size, 750, 1000), train=train).events
                near = [event.kind for event in events if abs(event.row - 750) <= 50]
                outcomes.append((bool(near), near == [kind]))
            shares.append("{:.2f}, {:.2f}  ".format(*np.mean(outcomes, axis=0)))
        print(f"  {kind:13}{size:4} ", *map(" ".join, zip(MODES, shares, strict=True)))


def honesty(seeds):
    print("Stated probability and the share that is real, with one event of 1 to 8 in 1,000 rows")
    edges = [0, 0.5, 0.8, 0.95, 0.99, 1.01]
    for mode, train in MODES.items():
        outcomes = []
        for seed in seeds:
            random = np.random.default_rng(seed)
            for values in clean_series(random, TRAIN + 2000).values():
                rows = TRAIN + np.array([0, 1000]) + random.integers(100, 900, 2)
                for row in rows:
                    kind = random.choice(["outlier", "level_shift"])
                    size = random.choice([-1, 1]) * random.uniform(1, 8)
                    values = values + planted(kind, size, row, len(values))
                for event in sj.detect(values, train=train, sensitivity=20).events:
                    outcomes.append((event.probability, np.abs(event.row - rows).min() <= 25))
        stated, real = np.transpose(outcomes)
        for band in np.unique(bands := np.digitize(stated, edges)):
            own = bands == band
            print(f"  {mode:10} stated {stated[own].mean():.3f}", end="")
            print(f"  real {real[own].mean():.3f}  ({own.sum()} events)")


def main():
    studies = {study.__name__: study for study in (false_events, power, honesty)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--seed", type=int, default=1000, help="those below 1000 were developed on")
    parser.add_argument("--only", nargs="+", choices=studies, default=studies)
    options = parser.parse_args()
    sj.enable_fast_loops()
    for name in options.only:
        studies[name](range(options.seed, options.seed + options.runs))


if __name__ == "__main__":
    main()
