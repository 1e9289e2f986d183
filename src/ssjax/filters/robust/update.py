"""The argument and the result of `RobustFilter.revise`."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from ssjax.math import gaussian
from ssjax.math.gaussian.belief import Belief, DiffuseFactors, Emission, Innovation
from ssjax.math.linalg import Support, matmul, matvec, outer, safe_reciprocal, safe_sqrt, symmetrize


class UpdateTerms(NamedTuple):
    """Every term of one Kalman update, with a diffuse start in its factored form. Not public."""

    predicted: Belief
    emission: Emission
    y: Float[Array, " p"]
    kalman: Belief
    innovation: Innovation

    @staticmethod
    def of(
        predicted: Belief,
        emission: Emission,
        y: Float[Array, " p"],
        observed_states: Support = None,
    ) -> "UpdateTerms":
        """Take the Kalman update of `predicted` on the row `y`."""
        kalman, innovation = gaussian.update(predicted, emission, y, observed_states)
        return UpdateTerms(
            predicted=predicted, emission=emission, y=y, kalman=kalman, innovation=innovation
        )

    @property
    def observed(self) -> Bool[Array, " p"]:
        """Which cells are not missing."""
        return ~jnp.isnan(self.y)

    @property
    def correction(self) -> Float[Array, " n"]:
        """The Kalman filter's change to the mean, `K e`."""
        return matvec(self.innovation.gains.T, self.innovation.residuals)

    @property
    def standardized_gains(self) -> Float[Array, "p n"]:
        """Row i is the change in the mean for one standard deviation of residual i."""
        deviations = safe_sqrt(safe_reciprocal(self.innovation.precisions))
        return deviations[:, None] * self.innovation.gains

    def error(self, mean: Float[Array, " n"]) -> Float[Array, " p"]:
        """`y` less its expected value if the state is `mean`; zero in missing cells."""
        fitted = matvec(self.emission.matrix, mean) + self.emission.offset
        return jnp.where(self.observed, self.y - fitted, 0)


class Revision(NamedTuple):
    """What a robust filter makes of an update. Build it with `Update.revised`."""

    belief: Belief
    weight: Float[Array, "..."]
    innovation: Innovation
    """The source of the step's residuals and log density."""


class Update(eqx.Module):
    """The Kalman update on one row, as `RobustFilter.revise` receives it.

    Its properties and `revised` are public, and show nothing of a diffuse start. The field
    `internal` serves the built-in filters, and may change in any release.
    """

    internal: UpdateTerms

    @property
    def predicted(self) -> Belief:
        """The state's mean and covariance, given the rows before this one."""
        return _finite_part(self.internal.predicted)

    @property
    def kalman(self) -> Belief:
        """The same after the Kalman update on this row."""
        return _finite_part(self.internal.kalman)

    @property
    def residual(self) -> Float[Array, " p"]:
        """Each cell's standardised residual given the cells before it, as in `info.residual`.

        They are independent N(0, 1) on clean data, and zero where a cell is not scored.
        """
        return self.internal.innovation.standardized

    @property
    def squared_distance(self) -> Float[Array, ""]:
        """The squared Mahalanobis distance `e' S^-1 e`: the sum of the squares of `residual`."""
        distance = self.internal.innovation.distance
        # The same value, but a rule's infinite slope at zero (a square root on a missing row) is
        # kept out of the gradient.
        return jnp.where(distance == 0, 0, distance)

    @property
    def degrees_of_freedom(self) -> Float[Array, ""]:
        """The number of cells scored. On clean data `squared_distance` is chi-square with it."""
        return self.internal.innovation.scored

    def revised(
        self, weight: ArrayLike, *, mean: ArrayLike | None = None, belief: Belief | None = None
    ) -> Revision:
        """The result for `revise` to return.

        Given a weight w alone, the mean moves by `w K e` and the covariance shrinks by `w K S K'`:
        1 is the Kalman update, and 0 treats the row as missing. Given `mean` or `belief` as well,
        the weight is only reported.

        Args:
            weight: A number, which is clipped to [0, 1], or a boolean. It is reported as
                `info.weight`. Beside `mean` or `belief`, it may be one number for each cell.
            mean: The filtered mean, to go with the Kalman update's covariance.
            belief: The filtered mean and covariance, as `ssjax.Belief(mean, cov)`.
        """
        if mean is not None and belief is not None:
            raise ValueError("`update.revised` takes `mean` or `belief`, not both.")
        terms = self.internal
        weight_shapes = [()] if mean is None and belief is None else [(), terms.y.shape]
        weight = self._checked("weight", weight, weight_shapes)
        # Not `jnp.clip`, which halves the gradient of a weight of exactly 0 or 1.
        weight = jnp.where(weight < 0, 0, weight)
        weight = jnp.where(weight > 1, 1, weight)

        if belief is not None:
            filtered = self._with_diffuse_part(belief)
        elif mean is not None:
            mean = self._checked("mean", mean, [terms.kalman.mean.shape])
            filtered = terms.kalman._replace(mean=mean)
        else:
            filtered = weighted_average(weight, terms.kalman, terms.predicted)
        return Revision(belief=filtered, weight=weight, innovation=terms.innovation)

    def _with_diffuse_part(self, belief: object) -> Belief:
        """A user's belief, checked, with the part that `_finite_part` left out."""
        if not isinstance(belief, Belief) or belief.start is not None:
            raise TypeError(
                "`update.revised` needs `belief` to be an `ssjax.Belief(mean, cov)` with no "
                f"diffuse part, but got {belief!r}."
            )
        kalman = self.internal.kalman
        mean = self._checked("belief.mean", belief.mean, [kalman.mean.shape])
        cov = self._checked("belief.cov", belief.cov, [kalman.cov.shape])
        # The diffuse directions change only on rows whose revision is discarded.
        start = None if kalman.start is None else DiffuseFactors.of(kalman.start.diffuse)
        return Belief(mean=mean, cov=symmetrize(cov), start=start)

    def _checked(self, name: str, value: ArrayLike, shapes: list[tuple[int, ...]]) -> Array:
        """An argument of `revised`, in the filter's precision, if it has one of these shapes."""
        if value is None or isinstance(value, Belief):
            raise TypeError(
                f"`update.revised` needs `{name}` to be a number or an array, but got "
                f"{type(value).__name__}."
            )
        array = jnp.asarray(value, self.internal.y.dtype)
        if array.shape not in shapes:
            allowed = " or ".join(str(shape) for shape in shapes)
            raise ValueError(
                f"`update.revised` needs `{name}` to have shape {allowed}, but got {array.shape}."
            )
        return array


def _finite_part(belief: Belief) -> Belief:
    """`belief` as a plain mean and covariance, without the infinite variance of a diffuse start."""
    return Belief(mean=belief.mean, cov=belief.finite_cov)


def weighted_average(weight: Float[Array, ""], first: Belief, second: Belief) -> Belief:
    """The weighted average of two means and of two covariances, with `weight` on the first."""

    def average(a: Array, b: Array) -> Array:
        return weight * a + (1 - weight) * b

    mean = average(first.mean, second.mean)
    cov = average(first.cov, second.cov)
    if first.start is None or second.start is None:
        return Belief(mean=mean, cov=cov)
    # For weak factors A and B with the average M, w AA' + (1 - w) BB' is
    # MM' + w (1 - w) (A - B)(A - B)'. M stays a factor, and the second term joins `cov`.
    difference = first.start.weak - second.start.weak
    cov = cov + weight * (1 - weight) * matmul(difference, difference.T)
    start = first.start._replace(weak=average(first.start.weak, second.start.weak))
    return Belief(mean=mean, cov=cov, start=start)


def widened(belief: Belief, spread: Float[Array, " n"]) -> Belief:
    """`belief` with `spread spread'` added to its covariance."""
    return belief._replace(cov=belief.cov + outer(spread, spread))
