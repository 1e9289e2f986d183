"""What a model provides, and what a linear-Gaussian one adds to that."""

import abc
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from ssjax.backend.jaxprs import varying_outputs
from ssjax.backend.trees import select
from ssjax.math import linalg
from ssjax.math.gaussian.belief import (
    Belief,
    DiffuseFactors,
    Dynamics,
    Emission,
    StructuredTransition,
    Transition,
)
from ssjax.math.structured import BlockKind, BlockPattern, StructuredMatrix, fastest_patterns
from ssjax.models.display import describe
from ssjax.models.input_data import read_input_row
from ssjax.models.inputs import CurrentRow, input_layout, with_input_values
from ssjax.models.parameters import cast, float_dtype, unwrap
from ssjax.models.time_scales import warn_of_short_time_scales

if TYPE_CHECKING:
    from ssjax.models.sum import Sum

Index: TypeAlias = Int[Array, ""]
"""The number of a step: the row of the series, counted from 0."""
TimeDelta: TypeAlias = Float[Array, ""] | None
"""The time since the previous row; None means one unit."""

Record = TypeVar("Record", Belief, Transition, Emission, "Shocks")


class Shocks(NamedTuple):
    """Process noise as independent shocks: `Q = directions diag(variances) directions'`."""

    directions: Float[Array, "n k"]
    variances: Float[Array, " k"]

    @property
    def cov(self) -> Float[Array, "n n"]:
        """The covariance Q that the shocks add up to."""
        return linalg.sandwich(self.directions, linalg.diagonal_matrix(self.variances))

    @staticmethod
    def joined(parts: Sequence["Shocks"]) -> "Shocks":
        """The shocks of independent states that are joined end to end."""
        return Shocks(
            directions=linalg.block_diagonal([part.directions for part in parts]),
            variances=jnp.concatenate([part.variances for part in parts]),
        )


class Model(eqx.Module):
    """Anything a method can filter. Each method says which kinds of model it takes.

    Subclass this only together with a `Method` of your own: write `channels`, and whatever that
    method reads. For the built-in methods, subclass `LinearModel` or `Component`.
    """

    @property
    @abc.abstractmethod
    def channels(self) -> int:
        """The number p of values in one observation."""

    @property
    def dtype(self) -> np.dtype:
        """The floating-point type of the parameters."""
        return float_dtype(self)

    def check_time_deltas(self, dts: np.ndarray) -> None:
        """Raise if the model has no meaning for these time deltas. The first leads into row 1."""

    def check_observations(
        self, ys: np.ndarray, first: int | None, inputs: np.ndarray | None
    ) -> None:
        """Raise if the model cannot give these (T, p) values, from step `first` on.

        `first` and `inputs` are None if they are not known.
        """

    @property
    def restricts_observations(self) -> bool:
        """Whether `check_observations` can refuse a value. If not, a single step skips it."""
        return type(self).check_observations is not Model.check_observations

    def __repr__(self) -> str:
        return describe(self)

    def centred_on(self, means: Float[Array, " p"]) -> Self:
        """The model that `fit` starts from, for data with these means. By default it is this."""
        return self

    def with_inputs(self, inputs: Any) -> Self:
        """The model for one step with these inputs, for a `step` that takes no `inputs` itself."""
        layout = input_layout(self)
        row = jnp.asarray(read_input_row(layout, inputs), self.dtype)
        return with_input_values(self, layout, row, CurrentRow)


class _NameOfClass:
    """The default name of a model: its class's, in snake case.

    Unlike a property, it has no setter, so a subclass can replace it by a field.
    """

    def __get__(self, model: object, owner: type) -> str:
        if model is None:
            # Otherwise `dataclasses` would take it for the default of a subclass's field.
            raise AttributeError("name")
        return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", owner.__name__).lower()


class LinearModel(Model):
    """A linear-Gaussian state-space model. Models add with `+`, and the parts keep their names.

        x[t] = A x[t-1] + b + N(0, Q)        y[t] = C x[t] + d + N(0, R)

    **A method calls** `prior`, `transition_at`, `shocks_at` and `emission_at`.

    **A subclass writes** `state_size`, `build_prior`, `build_transition` and `build_emission`, and
    declares its numbers with `parameter`. The hooks see those as plain arrays of `self.dtype`,
    without `Fixed` or `Free`, and need not treat the first step specially. They are traced by JAX.

    A subclass may also replace `channels`, `name`, `discrete_time`, `moves_into_first_step`,
    `prior_is_time_invariant`, and `build_shocks` with `shock_names`. A class attribute will do for
    any that is constant, as in `state_size = 2`. For one channel, `Component` is less to write.
    """

    if TYPE_CHECKING:
        # To a type checker it is a string, and no argument unless a subclass makes it a field.
        name: str = eqx.field(init=False)
    else:
        name = _NameOfClass()

    # What a subclass writes

    @property
    @abc.abstractmethod
    def state_size(self) -> int:
        """The number n of states."""

    @abc.abstractmethod
    def build_prior(self) -> Belief:
        """The state at the first row: `Belief(mean, cov)`, or `self.diffuse_prior()`."""

    @abc.abstractmethod
    def build_transition(self, index: Index, dt: TimeDelta) -> Transition:
        """A, b and Q for the move into step `index`. `dt` is None if the data have no times."""

    @abc.abstractmethod
    def build_emission(self, index: Index) -> Emission:
        """C, d and R at step `index`."""

    # What a subclass may replace

    def build_shocks(
        self, index: Index, dt: TimeDelta
    ) -> tuple[Float[Array, "n k"], Float[Array, " k"]]:
        """The directions D and variances v of independent shocks, with `Q = D diag(v) D'`.

        Methods that look for breaks report by shock. The default is the LDL factorisation of Q,
        which has one shock for each state.
        """
        return linalg.ldl(self.build_transition(index, dt).cov)

    @property
    def shock_names(self) -> tuple[str, ...]:
        """A name for each independent shock, such as "level" or "slope"."""
        return numbered_names(self.name, self.state_size)

    @property
    def state_names(self) -> tuple[str, ...]:
        """A name for each state, which `to_frame` uses."""
        return numbered_names(self.name, self.state_size)

    @property
    def channels(self) -> int:
        return 1

    @property
    def discrete_time(self) -> bool:
        """Whether the model moves in whole steps only, and so refuses any time delta but 1."""
        return False

    @property
    def moves_into_first_step(self) -> bool:
        """Whether the prior describes the step before the first row, and not the first row."""
        return False

    @property
    def prior_is_time_invariant(self) -> bool:
        """Whether the model is the same whatever the time of its first row.

        That holds for a stationary prior, and for a diffuse one if A is invertible. Only then
        does `predict` take times before the first row.
        """
        return self.state_size == 0

    @property
    def transition_structure(self) -> Sequence[tuple[BlockKind, int]]:
        """The kind and the size of each block along the diagonal of A: one dense block by default.

        A "rotations" block has 2 by 2 blocks along its own diagonal. A "companion" block has any
        first row, and ones below the diagonal; a "transposed companion" is its transpose. All other
        entries of A are taken to be zero, and a step then costs O(n^2) in place of O(n^3).
        """
        return [("dense", self.state_size)]

    @property
    def observed_states(self) -> tuple[int, ...] | None:
        """The only columns of C that may be other than zero; by default None, for any."""
        return None if self.state_size else ()

    @property
    def predicts_singular_cov(self) -> bool:
        """Whether combinations of the states can be known exactly one step ahead, as in `ARIMA`.

        Rounding hides which they are, so smoothers then avoid inverting that covariance.
        """
        return False

    @property
    def fits_any_channels(self) -> bool:
        """Whether, in a sum, this one-channel model is repeated for every channel of the others."""
        return False

    # What a subclass may call

    def diffuse_prior(
        self,
        where: bool | Sequence[bool] = True,
        *,
        mean: ArrayLike | None = None,
        cov: ArrayLike | None = None,
    ) -> Belief:
        """A prior under which nothing is known of some states. The filters treat it exactly.

        Args:
            where: Which states are diffuse, as one flag or one for each state.
            mean: The mean, of shape (n,); zero by default.
            cov: The covariance, of shape (n, n). The entries of diffuse states are ignored, and
                it is needed only if there are others.
        """
        n = self.state_size
        if np.shape(where) not in ((), (n,)):
            raise ValueError(f"`where` must be one flag or {n} flags, but got {where!r}.")
        if cov is None and not np.all(where):
            raise ValueError("Give `cov` for the states that are not diffuse.")
        if cov is not None and np.shape(cov) != (n, n):
            raise ValueError(f"`cov` must have shape {(n, n)}, but has shape {np.shape(cov)}.")
        dtype = self.dtype
        return diffuse_belief(
            mean=jnp.zeros(n, dtype) if mean is None else jnp.asarray(mean, dtype),
            cov=jnp.zeros((n, n), dtype) if cov is None else jnp.asarray(cov, dtype),
            diffuse=np.broadcast_to(where, n).tolist(),
        )

    # What a method calls

    def prior(self) -> Belief:
        """The distribution of the state, before the first step's transition."""
        return verified_prior(self._plain())

    def transition_at(self, index: Index, dt: TimeDelta = None) -> Transition:
        """The move into step `index`. Where the prior describes step 0, that move is none."""
        dt = self._cast_time_delta(dt)
        transition = verified_transition(self._plain(), index, dt)
        return self._into_step(transition, index, dt, self.moves_into_first_step)

    def _into_step(
        self, transition: Transition, index: Index, dt: TimeDelta, moves_into_first: bool
    ) -> Transition:
        """What `build_transition` gave, under the rules for the first step and for whole steps."""
        if not moves_into_first:
            no_move = jax.tree.map(jnp.zeros_like, transition)
            no_move = no_move._replace(matrix=jnp.eye(self.state_size, dtype=self.dtype))
            transition = select(jnp.equal(index, 0), no_move, transition)
        if self.discrete_time and dt is not None:
            # A traced time delta cannot raise, so a wrong one fails the series instead.
            legal = (dt == 1) | jnp.equal(index, 0)
            transition = transition._replace(offset=jnp.where(legal, transition.offset, jnp.nan))
        return transition

    def dynamics_at(self, index: Index, dt: TimeDelta = None) -> Dynamics:
        """`transition_at`, in the form in which the shared predict step is fastest."""
        parts = [part for part in self.components.values() if part.state_size]
        moves = {part.moves_into_first_step for part in parts}
        if len(moves) != 1:
            return self.transition_at(index, dt)
        moves_into_first = moves.pop()
        dt = self._cast_time_delta(dt)
        built = verified_transition(self._plain(), index, dt)
        transition = self._into_step(built, index, dt, moves_into_first)
        patterns = [BlockPattern(kind=kind, size=size) for kind, size in self.transition_structure]
        # With the first step's exception kept outside the matrix, a loop can build it once.
        active = jnp.asarray(True) if moves_into_first else jnp.not_equal(index, 0)
        return StructuredTransition(
            matrix=StructuredMatrix.of(fastest_patterns(patterns), built.matrix, active),
            offset=transition.offset,
            cov=transition.cov,
        )

    def shocks_at(self, index: Index, dt: TimeDelta = None) -> Shocks:
        """The process noise of `transition_at`, as independent shocks."""
        shocks = _verified_shocks(self._plain(), index, self._cast_time_delta(dt))
        if self.moves_into_first_step:
            return shocks
        return select(jnp.equal(index, 0), jax.tree.map(jnp.zeros_like, shocks), shocks)

    def emission_at(self, index: Index) -> Emission:
        """The observation equation of step `index`."""
        return verified_emission(self._plain(), index)

    def check_time_deltas(self, dts: np.ndarray) -> None:
        if not self.discrete_time:
            warn_of_short_time_scales(self, dts)
            return
        uneven = np.flatnonzero(dts != 1)
        if uneven.size:
            raise ValueError(
                f"{type(self).__name__} {self.name!r} moves one unit of time for each row, so it "
                f"cannot take irregular times: the time delta into row {uneven[0] + 1} is "
                f"{dts[uneven[0]]:g}. Leave out `times` and mark absent rows with NaN, or use "
                "a component that is defined in continuous time."
            )

    @property
    def varies_by_step(self) -> bool:
        """Whether the equations read the step's index, as a `PerStep` array does."""

        def equations(index: Index) -> tuple[Transition, Emission]:
            model = self._plain()
            return model.build_transition(index, None), model.build_emission(index)

        return any(jax.tree.leaves(varying_outputs(equations, np.int32(1))))

    # Sums

    @property
    def components(self) -> dict[str, "LinearModel"]:
        """The parts of the model by name, in the order of their states."""
        return {self.name: self}

    def __getitem__(self, name: str) -> "LinearModel":
        if name not in self.components:
            raise KeyError(f"No component is named {name!r}; there are {list(self.components)}.")
        return self.components[name]

    def __add__(self, other: "LinearModel") -> "Sum":
        if not isinstance(other, LinearModel):
            return NotImplemented
        # A sum is a linear model itself, so its module imports this one.
        from ssjax.models.sum import Sum

        return Sum([self, other])

    def __radd__(self, other: int) -> Self:
        """`sum` starts from zero."""
        if not isinstance(other, int) or other != 0:
            return NotImplemented
        return self

    def _plain(self) -> Self:
        """The model as its hooks see it: no `Fixed` or `Free`, and one dtype."""
        return cast(unwrap(self), self.dtype)

    def _cast_time_delta(self, dt: TimeDelta) -> TimeDelta:
        return None if dt is None else jnp.asarray(dt, self.dtype)


def diffuse_belief(
    mean: Float[Array, " n"], cov: Float[Array, "n n"], diffuse: Sequence[bool]
) -> Belief:
    """A prior in which the flagged states are unknown, whatever `cov` says of them."""
    flags = np.asarray(diffuse, dtype=bool)
    if not flags.any():
        return Belief(mean=mean, cov=cov)
    diffuse_columns = jnp.asarray(np.eye(flags.size)[:, flags], mean.dtype)
    return Belief(
        mean=mean,
        cov=jnp.where(np.outer(~flags, ~flags), cov, 0),
        start=DiffuseFactors.of(diffuse_columns),
    )


def numbered_names(name: str, count: int) -> tuple[str, ...]:
    """`name` itself for one thing, and `name[0]`, `name[1]`, ... for several."""
    if count == 1:
        return (name,)
    return tuple(f"{name}[{i}]" for i in range(count))


# A hook's result is verified as it is traced: an array of the wrong shape could broadcast, and
# give a wrong answer with no error.


def verified_prior(model: LinearModel) -> Belief:
    """What `build_prior` gives, if its shapes are right."""
    n = model.state_size
    return _verified(model, "build_prior", model.build_prior(), mean=(n,), cov=(n, n))


def verified_transition(model: LinearModel, index: Index, dt: TimeDelta) -> Transition:
    """What `build_transition` gives, if its shapes are right."""
    n = model.state_size
    transition = model.build_transition(index, dt)
    return _verified(model, "build_transition", transition, matrix=(n, n), offset=(n,), cov=(n, n))


def _verified_shocks(model: LinearModel, index: Index, dt: TimeDelta) -> Shocks:
    n = model.state_size
    k = len(model.shock_names)
    directions, variances = model.build_shocks(index, dt)
    shocks = Shocks(directions=directions, variances=variances)
    return _verified(model, "build_shocks", shocks, directions=(n, k), variances=(k,))


def verified_emission(model: LinearModel, index: Index) -> Emission:
    """What `build_emission` gives, if its shapes are right."""
    n = model.state_size
    p = model.channels
    emission = model.build_emission(index)
    return _verified(model, "build_emission", emission, matrix=(p, n), offset=(p,), cov=(p, p))


def _verified(model: LinearModel, hook: str, record: Record, **shapes: tuple[int, ...]) -> Record:
    """`record` in the model's dtype, provided that the named fields have these shapes."""
    for field, shape in shapes.items():
        value = getattr(record, field)
        if not eqx.is_array(value) or value.shape != shape:
            found = f"shape {value.shape}" if eqx.is_array(value) else repr(value)
            raise ValueError(
                f"The `{field}` of `{type(model).__name__}.{hook}` must be an array of shape "
                f"{shape}, to agree with `state_size`, `channels` and `shock_names`, but got "
                f"{found}."
            )
    dtype = model.dtype
    return jax.tree.map(lambda array: jnp.asarray(array, dtype), record)
