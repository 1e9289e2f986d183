"""The four-model study of Fisch et al. (2020), section 5: CE-BASS against four other filters.

The measure is the mean predictive log density away from the anomalous rows, over repeated series
of 1,000 rows. The paper's 100 and 500 are read as multiples of the shocks' standard deviations.

    python examples/papers/cebass_study.py --out FOLDER [--runs 20]
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import ssjax as sj

LENGTH = 1000
ROWS = (99, 299, 599, 899)
SCENARIOS = ("none", "additive", "innovative", "both")
LEVEL = {"transition": 1.0, "transition_cov": 0.01}
TREND = {"transition": [[1.0, 1.0], [0.0, 1.0]], "transition_cov": [0.01, 1e-4]}
SLOPE_THEN_LEVEL = [[0, 5], [10, 0]] * 2
# The dynamics, the observation matrix, and the additive and innovative anomalies in turn.
MODELS = {
    "1: level": (LEVEL, [[1]], [[10]] * 4, [[10]] * 4),
    "2: level, two sensors": (LEVEL, [[1], [1]], [[10, 0], [0, 10], [0, 10], [10, 0]], [[10]] * 4),
    "3: trend": (TREND, [[1, 0]], [[30]] * 4, SLOPE_THEN_LEVEL),
    "4: trend, slope observed": (TREND, np.eye(2), [[30, 0]] * 4, SLOPE_THEN_LEVEL),
}


def steady_model(dynamics, observation):
    """The model, started from its converged covariance."""
    channels, states = np.shape(observation)
    given = dynamics | {"observation": observation, "observation_cov": np.eye(channels)}
    warm_up = sj.LinearGaussian(**given, initial_cov=np.eye(states))
    steady = sj.filter(warm_up, np.zeros((LENGTH, channels))).cov[-1]
    return sj.LinearGaussian(**given, initial_cov=steady, prior_before_first=True)


def planted(scenario, additive, innovative):
    """The outliers and the shifts of a scenario, by row."""
    outliers, shifts = (dict(zip(ROWS, sizes, strict=True)) for sizes in (additive, innovative))
    if scenario == "both":
        return {99: additive[0], 899: additive[2]}, {299: shifts[299], 599: shifts[599]}
    return outliers if scenario == "additive" else {}, shifts if scenario == "innovative" else {}


def filters(model):
    yield "CE-BASS", sj.CEBASS(20)
    yield "Kalman", sj.Kalman()
    yield "Student t", sj.StudentTFilter(df=2.0)
    yield "rLS", sj.RLS(clip=2.0)
    if model.channels == model.state_size:
        yield "Innovation Huber", sj.InnovationHuber(clip=2.0)


@jax.jit
def mean_densities(model, method, series, keys):
    def one(inputs):
        result = sj.filter(model, inputs[0], method=method, key=inputs[1])
        density = getattr(result.info, "predictive_log_density", result.log_density)
        return density[np.setdiff1d(np.arange(LENGTH), ROWS)].mean()

    return jax.lax.map(one, (series, keys))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path())
    parser.add_argument("--runs", type=int, default=20)
    options = parser.parse_args()
    sj.enable_fast_loops()
    jax.config.update("jax_enable_x64", True)
    data_keys, keys = jax.random.split(jax.random.key(0), (2, options.runs))
    figure, grid = plt.subplots(4, 4, figsize=(14, 11), layout="constrained")
    for axes, (title, (dynamics, observation, *sizes)) in zip(grid, MODELS.items(), strict=True):
        model = steady_model(dynamics, observation)
        methods = dict(filters(model))
        print(f"Model {title:24}" + "".join(f"{name:>18}" for name in methods))
        for ax, scenario in zip(axes, SCENARIOS, strict=True):
            outliers, shifts = planted(scenario, *sizes)
            drawn = [
                sj.simulate(model, LENGTH, key=key, outliers=outliers, shifts=shifts).observations
                for key in data_keys
            ]
            scores = [mean_densities(model, m, np.stack(drawn), keys) for m in methods.values()]
            print(f"  {scenario:28}" + "".join(f"{score.mean():18.3f}" for score in scores))
            # As in the paper, a filter that is far behind is left out of the figure.
            best = max(score.mean() for score in scores)
            near = [i for i, score in enumerate(scores) if score.mean() > best - 1.5]
            ax.violinplot([np.asarray(scores[i]) for i in near], near, showmeans=True)
            ax.set_xticks(range(len(methods)), [name.replace(" ", "\n") for name in methods])
            ax.set_title(f"Model {title}; {scenario}", fontsize=10)
    figure.supylabel("Mean predictive log density")
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "cebass_study.png", dpi=90)


if __name__ == "__main__":
    main()
