"""Markov kernels that keep a mixing law stationary and have one correlation r.

Each draws a *link* from the old value, and the new value given the link (Pitt and Walker 2005).
Under each, the variance has `E[next | now] = r now + (1 - r) mean`, so its autocorrelation at
lag k is `r^k`, and r = 0 is independence.
"""

import abc
from typing import Literal, NamedTuple, TypeAlias, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.backend import loops
from ssjax.math.sampling.resampling import log_probabilities
from ssjax.models.noise.mixing import Gamma, InverseGamma, MixingLaw

KernelName: TypeAlias = Literal["sticky", "autoregressive"]
KERNELS: tuple[KernelName, ...] = get_args(KernelName)


class MixingState(NamedTuple):
    """Mixing variables at one step."""

    value: Float[Array, "..."]
    link: Float[Array, "..."]
    """All that the value knows of the one before it."""


class MixingKernel(eqx.Module):
    """A stationary chain on the values of `law`."""

    law: eqx.AbstractVar[MixingLaw]
    correlation: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def draw_link(self, key: PRNGKeyArray, uniforms: Array, previous: Array) -> Array:
        """A link from each previous value. There is one of `uniforms` for each."""

    @abc.abstractmethod
    def log_link(self, now: MixingState, previous: Array) -> Array:
        """The log density of the link: the only factor of a move that depends on `previous`."""

    @abc.abstractmethod
    def given(self, link: Array) -> MixingLaw:
        """The law of a value that is not held."""

    def holds(self, link: Array) -> Bool[Array, "..."]:
        """Whether the link passes the old value on unchanged."""
        return jnp.zeros(link.shape, bool)

    def released(self, link: Array) -> Array:
        """The link of a value that is drawn afresh, whether or not `link` holds."""
        return link

    def log_release(self) -> Array:
        """The log probability that a link does not hold."""
        return jnp.zeros_like(self.correlation)

    def step(self, key: PRNGKeyArray, link: Array, previous: Array) -> MixingState:
        """The next values, given their links."""
        fresh = self.given(link).draw(key, previous.shape)
        return MixingState(value=jnp.where(self.holds(link), previous, fresh), link=link)


class Sticky(MixingKernel):
    """With probability r the value stays, and otherwise it is drawn afresh. The link says which.

    This suits every law, and gives every function of the value the same correlation.
    """

    law: MixingLaw
    correlation: Array

    def draw_link(self, key: PRNGKeyArray, uniforms: Array, previous: Array) -> Array:
        return (uniforms < self.correlation).astype(previous.dtype)

    def log_link(self, now: MixingState, previous: Array) -> Array:
        held = jnp.where(now.value == previous, log_probabilities(self.correlation), -jnp.inf)
        return jnp.where(self.holds(now.link), held, self.log_release())

    def given(self, link: Array) -> MixingLaw:
        return self.law

    def holds(self, link: Array) -> Bool[Array, "..."]:
        return link > 0

    def released(self, link: Array) -> Array:
        return jnp.zeros_like(link)

    def log_release(self) -> Array:
        return jnp.log1p(-self.correlation)


class InverseGammaAutoregression(MixingKernel):
    """`next = (rate + U now) / V`, with U ~ Gamma(c) and V ~ Gamma(shape + c) (Saha, equation 44).

    Here `c = (shape - 1) r / (1 - r)`, so the shape must exceed 1. The link is `log(U now)`.
    """

    law: InverseGamma
    correlation: Array

    def draw_link(self, key: PRNGKeyArray, uniforms: Array, previous: Array) -> Array:
        return previous + self._factor().draw(key, previous.shape)

    def log_link(self, now: MixingState, previous: Array) -> Array:
        return jnp.where(self.correlation > 0, self._factor().log_density(now.link - previous), 0)

    def given(self, link: Array) -> MixingLaw:
        linked = self.correlation > 0
        shape = self.law.shape + jnp.where(linked, self._factor().shape, 0)
        product, _ = self.law.effect(link)
        carried = jnp.where(linked, product, 0)
        return InverseGamma(shape=shape, rate=self.law.rate + carried)

    def _factor(self) -> Gamma:
        """The law of U, or a stand-in where r = 0."""
        strength = (self.law.shape - 1) * self.correlation / (1 - self.correlation)
        return Gamma(
            shape=jnp.where(self.correlation > 0, strength, 1), rate=jnp.ones_like(strength)
        )


class GammaAutoregression(MixingKernel):
    """`next ~ Gamma(shape + N, rate + c)`, with the link N ~ Poisson(c now).

    Here `c = rate r / (1 - r)`.
    """

    law: Gamma
    correlation: Array

    def draw_link(self, key: PRNGKeyArray, uniforms: Array, previous: Array) -> Array:
        # JAX's Poisson sampler takes only its own kind of key.
        key = jax.random.wrap_key_data(jax.random.bits(key, (2,), "uint32"), impl="threefry2x32")
        counts = jax.random.poisson(key, lax.stop_gradient(self._mean(previous)))
        return counts.astype(previous.dtype)

    def log_link(self, now: MixingState, previous: Array) -> Array:
        mean = self._mean(previous)
        return now.link * jnp.log(jnp.where(now.link > 0, mean, 1)) - mean - gammaln(now.link + 1)

    def given(self, link: Array) -> MixingLaw:
        return Gamma(shape=self.law.shape + link, rate=self.law.rate / (1 - self.correlation))

    def _mean(self, previous: Array) -> Array:
        odds = self.correlation / (1 - self.correlation)
        variance, _ = self.law.effect(previous)
        return odds * self.law.rate * variance


def stationary_kernel(law: MixingLaw, correlation: Array, name: KernelName) -> MixingKernel:
    """The named kernel for `law`."""
    if name == "sticky":
        return Sticky(law=law, correlation=correlation)
    if isinstance(law, Gamma):
        return GammaAutoregression(law=law, correlation=correlation)
    assert isinstance(law, InverseGamma)
    return InverseGammaAutoregression(law=law, correlation=correlation)


def draw_chain(
    key: PRNGKeyArray, kernel: MixingKernel, steps: int, count: int, after: Array | None = None
) -> Array:
    """`count` independent chains of shape (steps, count): stationary, or `after` these values."""

    def advance(previous: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        hold_key, link_key, value_key = jax.random.split(key, 3)
        uniforms = jax.random.uniform(hold_key, (count,), previous.dtype)
        link = kernel.draw_link(link_key, uniforms, previous)
        value = kernel.step(value_key, link, previous).value
        return value, value

    keys = jax.random.split(key, steps + 1)
    start = kernel.law.draw(keys[0], (count,)) if after is None else after
    _, values = loops.scan(advance, start, keys[1:])
    return values
