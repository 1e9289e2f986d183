"""The prior on each noise's precision and tails, and what a particle knows of them."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.backend.checks import require_count
from ssjax.filters.learning_smc.student_mixture import MOST_DEGREES, StudentMixture
from ssjax.math.sampling import draws
from ssjax.models.base import LinearModel
from ssjax.models.constraints import POSITIVE
from ssjax.models.parameters import ParameterLike, checked, fixed_noises, parameter, unwrap


class NoisePrior(eqx.Module):
    """The prior of `LearningSMC` and `gibbs` (Wanjohi 2014, section 5.2).

    The noises are the observation's, one for each channel, and then the model's named shocks.
    At each row a noise is `N(0, 1 / (precision weight))`, with

        weight ~ Gamma(v / 2, v / 2),  v ~ Categorical(shares) over `degrees`,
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
        def optional(name: str, value: Any) -> Any:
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
        self._check_length("concentration", len(self.degrees), "degree")

    def _check_length(self, name: str, length: int, item: str) -> None:
        value = unwrap(getattr(self, name))
        if value is not None and value.shape not in ((), (length,)):
            raise ValueError(
                f"`NoisePrior.{name}` must be one number or {length}, one for each {item}, but "
                f"has shape {value.shape}."
            )

    @property
    def _mixture(self) -> StudentMixture:
        return StudentMixture(self.degrees)

    @property
    def _pseudocounts(self) -> Float[Array, " d"]:
        if self.concentration is None:
            return jnp.sqrt(jnp.asarray(self.degrees, self.mean_bound.dtype)) / 2
        return jnp.broadcast_to(self.concentration, len(self.degrees))


def check_prior(prior: Any, model: LinearModel | None = None) -> NoisePrior:
    """`prior`, if it is one, and fits the model where one is given."""
    if not isinstance(prior, NoisePrior):
        raise TypeError(f"`prior` must be an `ssjax.NoisePrior`, but got {prior!r}.")
    if model is not None:
        prior._check_length("unit", model.channels, "channel")
        noises = model.channels + len(model.shock_names)
        for name in ("mean_bound", "variance_bound"):
            prior._check_length(name, noises, f"channel and then each of {model.shock_names}")
        if fixed := fixed_noises(model):
            warnings.warn(
                f"`model{fixed[0]}` is `Fixed`, but `LearningSMC` and `gibbs` learn every noise "
                "that is not zero. To filter with known scales, use `RBPF` or `CEBASS`.",
                stacklevel=2,
            )
    return prior


def log_gammas(key: PRNGKeyArray, *shapes: Array) -> list[Array]:
    """The logs of Gamma draws for several arrays of shapes, from one rejection loop."""
    flat = jnp.concatenate([shape.ravel() for shape in shapes])
    logs = draws.log_gamma(key, flat, flat.shape, flat.dtype)
    parts = jnp.split(logs, np.cumsum([shape.size for shape in shapes[:-1]], dtype=int))
    return [part.reshape(shape.shape) for part, shape in zip(parts, shapes, strict=True)]


def usable(logs: Array) -> Array:
    """Gamma draws for precisions. With no data those are so widely spread that they underflow."""
    return jnp.maximum(jnp.exp(logs), 1e-8)


class Knowledge(NamedTuple):
    """The hyperparameters and sufficient statistics of each of a particle's m noises."""

    fractions: Float[Array, "... m 2"]
    """a and b, as fractions of their bounds."""
    shares: Float[Array, "... m d"]
    count: Float[Array, "... m"]  # pyright: ignore[reportIncompatibleMethodOverride]
    squares: Float[Array, "... m"]
    """The sum of `weight noise^2` over the `count` noises so far."""

    @staticmethod
    def typical(prior: NoisePrior, size: int, noises: int) -> "Knowledge":
        """Hyperparameters at the means of their priors, and no statistics."""
        counts = prior._pseudocounts
        shares = jnp.broadcast_to(counts / jnp.sum(counts), (size, noises, counts.size))
        nothing = jnp.zeros((size, noises), counts.dtype)
        return Knowledge(jnp.full((size, noises, 2), 0.5, counts.dtype), shares, nothing, nothing)

    def gamma_prior(self, prior: NoisePrior) -> tuple[Array, Array]:
        """The shape and rate of the prior on `precision unit^2`."""
        mean = self.fractions[..., 0] * prior.mean_bound
        bound = prior.mean_bound**2 if prior.variance_bound is None else prior.variance_bound
        rate = mean / (self.fractions[..., 1] * bound)
        return mean * rate, rate

    def shape(self, prior: NoisePrior) -> Float[Array, "... m"]:
        """The shape of the Gamma distribution of each precision, given the statistics."""
        return self.gamma_prior(prior)[0] + self.count / 2

    def rate(self, prior: NoisePrior, units: Float[Array, " m"]) -> Float[Array, "... m"]:
        """Its rate. A variance is this over a Gamma draw of that shape, which has no units."""
        return self.gamma_prior(prior)[1] * units**2 + self.squares / 2

    def log_evidence(self, prior: NoisePrior, units: Float[Array, " m"]) -> Array:
        """The likelihood of a and b with the precision integrated out, up to a constant."""
        shape, rate = self.gamma_prior(prior)
        half, excess = self.count / 2, self.squares / units**2 / (2 * rate)
        gained = gammaln(shape + half) - gammaln(shape)
        return gained - half * jnp.log(rate) - (shape + half) * jnp.log1p(excess)
