"""All the randomness of one step of `LearningSMC`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.filters.learning_smc.system import UnitScaleSystem
from ssjax.math.sampling import draws, fast_keys


class RandomInputs(NamedTuple):
    """The draws that every step needs, and keys for those whose number depends on the data."""

    next_key: PRNGKeyArray
    seeding_key: PRNGKeyArray
    resampling_key: PRNGKeyArray
    kernel_key: PRNGKeyArray
    bridge_key: PRNGKeyArray
    gamma_key: PRNGKeyArray
    for_cells: Float[Array, "p size"]
    """Uniform draws, as are the next two."""
    for_noise_weights: Float[Array, "..."]
    """In the shape that the proposal takes."""
    for_lagged_weights: Float[Array, "2 size m"]
    smoother_normals: Float[Array, "size m"]
    statistics_normals: Float[Array, "size p+m"]

    @staticmethod
    def draw(
        key: PRNGKeyArray, system: UnitScaleSystem, size: int, proposal: str
    ) -> "RandomInputs":
        """The inputs of `size` particles at a row, from the state's key."""
        p, m = system.loadings.shape
        dtype = system.y.dtype
        next_key, fast_key = fast_keys.split_off(key)
        seeding_key, move_key, lag_key = jax.random.split(fast_key, 3)
        normal_key, resampling_key, kernel_key, weight_key, gamma_key, cell_key = jax.random.split(
            move_key, 6
        )
        prior_key, bridge_key = jax.random.split(weight_key)
        uniforms = {
            "cells": draws.uniform(cell_key, (p, size), dtype),
            "noise_weights": draws.uniform(prior_key, (2, size, m), dtype)
            if proposal == "bridge"
            else draws.uniform(weight_key, (3, m, size), dtype),
            "lagged_weights": draws.uniform(lag_key, (2, size, m), dtype),
            "normals": draws.uniform(normal_key, (2, size, p + 2 * m), dtype),
        }
        normals = draws.normal_from_pairs(uniforms["normals"])
        smoother_normals, statistics_normals = jnp.split(normals, [m], axis=1)
        return RandomInputs(
            next_key=next_key,
            seeding_key=seeding_key,
            resampling_key=resampling_key,
            kernel_key=kernel_key,
            bridge_key=bridge_key,
            gamma_key=gamma_key,
            for_cells=uniforms["cells"],
            for_noise_weights=uniforms["noise_weights"],
            for_lagged_weights=uniforms["lagged_weights"],
            smoother_normals=smoother_normals,
            statistics_normals=statistics_normals,
        )
