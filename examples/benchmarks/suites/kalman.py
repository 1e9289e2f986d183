"""The Kalman filter beside other libraries."""

import numpy as np
from harness import Case, Run
from peers import Matrices, dynamax_kalman, ssjax_filter


def cases():
    model = Matrices.random(2, 1).model()
    ys = np.random.default_rng(0).normal(size=(2000, 1))
    ours = Run("ssjax", ssjax_filter, (model, ys), steps=len(ys))
    yield Case("Filter, 2 states", [ours, dynamax_kalman(model, ys, at_least=15)])
