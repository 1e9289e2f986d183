"""The wait for a first answer: whole processes that import, fit, smooth and forecast.

Each process starts with no cache and JAX's default flags, in float64. ssjax and statsmodels take
turns, and the shortest wall time of each is kept. The series are those that statsmodels ships.
Install with pip, which compiles the bytecode: without that, both wait seconds more for imports.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

TITLES = {
    "level": "Local level, the Nile",
    "monthly": "Trend and 12 months, 144 rows of CO2",
    "weekly": "Trend and 52 weeks, CO2",
}
PERIODS = {"level": None, "monthly": 12, "weekly": 52}
REFITS = 30


def by_ssjax(name, ys, cache):
    import jax

    import ssjax as sj

    jax.config.update("jax_enable_x64", True)
    if cache:
        sj.enable_cache(cache)
    fitted = sj.fit(ssjax_model(name), ys)
    jax.block_until_ready(sj.smooth(fitted.model, ys))
    return float(sj.forecast(fitted.model, ys, 12).mean[-1, 0])


def ssjax_model(name):
    import ssjax as sj

    if PERIODS[name] is None:
        return sj.LocalLevel() + sj.Noise()
    return sj.LocalLinearTrend() + sj.Seasonal(PERIODS[name]) + sj.Noise()


def by_statsmodels(name, ys, cache):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    trend = "llevel" if PERIODS[name] is None else "lltrend"
    model = UnobservedComponents(ys, trend, seasonal=PERIODS[name], use_exact_diffuse=True)
    fitted = model.fit(disp=False)
    assert fitted.bse is not None and fitted.smoothed_state is not None
    return float(fitted.get_forecast(12).predicted_mean[-1])


def refits(name, ys, cache):
    """The time of 30 fits on an expanding window, over that of the fit before them."""
    import jax

    import ssjax as sj

    jax.config.update("jax_enable_x64", True)
    model = ssjax_model(name)
    fit = sj.fit
    seconds = []
    for length in range(len(ys) - REFITS, len(ys) + 1):
        start = time.perf_counter()
        assert fit(model, ys[:length]).converged
        seconds.append(time.perf_counter() - start)
    return sum(seconds[1:]) / seconds[0]


WORKERS = {worker.__name__: worker for worker in (by_ssjax, by_statsmodels, refits)}


def write_series(folder):
    from statsmodels.datasets import co2, nile

    weekly = co2.load_pandas().data["co2"]
    np.save(folder / "level.npy", nile.load_pandas().data["volume"].to_numpy())
    np.save(folder / "monthly.npy", weekly.resample("MS").mean().to_numpy()[-144:])
    np.save(folder / "weekly.npy", weekly.to_numpy())


def launch(worker, name, folder, cache="", script=__file__):
    """A fresh process's wall time, and its answer."""
    settings = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    command = [sys.executable, script, "--worker", worker, name, str(folder), str(cache)]
    start = time.perf_counter()
    done = subprocess.run(command, env=settings, stdout=subprocess.PIPE, text=True, check=True)
    return time.perf_counter() - start, json.loads(done.stdout)


def shortest_times(ours, theirs, cache, rounds, *, comparable=True):
    """The table's cells for two functions that launch a process. The first takes a cache."""
    ours(cache)
    times = []
    for _ in range(rounds):
        (fresh, forecast), (peer, expected), (cached, _) = ours(""), theirs(), ours(cache)
        if comparable:
            np.testing.assert_allclose(forecast, expected, rtol=2e-3, atol=1e-4)
        times.append((fresh, peer, cached))
    fresh, peer, cached = np.min(times, axis=0)
    return f"{fresh:.1f} s | {peer:.1f} s | {fresh / peer:.2f} | {cached / peer:.2f}"


def options_or_work(description, choices, workers):
    """The command's options. A process that `launch` started does its work here, and exits."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("models", nargs="*", default=choices, help=f"of {choices}")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--worker", nargs=4, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        worker, name, folder, cache = options.worker
        print(json.dumps(workers[worker](name, np.load(Path(folder, f"{name}.npy")), cache)))
        sys.exit()
    return options


def row(name, folder, rounds):
    times = shortest_times(
        partial(launch, "by_ssjax", name, folder),
        partial(launch, "by_statsmodels", name, folder),
        folder / f"{name}-cache",
        rounds,
    )
    refit = "" if name == "weekly" else f"{launch('refits', name, folder)[1]:.2f}"
    return f"| {TITLES[name]} | {times} | {refit} |"


def main():
    options = options_or_work(__doc__, list(TITLES), WORKERS)
    print("| Model | ssjax | statsmodels | Ratio | With the cache | 30 refits over the first |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        write_series(Path(folder))
        for name in options.models:
            print(row(name, Path(folder), 1 if name == "weekly" else options.rounds), flush=True)


if __name__ == "__main__":
    main()
