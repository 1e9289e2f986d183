"""Patterns that repeat: seasons and cycles."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ssjax.backend.checks import concrete, is_traced, require, require_choice, require_count
from ssjax.math import linalg
from ssjax.math.gaussian.belief import Belief
from ssjax.math.structured import BlockKind
from ssjax.models.base import Index
from ssjax.models.components.base import Elapsed, rotation
from ssjax.models.components.channels import ChannelComponent, CorrelationLike
from ssjax.models.constraints import CORRELATION, FRACTION, PERIOD, SCALE
from ssjax.models.durations import Duration, in_seconds
from ssjax.models.marks import warn_of_idle_mark
from ssjax.models.parameters import (
    Free,
    ParameterLike,
    TimeLike,
    checked,
    has_per_step,
    optional_parameter,
    parameter,
    unwrap,
)
from ssjax.models.time_scales import LENGTHSCALES_TO_FORGET, row_spacing, warn_of_short_period


class Seasonal(ChannelComponent):
    """A pattern of known period that sums to zero and may drift (Harvey 1989). It starts diffuse.

    The dummy form has `period - 1` states and needs a whole period and one row for each unit of
    time. The trigonometric form has two states for each harmonic, and takes any period and
    irregular times: prefer it, with a few harmonics, for long periods.

    Args:
        period: The length of the pattern, in rows or in the units of `times`. For dates give a
            duration, and `harmonics`. In the trigonometric form `fit` learns it if it is `Free`.
        scale: The standard deviation of the drift in one unit of time; zero fixes the pattern.
        harmonics: How many harmonics the trigonometric form keeps; all, by default.
        form: "dummy" or "trigonometric". The default is the dummy form, unless `harmonics` is
            given or the period is fractional.
        channels: How many channels have a pattern of their own, each with its own scale.
        correlated: True to correlate the channels' shocks, or their correlation matrix.
        name: The component's name in a sum.
    """

    known_period: float | None = eqx.field(static=True)
    """The period, unless it is `Free` or traced. Read `period`."""
    harmonics: int | None = eqx.field(static=True)
    """None in the dummy form."""
    scale: Float[Array, "*p"] = parameter(SCALE)
    variable_period: Float[Array, ""] | None = parameter(PERIOD, learned=False)
    """The period, if it is `Free` or traced."""
    name: str = eqx.field(static=True)
    correlation: Float[Array, "p p"] | None = optional_parameter(CORRELATION)

    def __init__(
        self,
        period: TimeLike,
        scale: ParameterLike = 0.01,
        *,
        harmonics: int | None = None,
        form: Literal["dummy", "trigonometric"] | None = None,
        channels: int = 1,
        correlated: CorrelationLike = False,
        name: str = "seasonal",
    ) -> None:
        require_choice("form", form, (None, "dummy", "trigonometric"))
        if harmonics is not None:
            harmonics = require_count("harmonics", harmonics)
        start = _starting_period(period, harmonics)
        is_free = isinstance(period, Free)
        dummy_fits = harmonics is None and start is not None and start.is_integer()
        if form == "dummy" and not dummy_fits:
            raise ValueError("The dummy form needs a whole `period` and takes no `harmonics`.")
        if start is not None and harmonics is None:
            require("Seasonal.period", start, lambda x: x >= 2, "at least 2 without `harmonics`")
            if form == "trigonometric" or not dummy_fits:
                harmonics = int(start // 2)
        if is_free and (harmonics is None or 2 * harmonics == start):
            warn_of_idle_mark(
                "`Seasonal.period` is `Free`, but the dummy form and a harmonic of period / 2 "
                "exist only at a whole period. To learn it, keep fewer than period / 2 `harmonics`."
            )
            is_free = False
        is_variable = is_free or start is None
        self.known_period = None if is_variable else start
        self.variable_period = (
            checked(self, "variable_period", period, ndim=0) if is_variable else None
        )
        self.harmonics = harmonics
        self._set_scales(channels, correlated, scale=scale)
        self.name = name

    @property
    def period(self) -> Float[Array, ""] | float:
        """The length of the pattern; in seconds, if it was given as a duration."""
        period = self.variable_period if self.known_period is None else self.known_period
        assert period is not None
        return period

    @property
    def state_size(self) -> int:
        return self.channels * self._states_of_a_channel

    def _shown_settings(self) -> dict[str, Any]:
        period = {"period": self.period, "known_period": None, "variable_period": None}
        return period | super()._shown_settings()

    @property
    def _states_of_a_channel(self) -> int:
        if self.harmonics is None:
            return int(self.period) - 1
        if self._top_harmonic_alternates:
            return 2 * self.harmonics - 1
        return 2 * self.harmonics

    @property
    def prior_is_time_invariant(self) -> bool:
        return True

    @property
    def transition_structure(self) -> Sequence[tuple[BlockKind, int]]:
        n = self._states_of_a_channel
        if not self._inherits(Seasonal, "transition_matrix", "build_transition"):
            return super().transition_structure
        if self.harmonics is None:
            return self._blocks_of_each_channel(("companion", n))
        if self._top_harmonic_alternates and n > 1:
            return self._blocks_of_each_channel(("rotations", n - 1), ("dense", 1))
        return [("rotations", self.state_size)] if n > 1 else super().transition_structure

    @property
    def observed_states(self) -> tuple[int, ...] | None:
        if not self._inherits(Seasonal, "observation_weights", "build_emission"):
            return None
        harmonics = tuple(range(0, self._states_of_a_channel, 2))
        return self._in_each_channel((0,) if self.harmonics is None else harmonics)

    @property
    def _top_harmonic_alternates(self) -> bool:
        """Whether it flips sign at each unit of time, which leaves it no conjugate state."""
        return self.harmonics is not None and 2 * self.harmonics == self.known_period

    def check_time_deltas(self, dts: np.ndarray) -> None:
        if self.harmonics is None:
            illegal = dts != 1
            remedy = (
                "pass `harmonics=` and a `period` in the units of `times`: for dates a duration, "
                "such as `np.timedelta64(7, 'D')`, or `np.timedelta64(1, 'Y')` for a year"
            )
        else:
            illegal = self._top_harmonic_alternates & (dts % 1 != 0)
            remedy = "keep fewer than period / 2 `harmonics`"
        if illegal.any():
            first = np.flatnonzero(illegal)[0]
            raise ValueError(
                f"Seasonal {self.name!r} has no meaning for these irregular times: the time delta "
                f"into row {first + 1} is {dts[first]:g}. If each row is one step, such as a day "
                "or a calendar month, leave out `times` and mark absent rows with NaN. Otherwise "
                f"{remedy}."
            )
        period = concrete(unwrap(self.period))
        if period is not None:
            warn_of_short_period("Seasonal.period", float(period.min()), dts)

    def transition_matrix(self, dt: Elapsed) -> Float[Array, "n n"]:
        # A traced time delta cannot raise, so an illegal one gives NaN, which fails the series.
        n = self.state_size
        if self.harmonics is None:
            # The next season is minus the sum of the others, which each move back one place.
            matrix = np.vstack([-np.ones(n), np.eye(n - 1, n)])
            return jnp.where(dt == 1, jnp.asarray(matrix, self.dtype), jnp.nan)
        angle = jnp.asarray(2 * np.pi * (dt % self.period / self.period), self.dtype)
        matrix = linalg.block_diagonal([rotation(j * angle) for j in range(1, self.harmonics + 1)])
        return jnp.where(self._top_harmonic_alternates & (dt % 1 != 0), jnp.nan, matrix[:n, :n])

    def shock_directions(self, dt: Elapsed) -> ArrayLike:
        if self.harmonics is None:
            return np.eye(self.state_size, 1)
        return super().shock_directions(dt)

    def shock_variances(self, dt: Elapsed) -> Float[Array, ""]:
        if self.harmonics is None:
            return self.scale**2
        return self.scale**2 * dt

    def observation_weights(self, index: Index) -> ArrayLike:
        if self.harmonics is None:
            return super().observation_weights(index)
        # Each harmonic is observed, and its conjugate is not.
        return np.arange(self.state_size) % 2 == 0


def _starting_period(period: TimeLike, harmonics: int | None) -> float | None:
    """A season's period as a number; None if it is traced."""
    if has_per_step(period):
        raise ValueError("`Seasonal.period` cannot vary by step, so it takes no `PerStep`.")
    value = unwrap(period)
    if harmonics is None and (isinstance(value, Duration) or is_traced(value)):
        raise ValueError(
            "A `period` that is a duration, or traced, does not say how many rows a season has. "
            "Pass `harmonics`: up to 3 for a week of daily rows, or 6 for a year of monthly ones."
        )
    if is_traced(value):
        return None
    if isinstance(value, Duration):
        value = in_seconds(value)
    if np.ndim(value):
        raise ValueError(f"`Seasonal.period` must be a scalar, but has shape {np.shape(value)}.")
    PERIOD.check("Seasonal.period", value)
    return float(np.asarray(value))


class Cycle(ChannelComponent):
    """A sinusoid whose amplitude and phase drift (Harvey 1989). It takes irregular times.

    Unlike a season's, its period is learned by `fit`, as is its damping.

    Args:
        period: The length of one cycle, in rows or in the units of `times`; for dates, a duration.
        scale: The standard deviation of the shocks in one unit of time.
        damping: The share of the amplitude that survives one unit of time. A damped cycle
            starts at its stationary distribution. With 1 or None it never decays, and starts
            diffuse.
        channels: How many channels have a cycle of this period and damping, each with its own
            scale (Harvey and Koopman 1997).
        correlated: True to correlate the channels' shocks, or their correlation matrix.
        name: The component's name in a sum.
    """

    period: Float[Array, ""] = parameter(PERIOD)
    scale: Float[Array, "*p"] = parameter(SCALE)
    damping: Float[Array, ""] | None = parameter(FRACTION)
    name: str = eqx.field(static=True)
    correlation: Float[Array, "p p"] | None = optional_parameter(CORRELATION)

    def __init__(
        self,
        period: TimeLike,
        scale: ParameterLike = 1.0,
        damping: ParameterLike | None = 0.9,
        *,
        channels: int = 1,
        correlated: CorrelationLike = False,
        name: str = "cycle",
    ) -> None:
        self.period = checked(self, "period", period, ndim=0)
        self._set_scales(channels, correlated, scale=scale)
        undamped = damping is None or (isinstance(damping, int | float) and damping == 1)
        self.damping = None if undamped else checked(self, "damping", damping, ndim=0)
        self.name = name

    @property
    def state_size(self) -> int:
        return 2 * self.channels

    @property
    def prior_is_time_invariant(self) -> bool:
        return True

    def check_time_deltas(self, dts: np.ndarray) -> None:
        super().check_time_deltas(dts)
        spacing = row_spacing(dts)
        damping = None if self.damping is None or not spacing else concrete(unwrap(self.damping))
        if damping is not None and -np.log(damping.min()) * spacing > LENGTHSCALES_TO_FORGET:
            warnings.warn(
                f"`Cycle.damping` is {damping.min():g} for each unit of time, and the rows are "
                f"{spacing:g} apart, so the cycle is white noise at these times. Dates count in "
                f"seconds: to keep 0.9 from row to row, pass `damping=0.9 ** (1 / {spacing:g})` "
                "in float64, or use `kernels.DampedOscillator`.",
                stacklevel=2,
            )

    def channel_prior(self) -> Belief:
        if self.damping is None:
            return self.diffuse_prior()
        # scale^2 / (1 - damping^2), factored so that a damping near 1 does not cancel.
        variance = self.scale**2 / ((1 - self.damping) * (1 + self.damping))
        return Belief(mean=jnp.zeros(2, self.dtype), cov=variance * jnp.eye(2, dtype=self.dtype))

    def transition_matrix(self, dt: Elapsed) -> Float[Array, "2 2"]:
        decay = 1 if self.damping is None else self.damping**dt
        return decay * rotation(2 * np.pi * dt / self.period)

    def shock_variances(self, dt: Elapsed) -> Float[Array, ""]:
        if self.damping is None:
            return self.scale**2 * dt
        # The sum of damping^(2 j) over dt steps is (damping^(2 dt) - 1) / (damping^2 - 1).
        rate = 2 * jnp.log(self.damping)
        return self.scale**2 * (jnp.expm1(rate * dt) / jnp.expm1(rate))
