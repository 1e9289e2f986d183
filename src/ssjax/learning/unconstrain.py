"""A model's parameters as one unconstrained vector, for samplers and other optimizers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree

from ssjax.backend.checks import concrete
from ssjax.math.linalg import matmul
from ssjax.models.constraints import Constraint
from ssjax.models.constraints.base import Mask
from ssjax.models.parameters import float_dtype, learned_constraints, with_array_parameters


class Unconstrained(NamedTuple):
    """The learned parameters of a model, as a vector in which any real values are legal."""

    vector: Float[Array, " size"]
    """The model's present values. They are the origin, so it is all zeros."""
    constrain: Callable[[ArrayLike], Any]
    """From a vector to the model."""
    log_jacobian: Callable[[ArrayLike], Float[Array, ""]]
    """From a vector to `log |det d parameters / d vector|`. Add it to a log density that is stated
    in the parameters' natural units."""


class _Block(NamedTuple):
    """One parameter, and the entries of it that the vector sets."""

    position: int
    start: Array
    constraint: Constraint
    entries: Mask
    span: slice

    def value(self, own: Float[Array, " k"]) -> Array:
        coordinates = (
            jnp.zeros(self.start.size, own.dtype).at[np.flatnonzero(self.entries)].set(own)
        )
        unit = jnp.ones((), own.dtype)
        return self.constraint.apply(coordinates.reshape(self.start.shape), self.start, unit)

    def log_jacobian(self, own: Float[Array, " k"]) -> Float[Array, ""]:
        geometry = self.constraint.geometry
        if geometry == "elementwise":
            _, slopes = jax.jvp(self.value, (own,), (jnp.ones_like(own),))
            return jnp.sum(jnp.log(jnp.abs(slopes[self.entries])))
        jacobian = jax.jacfwd(self.value)(own)
        if geometry == "manifold":
            tangents = jacobian.reshape(-1, len(own))
            return jnp.linalg.slogdet(matmul(tangents.T, tangents))[1] / 2
        return jnp.linalg.slogdet(jacobian[self.entries])[1]


def unconstrain(model: PyTree) -> Unconstrained:
    """The parameters that `fit` would learn, as a flat vector with the map back to the model.

        vector, constrain, log_jacobian = sj.unconstrain(model)

        def log_posterior(vector):
            model = constrain(vector)
            return sj.log_likelihood(model, ys) + log_prior(model) + log_jacobian(vector)

    Each entry is one degree of freedom, in the order of `fit.parameters`: held entries, scales of
    zero and the mirror image of a covariance have none. Scales stay positive, and AR polynomials
    and a `VAR` stationary. If only some lags or covariances are held, a vector can leave the legal
    values: the model is then NaN, and the log Jacobian minus infinity.

    Call it outside `jit`. The two functions can be traced and differentiated.

    Args:
        model: A model, or any pytree of models and methods.
    """
    model = with_array_parameters(model)
    leaves, structure = jax.tree.flatten(model)
    dtype = float_dtype(model)
    blocks = []
    size = 0
    for position, constraint in enumerate(learned_constraints(model)):
        if constraint is None:
            continue
        start = concrete(leaves[position])
        if start is None:
            raise TypeError("`unconstrain` must see the model's values: call it outside `jit`.")
        entries = np.asarray(constraint.degrees_of_freedom(start))
        if entries.any():
            span = slice(size, size + int(entries.sum()))
            blocks.append(
                _Block(
                    position=position,
                    start=jnp.asarray(start),
                    constraint=constraint.for_sampling(),
                    entries=entries,
                    span=span,
                )
            )
            size = span.stop

    def as_vector(vector: ArrayLike) -> Float[Array, " size"]:
        if jnp.shape(vector) != (size,):
            raise ValueError(
                f"The vector must have shape ({size},), but has shape {jnp.shape(vector)}. Use "
                "`jax.vmap` for many draws."
            )
        return jnp.asarray(vector, dtype)

    def constrain(vector: ArrayLike) -> Any:
        vector = as_vector(jnp.asarray(vector))
        values = {block.position: block.value(vector[block.span]) for block in blocks}
        return structure.unflatten(values.get(i, leaf) for i, leaf in enumerate(leaves))

    def log_jacobian(vector: ArrayLike) -> Float[Array, ""]:
        vector = as_vector(jnp.asarray(vector))
        total = jnp.zeros((), dtype)
        for block in blocks:
            own = vector[block.span]
            legal = jnp.all(jnp.isfinite(block.value(own)))
            total = total + jnp.where(legal, block.log_jacobian(own), -jnp.inf)
        return total

    return Unconstrained(
        vector=jnp.zeros(size, dtype), constrain=constrain, log_jacobian=log_jacobian
    )
