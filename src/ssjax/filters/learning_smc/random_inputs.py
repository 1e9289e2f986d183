"""All the randomness of one step of `LearningSMC`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.filters.learning_smc.system import UnitScaleSystem
from ssjax.math.sampling import draws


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
        """The inputs of `size` particles at a row, from one split of the key and one draw."""
        p, m = system.loadings.shape
        keys = jax.random.split(key, 7)
        next_key, seeding_key, resampling_key, kernel_key, bridge_key, gamma_key, uniform_key = keys
        uniforms = draws.uniform_arrays(
            uniform_key,
            system.y.dtype,
            cells=(p, size),
            noise_weights=(2, size, m) if proposal == "bridge" else (3, m, size),
            lagged_weights=(2, size, m),
            normals=(2, size, p + 2 * m),
        )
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
