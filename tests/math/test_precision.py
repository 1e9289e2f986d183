"""Accelerators round a matrix product to a few digits, unless it asks for full precision."""

import jax
import numpy as np
import pytest

import ssjax as sj


@pytest.mark.parametrize("method", [sj.Kalman(), sj.SquareRootKalman(), sj.ACM2()], ids=type)
def test_the_products_of_large_matrices_ask_for_full_precision(method):
    """At this size both matrices and vectors go through `jnp.matmul`, and cells update at once."""
    states, channels = 64, 16

    def slopes(leaves, ys):
        def total(model):
            smoothed = sj.smooth(model, ys, method=method)
            return smoothed.log_likelihood + smoothed.mean.sum()

        return jax.tree.leaves(jax.grad(total)(jax.tree.unflatten(structure, leaves)))

    with jax.enable_x64(False):
        model = sj.LinearGaussian(
            transition=0.9 * np.eye(states),
            transition_cov=np.eye(states),
            observation=np.ones((channels, states)),
            observation_cov=np.eye(channels),
            initial_cov=np.eye(states),
        )
        leaves, structure = jax.tree.flatten(model)
        export = jax.export.export(jax.jit(slopes), platforms=("cuda", "tpu"))
        text = export(leaves, np.zeros((3, channels), np.float32)).mlir_module()
    products = [line for line in text.splitlines() if ".dot_general " in line]
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []
