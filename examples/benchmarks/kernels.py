"""Kernels in one step of the vmapped Kalman filter, beside dynamax's.

An accelerator launches each kernel, which for a small model is the whole cost. They are counted
here after the CPU's fusion, as a proxy.
"""

import re

import jax
import numpy as np
from peers import Matrices, dynamax_filter, ssjax_filter

import ssjax as sj

NO_KERNEL = re.compile(r" (get-tuple-element|constant|tuple|parameter|bitcast)\(")


def kernels_in_row_loops(function, *arguments):
    """The size of each innermost loop of the compiled program, smallest first."""
    text = jax.jit(jax.vmap(function)).lower(*arguments).compile().as_text()
    bodies = dict(re.findall(r"^%([\w.\-]+) \(.*?\{\n(.*?)^\}", text, re.DOTALL | re.MULTILINE))
    loops = [bodies[name] for name in set(re.findall(r"body=%([\w.\-]+)", text))]
    innermost = [body for body in loops if not re.search(r" (while|conditional)\(", body)]
    counts = [sum(not NO_KERNEL.search(line) for line in body.splitlines()) for body in innermost]
    return sorted(counts)


def copies(tree, count=64):
    return jax.tree.map(lambda leaf: np.stack([leaf] * count), tree)


def main():
    print("| Model, rows | ssjax's loops | dynamax's |\n|---|---|---|")
    dense = Matrices.random(4, 2).model()
    trend = sj.LocalLinearTrend() + sj.Noise()
    for name, model, rows in [
        ("4 states", dense, 500),
        ("4 states", dense, 2000),
        ("Diffuse trend", trend, 500),
    ]:
        ys = copies(np.zeros((rows, model.channels), np.float32))
        ours = kernels_in_row_loops(ssjax_filter, copies(model), ys)
        theirs = kernels_in_row_loops(dynamax_filter, copies(Matrices.of(model)), ys)
        print(f"| {name}, {rows:,} | {ours} | {theirs} |")


if __name__ == "__main__":
    main()
