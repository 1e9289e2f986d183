"""Compare rLS, the innovation Huber filter and the Student-t filter with RobKF 1.0.2's means.

The folder holds, for each model, `NAME.json` (matrices and settings), `NAME.csv` (observations)
and `NAME_FILTER_means.csv`. The script exits with an error if a filter disagrees.

RobKF stops the Student-t filter's iteration early. To show that this is the whole difference, one
NumPy recursion is compared with RobKF when stopped by its rule, and with ssjax when converged.

    python examples/papers/robkf_rivals.py FOLDER
"""

import argparse
import json
from pathlib import Path

import jax
import numpy as np

import ssjax as sj

TOLERANCE = 1e-8
# One step of the linear trend passes close to a tipping point, and needs more than 100.
ITERATIONS = 300


def read(path):
    return np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)


def model_of(given):
    """The model that a JSON file describes."""
    return sj.LinearGaussian(
        transition=given["A"],
        transition_cov=given["Sigma_Inn"],
        observation=given["C"],
        observation_cov=given["Sigma_Add"],
        initial_mean=given["mu_0"],
        initial_cov=given["Sigma_0"],
        prior_before_first=True,
    )


def rivals(settings):
    """RobKF's name for each filter, and ours."""
    yield "KF", sj.Kalman()
    yield "AORKF_huber", sj.RLS(clip=settings["AORKF_huber"]["h"])
    yield "IORKF_huber", sj.InnovationHuber(clip=settings["IORKF_huber"]["h"])
    yield "AORKF_t", sj.StudentTFilter(df=settings["AORKF_t"]["s"], iterations=ITERATIONS)


def student_t_means(given, ys, epsilon):
    """The Student-t filter in NumPy, stopped once the noise's squared change is under `epsilon`."""
    names = ("A", "C", "Sigma_Inn", "Sigma_Add", "mu_0", "Sigma_0")
    a, c, q, r, mean, cov = (np.array(given[name]) for name in names)
    df, means = given["settings"]["AORKF_t"]["s"], []
    for y in ys:
        predicted, spread, noise = a @ mean, a @ cov @ a.T + q, r
        for _ in range(ITERATIONS + 1):
            gain = spread @ c.T @ np.linalg.inv(c @ spread @ c.T + noise)
            mean, cov = predicted + gain @ (y - c @ predicted), spread - gain @ c @ spread
            left, last = y - c @ mean, noise
            noise = (df * r + np.outer(left, left) + c @ cov @ c.T) / (df + 1)
            if np.sum((noise - last) ** 2) < epsilon:
                break
        means.append(mean)
    return np.array(means)


def compare(path):
    """Print the largest difference for each filter, and yield whether it is small enough."""
    given = json.loads(path.read_text())
    model = model_of(given)
    ys = read(path.with_suffix(".csv"))
    for name, method in rivals(given["settings"]):
        reference = path.with_name(f"{path.stem}_{name}_means.csv")
        if not reference.exists():
            continue
        ours, theirs = np.asarray(sj.filter(model, ys, method=method).mean), read(reference)
        gaps, note = [np.abs(ours - theirs).max()], ""
        line = f"{path.stem:9}{type(method).__name__:17}{gaps[0]:8.1e}"
        if name == "AORKF_t":
            early = student_t_means(given, ys, given["settings"][name]["epsilon"])
            converged = student_t_means(given, ys, 1e-24)
            gaps = [np.abs(early - theirs).max(), np.abs(converged - ours).max()]
            note = "   NumPy stopped early v. RobKF {:.1e}, converged v. ssjax {:.1e}".format(*gaps)
        print(line + note)
        yield max(gaps) <= TOLERANCE


def main():
    parser = argparse.ArgumentParser(description="Compare three filters with RobKF's outputs.")
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    jax.config.update("jax_enable_x64", True)
    print(f"{'model':9}{'filter':17}largest difference")
    agreed = [good for path in sorted(folder.glob("*.json")) for good in compare(path)]
    if not agreed:
        raise SystemExit(f"{folder} holds no reference outputs.")
    if not all(agreed):
        raise SystemExit(f"{agreed.count(False)} of {len(agreed)} comparisons are too far apart.")


if __name__ == "__main__":
    main()
