"""Patterns that repeat: seasons and cycles."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.backend.checks import require, require_choice, require_count
from ssjax.math import linalg
from ssjax.math.gaussian.belief import Belief
from ssjax.models.base import Index, Shocks, TimeDelta
from ssjax.models.components.base import Component, elapsed, rotation
from ssjax.models.constraints import FRACTION, POSITIVE, SCALE
from ssjax.models.parameters import ParameterLike, checked, parameter


class Seasonal(Component):
    """A pattern of known period that sums to zero and may drift (Harvey 1989). It starts diffuse.

    The dummy form has `period - 1` states and needs a whole period and one row for each unit of
    time. The trigonometric form has two states for each harmonic, and takes any period and
    irregular times: prefer it, with a few harmonics, for long periods.

    Args:
        period: The length of the pattern, in rows or in the units of `times`.
        scale: The standard deviation of the drift in one unit of time; zero fixes the pattern.
        harmonics: How many harmonics the trigonometric form keeps; all, by default.
        form: "dummy" or "trigonometric". The default is the dummy form, unless `harmonics` is
            given or the period is fractional.
        name: The component's name in a sum.
    """

    period: float = eqx.field(static=True)
    harmonics: int | None = eqx.field(static=True)
    scale: Float[Array, ""] = parameter(SCALE)
    name: str = eqx.field(static=True)

    def __init__(
        self,
        period: float,
        scale: ParameterLike = 0.01,
        *,
        harmonics: int | None = None,
        form: Literal["dummy", "trigonometric"] | None = None,
        name: str = "seasonal",
    ) -> None:
        POSITIVE.check("Seasonal.period", period)
        require_choice("form", form, (None, "dummy", "trigonometric"))
        self.period = float(period)
        dummy_fits = harmonics is None and self.period.is_integer()
        if form == "dummy" and not dummy_fits:
            raise ValueError("The dummy form needs a whole `period` and takes no `harmonics`.")
        if harmonics is None:
            require("Seasonal.period", period, lambda x: x >= 2, "at least 2 without `harmonics`")
            harmonics = None if dummy_fits and form != "trigonometric" else int(period // 2)
        self.harmonics = None if harmonics is None else require_count("harmonics", harmonics)
        self.scale = checked(self, "scale", scale, ndim=0)
        self.name = name

    @property
    def state_size(self) -> int:
        if self.harmonics is None:
            return int(self.period) - 1
        return 2 * self.harmonics - self._alternates

    @property
    def shock_names(self) -> tuple[str, ...]:
        return (self.name,) if self.harmonics is None else super().shock_names

    @property
    def _alternates(self) -> bool:
        """Whether the top harmonic flips sign at each unit, which leaves it no conjugate state."""
        return self.harmonics is not None and 2 * self.harmonics == self.period

    def check_time_deltas(self, gaps: np.ndarray) -> None:
        if self.harmonics is None:
            bad, fix = gaps != 1, "use `harmonics=` for the trigonometric form"
        else:
            bad, fix = self._alternates & (gaps % 1 != 0), "keep fewer than period / 2 `harmonics`"
        if bad.any():
            row = np.flatnonzero(bad)[0]
            raise ValueError(
                f"Seasonal {self.name!r} has no meaning for these irregular times: the gap into "
                f"row {row + 1} is {gaps[row]:g}. Mark absent rows with NaN, or {fix}."
            )

    def _matrix(self, dt: TimeDelta) -> Float[Array, "n n"]:
        n, gap = self.state_size, elapsed(dt)
        if self.harmonics is None:
            matrix = np.vstack([-np.ones(n), np.eye(n - 1, n)])
            return jnp.where(gap == 1, jnp.asarray(matrix, self.dtype), jnp.nan)
        turn = jnp.asarray(2 * np.pi * (gap % self.period / self.period), self.dtype)
        matrix = linalg.block_diagonal([rotation(j * turn) for j in range(1, self.harmonics + 1)])
        return jnp.where(self._alternates & (gap % 1 != 0), jnp.nan, matrix[:n, :n])

    def build_shocks(self, index: Index, dt: TimeDelta) -> Shocks:
        if self.harmonics is None:
            return Shocks(jnp.eye(self.state_size, 1, dtype=self.dtype), self.scale[None] ** 2)
        return self._independent_shocks(self.scale**2 * elapsed(dt))

    def _loading(self, index: Index) -> Float[Array, " n"]:
        if self.harmonics is None:
            return super()._loading(index)
        return jnp.asarray(np.arange(self.state_size) % 2 == 0, self.dtype)


class Cycle(Component):
    """A sinusoid whose amplitude and phase drift (Harvey 1989). It takes irregular times.

    Unlike a season's, its period is learned by `fit`, as is its damping.

    Args:
        period: The length of one cycle, in rows or in the units of `times`.
        scale: The standard deviation of the shocks in one unit of time.
        damping: The share of the amplitude that survives one unit of time. A damped cycle
            starts at its stationary distribution. With 1 or None it never decays, and starts
            diffuse.
        name: The component's name in a sum.
    """

    period: Float[Array, ""] = parameter(POSITIVE)
    scale: Float[Array, ""] = parameter(SCALE)
    damping: Float[Array, ""] | None = parameter(FRACTION)
    name: str = eqx.field(static=True)

    def __init__(
        self,
        period: ParameterLike,
        scale: ParameterLike = 1.0,
        damping: ParameterLike | None = 0.9,
        *,
        name: str = "cycle",
    ) -> None:
        self.period = checked(self, "period", period, ndim=0)
        self.scale = checked(self, "scale", scale, ndim=0)
        undamped = damping is None or (isinstance(damping, int | float) and damping == 1)
        self.damping = None if undamped else checked(self, "damping", damping, ndim=0)
        self.name = name

    @property
    def state_size(self) -> int:
        return 2

    def build_prior(self) -> Belief:
        if self.damping is None:
            return super().build_prior()
        variance = self.scale**2 / ((1 - self.damping) * (1 + self.damping))
        return Belief(jnp.zeros(2, self.dtype), variance * jnp.eye(2, dtype=self.dtype))

    def _matrix(self, dt: TimeDelta) -> Float[Array, "2 2"]:
        decay = 1 if self.damping is None else self.damping ** elapsed(dt)
        return decay * rotation(2 * np.pi * elapsed(dt) / self.period)

    def build_shocks(self, index: Index, dt: TimeDelta) -> Shocks:
        steps = elapsed(dt)
        if self.damping is not None:
            rate = 2 * jnp.log(self.damping)
            steps = jnp.expm1(rate * steps) / jnp.expm1(rate)
        return self._independent_shocks(self.scale**2 * steps)
