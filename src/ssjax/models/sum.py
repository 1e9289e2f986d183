"""The sum of linear-Gaussian models, which `+` makes."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.math import linalg
from ssjax.math.gaussian.belief import Belief, DiffuseFactors, Emission, Transition
from ssjax.math.structured import BlockKind
from ssjax.models.base import (
    Index,
    LinearModel,
    Shocks,
    TimeDelta,
    verified_emission,
    verified_prior,
    verified_transition,
)
from ssjax.models.parameters import cast


class Sum(LinearModel):
    """Independent models whose observations add. A repeated name gains a suffix: `seasonal_2`."""

    parts: tuple[LinearModel, ...]
    name: str = eqx.field(static=True)

    def __init__(self, parts: Sequence[LinearModel]) -> None:
        self.parts = tuple(part for model in parts for part in model.components.values())
        self.name = "sum"
        channels = {
            name: part.channels
            for name, part in self.components.items()
            if not part.fits_any_channels
        }
        if len(set(channels.values())) > 1:
            raise ValueError(
                f"Components must have equally many channels to add, but got {channels}."
            )

    @property
    def components(self) -> dict[str, LinearModel]:
        named: dict[str, LinearModel] = {}
        for part in self.parts:
            name = part.name
            copy = 1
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

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(
            name + state.removeprefix(part.name)
            if state.startswith(part.name)
            else f"{name}.{state}"
            for name, part in self.components.items()
            for state in part.state_names
        )

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    @property
    def discrete_time(self) -> bool:
        return any(part.discrete_time for part in self.parts)

    @property
    def prior_is_time_invariant(self) -> bool:
        return all(part.prior_is_time_invariant for part in self.parts)

    @property
    def predicts_singular_cov(self) -> bool:
        return any(part.predicts_singular_cov for part in self.parts)

    @property
    def transition_structure(self) -> Sequence[tuple[BlockKind, int]]:
        return [
            block for part in self.parts if part.state_size for block in part.transition_structure
        ]

    @property
    def observed_states(self) -> tuple[int, ...]:
        observed = []
        first = 0
        for part in self.parts:
            own = range(part.state_size) if part.observed_states is None else part.observed_states
            observed += [first + state for state in own]
            first += part.state_size
        return tuple(observed)

    def check_time_deltas(self, dts: np.ndarray) -> None:
        for part in self.parts:
            part.check_time_deltas(dts)

    def centred_on(self, means: Float[Array, " p"]) -> Self:
        # With several parts that have states, the data's mean is not known to belong to any one.
        if sum(bool(part.state_size) for part in self.parts) != 1:
            return self
        parts = tuple(part.centred_on(means) for part in self.parts)
        return eqx.tree_at(lambda model: model.parts, self, parts)

    def build_prior(self) -> Belief:
        priors = [verified_prior(part) for part in self.parts]
        mean = jnp.concatenate([prior.mean for prior in priors])
        cov = linalg.block_diagonal([prior.cov for prior in priors])
        if all(prior.start is None for prior in priors):
            return Belief(mean=mean, cov=cov)
        diffuse_columns = linalg.block_diagonal(
            [
                jnp.zeros((len(prior.mean), 0), mean.dtype)
                if prior.start is None
                else prior.start.diffuse
                for prior in priors
            ]
        )
        return Belief(mean=mean, cov=cov, start=DiffuseFactors.of(diffuse_columns))

    def build_transition(self, index: Index, dt: TimeDelta) -> Transition:
        return _join_transitions([verified_transition(part, index, dt) for part in self.parts])

    def build_emission(self, index: Index) -> Emission:
        p = self.channels
        matrices = []
        offset = 0
        cov = 0
        independent = True
        for part in self.parts:
            emission = verified_emission(part, index)
            matrices.append(jnp.broadcast_to(emission.matrix, (p, part.state_size)))
            offset = offset + jnp.broadcast_to(emission.offset, p)
            if part.channels < p:
                # A part that is repeated for every channel has independent noise in each.
                cov = cov + emission.cov * jnp.eye(p, dtype=self.dtype)
            else:
                cov = cov + emission.cov
            independent = independent and (emission.independent or part.channels == 1)
        return Emission(
            matrix=jnp.hstack(matrices),
            offset=jnp.asarray(offset),
            cov=jnp.asarray(cov),
            independent=independent,
        )

    # Each part has its own rules for the first step and for irregular times.

    def transition_at(self, index: Index, dt: TimeDelta = None) -> Transition:
        if dt is None and not any(part.moves_into_first_step for part in self.parts):
            # The rules agree. Joining first leaves the joined matrices the same at every step.
            return super().transition_at(index)
        transitions = [part.transition_at(index, dt) for part in self._plain().parts]
        return cast(_join_transitions(transitions), self.dtype)

    def shocks_at(self, index: Index, dt: TimeDelta = None) -> Shocks:
        shocks = [part.shocks_at(index, dt) for part in self._plain().parts]
        return cast(Shocks.joined(shocks), self.dtype)


def _join_transitions(parts: Sequence[Transition]) -> Transition:
    return Transition(
        matrix=linalg.block_diagonal([part.matrix for part in parts]),
        offset=jnp.concatenate([part.offset for part in parts]),
        cov=linalg.block_diagonal([part.cov for part in parts]),
    )
