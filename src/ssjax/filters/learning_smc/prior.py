"""The prior on each noise's precision and tails."""

import warnings
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.backend.checks import require_count
from ssjax.filters.learning_smc.student_mixture import MOST_DEGREES
from ssjax.models.base import LinearModel
from ssjax.models.constraints import POSITIVE
from ssjax.models.parameters import ParameterLike, checked, fixed_noises, parameter, unwrap


class NoisePrior(eqx.Module):
    """The prior of `LearningSMC` and `gibbs` (Wanjohi 2014, section 5.2).

    The noises are the observation's, one for each channel, and then the model's named shocks.
    At each row a noise is `N(0, 1 / (precision weight))`, with

        weight ~ Gamma(v / 2, v / 2),  v ~ Categorical(shares) over the degrees,
        shares ~ Dirichlet(concentration),
        precision ~ Gamma with mean a and variance b,
        a ~ Uniform(0, mean_bound / unit^2),  b ~ Uniform(0, variance_bound / unit^4).

    With the defaults a noise's scale may be anything above about a tenth of its unit. It falls
    below that only as the data insist, and is drawn towards it where they say little.

    Args:
        unit: The typical size of a forecast error, in the data's units, for all channels or for
            each. By default it is measured on the first 20 forecast errors of each channel. A
            shock's unit is the size that moves a channel by that channel's unit within 16 rows.
        mean_bound: One number, or one for each noise. A larger bound allows smaller scales.
        variance_bound: Likewise. By default it is `mean_bound^2`.
        degrees: The degrees of freedom that a noise may take, as rising whole numbers.
        concentration: One number, or one for each degree. By default `sqrt(degrees) / 2`, which
            expects one noise in 20 to be Cauchy.
    """

    degrees: tuple[int, ...] = eqx.field(static=True)
    unit: Float[Array, "*p"] | None = parameter(POSITIVE, learned=False)
    mean_bound: Float[Array, "*m"] = parameter(POSITIVE, learned=False)
    variance_bound: Float[Array, "*m"] | None = parameter(POSITIVE, learned=False)
    concentration: Float[Array, "*d"] | None = parameter(POSITIVE, learned=False)

    def __init__(
        self,
        *,
        unit: ParameterLike | None = None,
        mean_bound: ParameterLike = 100.0,
        variance_bound: ParameterLike | None = None,
        degrees: Sequence[int] = (1, 3, 10, 30, 100),
        concentration: ParameterLike | None = None,
    ) -> None:
        def optional(name: str, value: ParameterLike | None) -> Array | None:
            return None if value is None else checked(self, name, value)

        self.unit = optional("unit", unit)
        self.mean_bound = checked(self, "mean_bound", mean_bound)
        self.variance_bound = optional("variance_bound", variance_bound)
        self.concentration = optional("concentration", concentration)
        self.degrees = tuple(require_count("degrees", v) for v in np.ravel(degrees).tolist())
        if not self.degrees or self.degrees[-1] > MOST_DEGREES or any(np.diff(self.degrees) <= 0):
            raise ValueError(
                f"`degrees` must be rising whole numbers from 1 to {MOST_DEGREES}, but got "
                f"{degrees!r}."
            )
        _check_length(self, "concentration", len(self.degrees), "degree")


def dirichlet_concentration(prior: NoisePrior) -> Float[Array, " d"]:
    """The parameters of the Dirichlet prior on the shares, one for each degree."""
    if prior.concentration is None:
        return jnp.sqrt(jnp.asarray(prior.degrees, prior.mean_bound.dtype)) / 2
    return jnp.broadcast_to(prior.concentration, len(prior.degrees))


def check_prior(prior: object, model: LinearModel | None = None) -> NoisePrior:
    """`prior`, if it is one, and fits the model where one is given."""
    if not isinstance(prior, NoisePrior):
        raise TypeError(f"`prior` must be an `ssjax.NoisePrior`, but got {prior!r}.")
    if model is None:
        return prior
    _check_length(prior, "unit", model.channels, "channel")
    noises = model.channels + len(model.shock_names)
    for name in ("mean_bound", "variance_bound"):
        _check_length(prior, name, noises, f"channel and then each of {model.shock_names}")
    fixed = fixed_noises(model)
    if fixed:
        warnings.warn(
            f"`model{fixed[0]}` is `Fixed`, but `LearningSMC` and `gibbs` learn every noise "
            "that is not zero. To filter with known scales, use `RBPF` or `CEBASS`.",
            stacklevel=2,
        )
    return prior


def _check_length(prior: NoisePrior, name: str, length: int, item: str) -> None:
    value = unwrap(getattr(prior, name))
    if value is not None and value.shape not in ((), (length,)):
        raise ValueError(
            f"`NoisePrior.{name}` must be one number or {length}, one for each {item}, but "
            f"has shape {value.shape}."
        )
