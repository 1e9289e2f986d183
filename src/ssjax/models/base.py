"""What every linear-Gaussian model provides, and how models add up."""

import abc
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ssjax.backend.jaxprs import varying_outputs
from ssjax.backend.trees import select
from ssjax.math import linalg
from ssjax.math.gaussian.belief import Belief, DiffuseFactors, Emission, Transition
from ssjax.models.parameters import cast, float_dtype, unwrap

Index: TypeAlias = Int[Array, ""]
TimeDelta: TypeAlias = Float[Array, ""] | None
"""The time since the previous observation; None means one unit."""


class Shocks(NamedTuple):
    """Process noise as independent shocks: `Q = directions diag(variances) directions'`."""

    directions: Float[Array, "n k"]
    variances: Float[Array, " k"]

    @property
    def cov(self) -> Float[Array, "n n"]:
        """The covariance Q that the shocks add up to."""
        return linalg.sandwich(self.directions, linalg.diagonal_matrix(self.variances))


class Model(eqx.Module):
    """Anything a method can filter. Each method says which kinds of model it takes."""

    @property
    @abc.abstractmethod
    def channels(self) -> int:
        """The number p of values in one observation."""

    @property
    def dtype(self) -> np.dtype:
        """The floating-point type of the parameters."""
        return float_dtype(self)

    def check_time_deltas(self, gaps: np.ndarray) -> None:
        """Raise if the model has no meaning for these gaps, of which the first leads into row 1."""


class LinearModel(Model):
    """A linear-Gaussian state-space model. Models add with `+`, and the parts keep their names.

    Methods call `prior`, `transition_at`, `emission_at` and `shocks_at`. A subclass writes the
    underscored forms of these, which see plain arrays of one dtype and need not treat the first
    step specially.
    """

    name: eqx.AbstractVar[str]

    @property
    @abc.abstractmethod
    def state_size(self) -> int:
        """The number n of states."""

    @property
    def channels(self) -> int:
        return 1

    @property
    def shock_names(self) -> tuple[str, ...]:
        """A name for each independent shock, such as "level" or "slope"."""
        if self.state_size == 1:
            return (self.name,)
        return tuple(f"{self.name}[{i}]" for i in range(self.state_size))

    @property
    def components(self) -> dict[str, "LinearModel"]:
        """The parts of the model by name, in the order of their states."""
        return {self.name: self}

    @property
    def varies_by_step(self) -> bool:
        """Whether the equations read the step's index, as a `PerStep` array does."""

        def equations(index: Index) -> tuple[Transition, Emission]:
            model = self._plain()
            return model.build_transition(index, None), model.build_emission(index)

        return any(jax.tree.leaves(varying_outputs(equations, np.int32(1))))

    def __getitem__(self, name: str) -> "LinearModel":
        if name not in self.components:
            raise KeyError(f"No component is named {name!r}; there are {list(self.components)}.")
        return self.components[name]

    def __add__(self, other: "LinearModel") -> "Sum":
        if not isinstance(other, LinearModel):
            return NotImplemented
        return Sum([self, other])

    def prior(self) -> Belief:
        """The distribution of the state, before the first step's transition."""
        return self._plain().build_prior()

    def transition_at(self, index: Index, dt: TimeDelta = None) -> Transition:
        """The move into step `index`. Where the prior describes step 0, that move is none."""
        return self._plain().build_transition_into(index, self._gap(dt))

    def shocks_at(self, index: Index, dt: TimeDelta = None) -> Shocks:
        """The process noise of `transition_at`, as independent shocks."""
        return self._plain().build_shocks_into(index, self._gap(dt))

    def emission_at(self, index: Index) -> Emission:
        """The observation equation of step `index`."""
        return self._plain().build_emission(index)

    @abc.abstractmethod
    def build_prior(self) -> Belief: ...

    @abc.abstractmethod
    def build_transition(self, index: Index, dt: TimeDelta) -> Transition: ...

    @abc.abstractmethod
    def build_emission(self, index: Index) -> Emission: ...

    def build_shocks(self, index: Index, dt: TimeDelta) -> Shocks:
        return Shocks(*linalg.ldl(self.build_transition(index, dt).cov))

    @property
    def moves_into_first_step(self) -> bool:
        return False

    @property
    def fits_any_channels(self) -> bool:
        return False

    def build_transition_into(self, index: Index, dt: TimeDelta) -> Transition:
        transition = self.build_transition(index, dt)
        if self.moves_into_first_step:
            return transition
        still = jax.tree.map(jnp.zeros_like, transition)
        still = still._replace(matrix=jnp.eye(self.state_size, dtype=self.dtype))
        return select(jnp.equal(index, 0), still, transition)

    def build_shocks_into(self, index: Index, dt: TimeDelta) -> Shocks:
        shocks = self.build_shocks(index, dt)
        if self.moves_into_first_step:
            return shocks
        return select(jnp.equal(index, 0), jax.tree.map(jnp.zeros_like, shocks), shocks)

    def _plain(self) -> "LinearModel":
        return cast(unwrap(self), self.dtype)

    def _gap(self, dt: TimeDelta) -> TimeDelta:
        return None if dt is None else jnp.asarray(dt, self.dtype)


class DiscreteTimeModel(LinearModel):
    """A model that moves in whole steps, one for each row, and has no meaning between them."""

    def check_time_deltas(self, gaps: np.ndarray) -> None:
        uneven = np.flatnonzero(gaps != 1)
        if uneven.size:
            raise ValueError(
                f"{type(self).__name__} {self.name!r} moves one unit of time for each row, so it "
                f"cannot take irregular times: the gap into row {uneven[0] + 1} is "
                f"{gaps[uneven[0]]:g}. Leave out `times` and mark absent rows with NaN, or use "
                "a component that is defined in continuous time."
            )

    def build_transition_into(self, index: Index, dt: TimeDelta) -> Transition:
        transition = super().build_transition_into(index, dt)
        if dt is None:
            return transition
        # A traced gap cannot raise, so a wrong one fails the series instead.
        legal = (dt == 1) | jnp.equal(index, 0)
        return transition._replace(offset=jnp.where(legal, transition.offset, jnp.nan))


def diffuse_belief(mean: Array, cov: Array, diffuse: Sequence[bool]) -> Belief:
    """A prior in which the flagged states are unknown, whatever `cov` says of them."""
    flags = np.asarray(diffuse, dtype=bool)
    if not flags.any():
        return Belief(mean, cov)
    columns = jnp.asarray(np.eye(flags.size)[:, flags], mean.dtype)
    cov = jnp.where(np.outer(~flags, ~flags), cov, 0)
    return Belief(mean, cov, DiffuseFactors(columns, jnp.zeros_like(columns)))


class Sum(LinearModel):
    """Independent models whose observations add. A repeated name gains a suffix: `seasonal_2`."""

    parts: tuple[LinearModel, ...]
    name: str = eqx.field(static=True)

    def __init__(self, parts: Sequence[LinearModel]) -> None:
        self.parts = tuple(part for model in parts for part in model.components.values())
        self.name = "sum"
        sizes = {n: p.channels for n, p in self.components.items() if not p.fits_any_channels}
        if len(set(sizes.values())) > 1:
            raise ValueError(f"Components must have equally many channels to add, but got {sizes}.")

    @property
    def components(self) -> dict[str, LinearModel]:
        named: dict[str, LinearModel] = {}
        for part in self.parts:
            name, copy = part.name, 1
            while name in named:
                copy += 1
                name = f"{part.name}_{copy}"
            named[name] = part
        return named

    @property
    def state_size(self) -> int:
        return sum(part.state_size for part in self.parts)

    @property
    def channels(self) -> int:
        return max(part.channels for part in self.parts)

    @property
    def shock_names(self) -> tuple[str, ...]:
        return tuple(
            shock if name == part.name else f"{name}.{shock}"
            for name, part in self.components.items()
            for shock in part.shock_names
        )

    def check_time_deltas(self, gaps: np.ndarray) -> None:
        for part in self.parts:
            part.check_time_deltas(gaps)

    def build_prior(self) -> Belief:
        priors = [part.build_prior() for part in self.parts]
        mean = jnp.concatenate([prior.mean for prior in priors])
        cov = linalg.block_diagonal([prior.cov for prior in priors])
        if all(prior.start is None for prior in priors):
            return Belief(mean, cov)
        columns = linalg.block_diagonal(
            [prior.cov[:, :0] if prior.start is None else prior.start.diffuse for prior in priors]
        )
        return Belief(mean, cov, DiffuseFactors(columns, jnp.zeros_like(columns)))

    def build_transition(self, index: Index, dt: TimeDelta) -> Transition:
        return _join([part.build_transition(index, dt) for part in self.parts])

    def build_transition_into(self, index: Index, dt: TimeDelta) -> Transition:
        if dt is None and not any(part.moves_into_first_step for part in self.parts):
            # Joining first leaves the joined matrices the same at every step.
            return super().build_transition_into(index, dt)
        return _join([part.build_transition_into(index, dt) for part in self.parts])

    def build_shocks_into(self, index: Index, dt: TimeDelta) -> Shocks:
        shocks = [part.build_shocks_into(index, dt) for part in self.parts]
        return Shocks(
            linalg.block_diagonal([shock.directions for shock in shocks]),
            jnp.concatenate([shock.variances for shock in shocks]),
        )

    def build_emission(self, index: Index) -> Emission:
        size = self.channels
        matrices, offset, cov, independent = [], 0, 0, True
        for part in self.parts:
            emission = part.build_emission(index)
            matrices.append(jnp.broadcast_to(emission.matrix, (size, part.state_size)))
            offset = offset + jnp.broadcast_to(emission.offset, size)
            spread = jnp.eye(size, dtype=self.dtype) if part.channels < size else 1
            cov = cov + emission.cov * spread
            independent = independent and (emission.independent or part.channels == 1)
        return Emission(jnp.hstack(matrices), jnp.asarray(offset), jnp.asarray(cov), independent)


def _join(transitions: Sequence[Transition]) -> Transition:
    matrices, offsets, covs = zip(*transitions, strict=True)
    return Transition(
        linalg.block_diagonal(matrices), jnp.concatenate(offsets), linalg.block_diagonal(covs)
    )
