"""Counts whose distribution depends on the signal of a linear model."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.backend.checks import concrete, require
from ssjax.math.counts.laws import BinomialLaw, CountLaw, NegativeBinomialLaw, PoissonLaw
from ssjax.models.base import Index, LinearModel, Model
from ssjax.models.components.covariates import checked_rows
from ssjax.models.constraints import SCALE, VARIANCE
from ssjax.models.display import describe
from ssjax.models.inputs import InputColumns, input_layout
from ssjax.models.parameters import (
    ParameterLike,
    PerStep,
    at_step,
    checked,
    parameter,
    parameter_shape,
    unwrap,
)


class CountFamily(eqx.Module):
    """How a count is distributed given its signal. Add it to a linear model."""

    inputs: InputColumns | None
    """The inputs that hold the size, if it comes with the data."""
    name: str = eqx.field(static=True)

    _size_field: ClassVar[str] = "exposure"

    @abc.abstractmethod
    def law(self, size: Float[Array, " p"]) -> CountLaw:
        """The distribution at this exposure, or this number of trials, for each channel."""

    def _set_size(self, size: Any) -> None:
        """For `__init__`: one number, a value for each row, or the names of inputs."""
        field = self._size_field
        is_named = isinstance(size, str) or (
            isinstance(size, list | tuple) and any(isinstance(item, str) for item in size)
        )
        self.inputs = InputColumns.of(size, field) if is_named else None
        if is_named or size is None:
            setattr(self, field, None)
        elif isinstance(size, PerStep) or np.ndim(unwrap(size)):
            setattr(self, field, checked_rows(self, field, size))
        else:
            setattr(self, field, checked(self, field, size))

    @property
    def size(self) -> Float[Array, ""] | PerStep | None:
        """The exposure or the trials, if the model holds them."""
        return unwrap(getattr(self, self._size_field))

    def channels_given(self) -> dict[str, int]:
        """For each setting that has a value for each channel, how many it has."""
        if self.inputs is not None:
            return {self._size_field: len(self.inputs.names)}
        return (
            {self._size_field: self.size.values.shape[-1]} if isinstance(self.size, PerStep) else {}
        )

    def __add__(self, other: Any) -> "CountModel":
        if not isinstance(other, LinearModel):
            return NotImplemented
        return CountModel(signal=other, family=self)

    def __radd__(self, other: Any) -> Any:
        # `sum` starts from zero.
        return self if isinstance(other, int) and other == 0 else self.__add__(other)

    def __repr__(self) -> str:
        named = {} if self.inputs is None else {self._size_field: self.inputs}
        return describe(self, **named, inputs=None)


class Poisson(CountFamily):
    """Poisson counts with mean `exposure exp(signal)`, as in `LocalLevel(0.1) + Poisson()`.

    The signal is what the linear model would observe, so its components are on a log scale, and a
    `Noise` among them adds scatter from row to row. `Laplace` filters, smooths and fits the sum.

    Args:
        exposure: One number; an array of shape (T,) or (T, p), with any rows to forecast; or the
            name of an input, or one for each channel. A count at an exposure of zero must be zero.
        name: Its name among the components.
    """

    exposure: Float[Array, ""] | PerStep | None = parameter(SCALE, learned=False)

    def __init__(self, exposure: Any = None, *, name: str = "poisson") -> None:
        self._set_size(exposure)
        self.name = name

    def law(self, size: Float[Array, " p"]) -> CountLaw:
        return PoissonLaw(size=size)


class NegativeBinomial(CountFamily):
    """Counts with mean `m = exposure exp(signal)` and variance `m + dispersion m^2`.

    Use it when the counts scatter more than `Poisson` allows. `fit` learns the dispersion.

    Args:
        dispersion: Above zero: one number, or one for each channel. It is statsmodels' `alpha`,
            and the reciprocal of R's `size`.
        exposure: As for `Poisson`.
        name: Its name among the components.
    """

    dispersion: Float[Array, "*p"] = parameter(VARIANCE)
    exposure: Float[Array, ""] | PerStep | None = parameter(SCALE, learned=False)

    def __init__(
        self,
        dispersion: ParameterLike = 0.1,
        exposure: Any = None,
        *,
        name: str = "negative_binomial",
    ) -> None:
        self.dispersion = checked(self, "dispersion", dispersion)
        require("dispersion", self.dispersion, lambda x: x > 0, "positive (`Poisson` has none)")
        if len(parameter_shape(self.dispersion)) > 1:
            raise ValueError("`dispersion` must be one number, or one for each channel.")
        self._set_size(exposure)
        self.name = name

    def channels_given(self) -> dict[str, int]:
        shape = parameter_shape(self.dispersion)
        return super().channels_given() | ({"dispersion": shape[0]} if shape else {})

    def law(self, size: Float[Array, " p"]) -> CountLaw:
        dispersion = jnp.broadcast_to(unwrap(self.dispersion), size.shape).astype(size.dtype)
        return NegativeBinomialLaw(size=size, dispersion=dispersion)


class Binomial(CountFamily):
    """The successes in a number of trials, each with probability `1 / (1 + exp(-signal))`.

    Args:
        trials: Whole numbers, given as the `exposure` of `Poisson` is. By default there is one
            trial, and the data are 0 or 1.
        name: Its name among the components.
    """

    trials: Float[Array, ""] | PerStep | None = parameter(SCALE, learned=False)

    _size_field: ClassVar[str] = "trials"

    def __init__(self, trials: Any = None, *, name: str = "binomial") -> None:
        self._set_size(trials)
        values = self.size.values if isinstance(self.size, PerStep) else self.size
        require("trials", values, lambda x: x == np.floor(x), "whole numbers")
        self.name = name

    def law(self, size: Float[Array, " p"]) -> CountLaw:
        return BinomialLaw(size=size)


class CountModel(Model):
    """A linear model plus a count family. Given the signals, the channels are independent."""

    signal: LinearModel
    family: CountFamily

    def __check_init__(self) -> None:
        for setting, count in self.family.channels_given().items():
            if count not in (1, self.channels):
                raise ValueError(
                    f"`{setting}` has {count} values in a row, but the model has {self.channels} "
                    "channels."
                )
        if not self.signal.state_size:
            raise ValueError("Counts need a signal that has a state: add one such as `LocalLevel`.")

    @property
    def channels(self) -> int:
        return self.signal.channels

    @property
    def state_size(self) -> int:
        """The number n of states."""
        return self.signal.state_size

    @property
    def components(self) -> dict[str, LinearModel | CountFamily]:
        """The parts of the signal by name, and then the family."""
        name = self.family.name
        while name in self.signal.components:
            name += "_2"
        return {**self.signal.components, name: self.family}

    def __getitem__(self, name: str) -> Any:
        if name not in self.components:
            raise KeyError(f"No component is named {name!r}; there are {list(self.components)}.")
        return self.components[name]

    def __add__(self, other: Any) -> "CountModel":
        if isinstance(other, CountFamily | CountModel):
            raise TypeError("A model has one count family, which serves all of its channels.")
        if not isinstance(other, LinearModel):
            return NotImplemented
        return CountModel(signal=self.signal + other, family=self.family)

    def __radd__(self, other: Any) -> "CountModel":
        if not isinstance(other, LinearModel):
            return self if isinstance(other, int) and other == 0 else NotImplemented
        return CountModel(signal=other + self.signal, family=self.family)

    def __repr__(self) -> str:
        return f"{self.signal!r} + {self.family!r}"

    def law_at(self, index: Index) -> CountLaw:
        """The distribution of each channel's count at step `index`, given its signal."""
        family = self.family
        if family.inputs is not None:
            size = family.inputs.at(index)
        else:
            size = 1 if family.size is None else at_step(family.size, index)
        return family.law(jnp.broadcast_to(jnp.asarray(size, self.dtype), (self.channels,)))

    def check_time_deltas(self, dts: np.ndarray) -> None:
        self.signal.check_time_deltas(dts)

    def check_observations(
        self, ys: np.ndarray, first: int | None, inputs: np.ndarray | None
    ) -> None:
        _refuse_cells(ys < 0, ys, "`ys` must hold counts, but is negative")
        _refuse_cells(ys % 1 > 0, ys, "`ys` must hold counts, but is not a whole number")
        sizes = self._concrete_sizes(len(ys), first, inputs)
        if sizes is None:
            return
        sizes = np.broadcast_to(sizes, ys.shape)
        if isinstance(self.family, Binomial):
            _refuse_cells((sizes < 0) | (sizes % 1 > 0), sizes, "`trials` is not a count")
            _refuse_cells(ys > sizes, ys, "`ys` exceeds the number of `trials`")
        else:
            _refuse_cells(sizes < 0, sizes, "`exposure` is negative")
            _refuse_cells((ys > 0) & (sizes == 0), ys, "`ys` is positive at an `exposure` of zero")

    def _concrete_sizes(
        self, length: int, first: int | None, inputs: np.ndarray | None
    ) -> np.ndarray | None:
        """The exposure or the trials of these rows; None if they are traced."""
        family = self.family
        if family.inputs is not None:
            layout = input_layout(self)
            columns = [layout.index(name) for name in family.inputs.names]
            return None if inputs is None else inputs[:, columns]
        if not isinstance(family.size, PerStep):
            return concrete(1 if family.size is None else family.size)
        rows = concrete(family.size.values)
        return None if rows is None or first is None else rows[first : first + length]


def linear_part(model: Any) -> LinearModel | None:
    """A linear model itself, or the signal of a model of counts; None for any other."""
    signal = model.signal if isinstance(model, CountModel) else model
    return signal if isinstance(signal, LinearModel) else None


def _refuse_cells(wrong: np.ndarray, values: np.ndarray, message: str) -> None:
    if wrong.any():
        row, channel = np.argwhere(wrong)[0]
        raise ValueError(f"{message} at row {row}: {values[row, channel]:g}.")
