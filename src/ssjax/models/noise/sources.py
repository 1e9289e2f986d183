"""Noise families attached to a model, and the Gaussian model that their mixing variables leave."""

from typing import Any, Literal, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ssjax.backend.checks import require_choice
from ssjax.math.gaussian.belief import AnyTransition, Emission, Transition
from ssjax.math.linalg import diagonal, matvec, outer, safe_sqrt
from ssjax.models.altered import AlteredModel
from ssjax.models.base import Index, LinearModel, Shocks, TimeDelta
from ssjax.models.noise import markov
from ssjax.models.noise.family import Family, Offsets, check_kernel, offsets_of
from ssjax.models.noise.symmetric import Gaussian

PerComponent: TypeAlias = bool | Literal["observation", "transition"]


class NoiseScaling(NamedTuple):
    """What mixing variables do to a noise with d components."""

    variance: Float[Array, "... count"]
    """The factor on the covariance: one, or one for each component."""
    mean: Float[Array, "... d"] | None
    """The mean, in units of each component's scale; None for zero."""


Scalings: TypeAlias = dict[str, NoiseScaling]
"""By name, "transition" or "observation". A noise that is Gaussian has no entry."""


class Source(eqx.Module):
    """One of a model's two noises, with `count` mixing variables that follow `kernel`."""

    kernel: markov.MixingKernel
    offsets: Offsets | None
    count: int = eqx.field(static=True)

    def scaling(self, variance: Array, shift: Array) -> NoiseScaling:
        """The scaling under one effect of the mixing law."""
        if self.offsets is None:
            return NoiseScaling(variance=variance, mean=None)
        mean = self.offsets.location + self.offsets.skew * shift
        return NoiseScaling(variance=variance, mean=mean)

    def at(self, value: Float[Array, "... count"]) -> NoiseScaling:
        """The scaling under values of the mixing variables."""
        variance, shift = self.kernel.law.effect(value)
        return self.scaling(variance, shift)


def check_noises(
    transition: Any, observation: Any, correlation: Any, kernel: str, per_component: Any
) -> None:
    """Raise unless these are legal arguments of `attach`."""
    require_choice("per_component", per_component, (False, True, "observation", "transition"))
    for name, family in (("transition", transition), ("observation", observation)):
        if not isinstance(family, Family):
            raise TypeError(
                f"`{name}_noise` must be a noise family such as `ssjax.noise.StudentT(df=4)`, "
                f"but got {family!r}."
            )
        require_choice("kernel", kernel, markov.KERNELS)
        check_kernel(family, correlation, "sticky" if isinstance(family, Gaussian) else kernel)


def attach(
    model: LinearModel,
    transition: Family,
    observation: Family,
    correlation: Array,
    kernel: markov.KernelName,
    per_component: PerComponent,
) -> dict[str, Source]:
    """The noises that are not Gaussian. Their components are the model's shocks and channels."""
    sources = {}
    dtype = correlation.dtype
    for name, family, size in (
        ("observation", observation, model.channels),
        ("transition", transition, len(model.shock_names)),
    ):
        if size and not isinstance(family, Gaussian):
            chain = markov.stationary_kernel(family.mixing_law(dtype), correlation, kernel)
            count = size if per_component in (True, name) else 1
            sources[name] = Source(kernel=chain, offsets=offsets_of(family, size), count=count)
    return sources


def scale_transition(
    transition: AnyTransition, shocks: Shocks, scalings: Scalings
) -> AnyTransition:
    """The transition, given the mixing variables."""
    if "transition" not in scalings:
        return transition
    scaling = scalings["transition"]
    offset = transition.offset
    if scaling.mean is not None:
        offset = offset + matvec(shocks.directions, safe_sqrt(shocks.variances) * scaling.mean)
    if scaling.variance.size == 1:
        cov = scaling.variance * transition.cov
    else:
        cov = shocks._replace(variances=scaling.variance * shocks.variances).cov
    return transition._replace(offset=offset, cov=cov)


def scale_emission(emission: Emission, scalings: Scalings) -> Emission:
    """The emission, given the mixing variables. Channels keep their correlations."""
    if "observation" not in scalings:
        return emission
    scaling = scalings["observation"]
    offset = emission.offset
    if scaling.mean is not None:
        offset = offset + safe_sqrt(diagonal(emission.cov)) * scaling.mean
    if scaling.variance.size == 1:
        factor = scaling.variance
    else:
        scales = jnp.sqrt(scaling.variance)
        factor = outer(scales, scales)
    return Emission(
        matrix=emission.matrix,
        offset=offset,
        cov=factor * emission.cov,
        independent=emission.independent,
    )


class Conditioned(AlteredModel):
    """A model given whole paths of its mixing variables, which begin at row `first`."""

    paths: Scalings
    first: Int[Array, ""] | int

    def __init__(self, model: LinearModel, paths: Scalings, first: Index | int = 0) -> None:
        super().__init__(model)
        self.paths = paths
        self.first = first

    def build_transition(self, index: Index, dt: TimeDelta) -> Transition:
        transition = self.model.transition_at(index, dt)
        shocks = self.model.shocks_at(index, dt)
        return scale_transition(transition, shocks, self._at(index))

    def build_shocks(self, index: Index, dt: TimeDelta) -> Shocks:
        shocks = self.model.shocks_at(index, dt)
        scaling = self._at(index).get("transition")
        if scaling is None:
            return shocks
        return shocks._replace(variances=scaling.variance * shocks.variances)

    def build_emission(self, index: Index) -> Emission:
        return scale_emission(self.model.emission_at(index), self._at(index))

    def _at(self, index: Index) -> Scalings:
        return jax.tree.map(lambda path: path[index - self.first], self.paths)
