"""Psi functions: how much of a standardised residual of length r a filter acts on."""

import abc
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssjax.backend.checks import concrete
from ssjax.models.constraints import THRESHOLD
from ssjax.models.parameters import ParameterLike, checked, parameter, unwrap

__all__ = ["Hampel", "Huber", "Psi"]


class Psi(eqx.Module):
    """A function with `psi(r) = r` near zero and `0 <= psi(r) <= r`, for r >= 0.

    Wherever a filter takes one, a plain JAX function of one number will do as well.
    """

    @abc.abstractmethod
    def weight(self, length: Float[Array, "..."]) -> Float[Array, "..."]:
        """The weight `psi(r) / r`, for each entry."""

    def slope(self, length: Float[Array, "..."]) -> Float[Array, "..."]:
        """The derivative of psi, for each entry."""
        _, slope = jax.jvp(lambda r: r * self.weight(r), (length,), (jnp.ones_like(length),))
        return slope


class Huber(Psi):
    """`psi(r) = min(r, bend)` (Huber 1964).

    It never rejects a row outright, so a filter follows a real shift at a steady pace, and every
    outlier moves it a little.
    """

    bend: Float[Array, ""] = parameter(THRESHOLD, learned=False)

    def __init__(self, bend: ParameterLike = 2.5) -> None:
        self.bend = checked(self, "bend", bend, ndim=0)

    def weight(self, length: Float[Array, "..."]) -> Float[Array, "..."]:
        return clipping_weight(length, unwrap(self.bend))

    def slope(self, length: Float[Array, "..."]) -> Float[Array, "..."]:
        return (length <= unwrap(self.bend)).astype(length.dtype)


class Hampel(Psi):
    """Hampel's (1974) psi: r up to `bend`, flat to `descend`, falling to zero at `reject`.

    These are the a, b and c of the literature. `descend` equals `bend` unless given, which is the
    two-part form. Gross outliers have no influence at all, and neither has a large real shift.
    """

    bend: Float[Array, ""] = parameter(THRESHOLD, learned=False)
    descend: Float[Array, ""] = parameter(THRESHOLD, learned=False)
    reject: Float[Array, ""] = parameter(THRESHOLD, learned=False)

    def __init__(
        self,
        bend: ParameterLike = 2.5,
        descend: ParameterLike | None = None,
        reject: ParameterLike = 5.0,
    ) -> None:
        self.bend = checked(self, "bend", bend, ndim=0)
        self.descend = checked(self, "descend", bend if descend is None else descend, ndim=0)
        self.reject = checked(self, "reject", reject, ndim=0)
        self._check_order()

    def _check_order(self) -> None:
        bend = concrete(unwrap(self.bend))
        descend = concrete(unwrap(self.descend))
        reject = concrete(unwrap(self.reject))
        if bend is None or descend is None or reject is None:
            return
        if not bend <= descend <= reject:
            raise ValueError(
                "Hampel's psi needs `bend` <= `descend` <= `reject`, but got "
                f"{bend}, {descend} and {reject}."
            )

    def weight(self, length: Float[Array, "..."]) -> Float[Array, "..."]:
        reject = unwrap(self.reject)
        descending, width = self._descent(length)
        # Huber's weight, times a taper that is 1 up to `descend` and 0 beyond `reject`. The inner
        # `where`, here and in `slope`, keeps an infinite threshold out of the gradient.
        remaining = jnp.where(descending, reject - length, 0)
        taper = jnp.where(descending, remaining / width, length <= reject)
        return clipping_weight(length, unwrap(self.bend)) * taper

    def slope(self, length: Float[Array, "..."]) -> Float[Array, "..."]:
        bend = unwrap(self.bend)
        descending, width = self._descent(length)
        height = jnp.where(descending, bend, 0)
        return jnp.where(descending, -height / width, length <= bend)

    def _descent(self, length: Float[Array, "..."]) -> tuple[Bool[Array, "..."], Float[Array, ""]]:
        """Where psi is descending, and over what width; safe for infinite and equal thresholds."""
        descend = unwrap(self.descend)
        reject = unwrap(self.reject)
        has_descent = (descend < reject) & jnp.isfinite(reject)
        width = jnp.where(has_descent, reject - descend, 1)
        return has_descent & (length > descend) & (length <= reject), width


class _Function(Psi):
    """A user's own function. Its weight is held to [0, 1], which keeps covariances valid."""

    function: Callable[[Array], Array] = eqx.field(static=True)

    def weight(self, length: Float[Array, "..."]) -> Float[Array, "..."]:
        nonzero_length = jnp.where(length > 0, length, 1)
        value = jnp.vectorize(self.function)(nonzero_length).astype(length.dtype)
        return jnp.where(length > 0, jnp.clip(value / nonzero_length, 0, 1), 1)


PsiLike: TypeAlias = Psi | Callable[[Array], Array] | None


def as_psi(psi: PsiLike) -> Psi:
    """`psi` as a module; None stands for Hampel's with its default thresholds."""
    if psi is None:
        return Hampel()
    if isinstance(psi, Psi):
        return psi
    if not callable(psi) or isinstance(psi, type):
        raise TypeError(
            "`psi` must be a psi function such as `ssjax.psi.Hampel()`, or a function of one "
            f"number, but got {psi!r}."
        )
    return _Function(psi)


def clipping_weight(length: Float[Array, "..."], height: Array) -> Float[Array, "..."]:
    """`min(1, height / length)`, with finite gradients at zero length and infinite height."""
    over = length > height
    return jnp.where(over, height, 1) / jnp.where(over, length, 1)
