"""Fit one model to a fleet of sensors and score each, on any number of devices and processes.

Each process makes only its own series, as it would read only its own files. docs/scaling.md has
the launch commands.
"""

import argparse
import json

import jax
import numpy as np

import ssjax as sj

SENSORS = 11
FAULTY = 7


def load(sensor):
    """A drifting level in noise, of a length of its own. One sensor is three times too noisy."""
    rng = np.random.default_rng(sensor)
    length = 200 - 9 * sensor
    noise = 3.0 if sensor == FAULTY else 1.0
    return np.cumsum(0.2 * rng.normal(size=length)) + noise * rng.normal(size=length)


def analyse(sensors, mesh=None):
    """The model that all processes' series share, and a score for each of `sensors`."""
    ys = [load(sensor) for sensor in sensors]
    start = sj.LinearGaussian(
        transition=1, transition_cov=1, observation=1, observation_cov=1, initial_cov=100
    )
    fitted = sj.fit(start, ys, mesh=mesh, standard_errors=False)
    scores = sj.batch(sj.log_likelihood, fitted.model, ys, mesh=mesh)
    return {
        "converged": bool(fitted.converged),
        "drift_variance": fitted.model.transition_cov.item(),
        "noise_variance": fitted.model.observation_cov.item(),
        "log_likelihood": float(fitted.log_likelihood),
        "score_per_row": {str(s): scores[i] / len(ys[i]) for i, s in enumerate(sensors)},
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator", help="host:port of process 0, which listens only there")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--rank", type=int, default=0)
    parser.add_argument("--cpu-devices", type=int, default=1, help="virtual devices a process")
    options = parser.parse_args()
    if options.processes > 1 and not options.coordinator:
        parser.error("several processes need --coordinator")

    sj.enable_fast_loops()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", options.cpu_devices)
    if options.processes > 1:
        jax.distributed.initialize(
            options.coordinator,
            options.processes,
            options.rank,
            coordinator_bind_address=options.coordinator,
            cluster_detection_method="deactivate",
        )
    mesh = jax.make_mesh((jax.device_count(),), ("series",))
    own = np.array_split(np.arange(SENSORS), options.processes)[options.rank]
    print(json.dumps({"devices": mesh.size, **analyse(own, mesh)}))


if __name__ == "__main__":
    main()
