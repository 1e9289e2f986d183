"""Limited-memory BFGS (Nocedal 1980), the default for a loss that is computed exactly.

`optax.lbfgs` runs its line search inside the traced program, where it holds further copies of the
filter. This one also runs on the host, so an eager fit compiles the filter once and nothing else.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ssjax.backend.control_flow import ControlFlow
from ssjax.learning.coordinates import Params

# How many past steps make up the curvature. Few models have more parameters than this.
_MEMORY = 30
# The weak Wolfe conditions: a step must gain this share of what its slope promised, and reduce the
# slope to that share. Unlike the strong ones, they can be met at a corner (Lewis and Overton 2013).
_SUFFICIENT_DECREASE = 1e-4
_SUFFICIENT_CURVATURE = 0.9
# A loss within this many roundings of the last one is judged by its slope (Hager and Zhang 2005).
_LOSS_ROUNDINGS = 100
_MAX_TRIALS = 20
# No first trial moves a parameter further than this, which is a factor of 20 in a scale.
_LONGEST_FIRST_TRIAL = 3.0
_EXPANSION = 4.0
# An interpolated trial lies between these shares of the bracket.
_NEAREST_SHARE = 0.1
_FARTHEST_SHARE = 0.6


class Point(NamedTuple):
    """A place, with the loss and its gradient there."""

    params: Params
    loss: Float[Array, ""]
    grad: Float[Array, " size"]


class Curvature(NamedTuple):
    """The latest steps, oldest first, and how each changed the gradient. Unused rows are zero."""

    steps: Float[Array, "memory size"]
    changes: Float[Array, "memory size"]

    @staticmethod
    def unknown(flow: ControlFlow, params: Params) -> "Curvature":
        """Before any step."""
        zeros = flow.xp.zeros((_MEMORY, params.size), params.dtype)
        return Curvature(steps=zeros, changes=zeros)

    def after(self, flow: ControlFlow, start: Point, end: Point) -> "Curvature":
        """With one more step, unless it showed no positive curvature."""
        step = end.params - start.params
        change = end.grad - start.grad
        added = Curvature(
            steps=flow.xp.concatenate([self.steps[1:], step[None]]),
            changes=flow.xp.concatenate([self.changes[1:], change[None]]),
        )
        return flow.select((step * change).sum() > 0, added, self)

    def descent_direction(self, flow: ControlFlow, grad: Array) -> Float[Array, " size"]:
        """Minus the inverse Hessian times `grad`, by the two-loop recursion."""
        xp = flow.xp
        products = (self.steps * self.changes).sum(axis=1)
        weights = xp.where(products > 0, 1 / xp.where(products > 0, products, 1), 0)
        oldest = (products <= 0).sum(dtype=xp.int32)
        rows = xp.arange(_MEMORY)

        def back(progress: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            row, vector, shares = progress
            share = weights[row] * (self.steps[row] * vector).sum()
            return row - 1, vector - share * self.changes[row], xp.where(rows == row, share, shares)

        def forth(progress: tuple[Array, Array]) -> tuple[Array, Array]:
            row, vector = progress
            share = weights[row] * (self.changes[row] * vector).sum()
            return row + 1, vector + (shares[row] - share) * self.steps[row]

        newest = xp.int32(_MEMORY - 1)
        _, vector, shares = flow.while_loop(
            lambda progress: progress[0] >= oldest, back, (newest, grad, xp.zeros_like(weights))
        )
        # The latest step sets the scale of the initial Hessian. With none, the step has length 1.
        known = products[-1] > 0
        scale = xp.where(
            known, products[-1] / (self.changes[-1] ** 2).sum(), 1 / xp.abs(grad).max()
        )
        _, vector = flow.while_loop(
            lambda progress: progress[0] < _MEMORY, forth, (oldest, scale * vector)
        )
        return -vector


class _Bracket(NamedTuple):
    """Step lengths: `short` lowers the loss enough but is still steep, and `long` does not."""

    best: Point
    """The point at `short`."""
    short: Float[Array, ""]
    long: Float[Array, ""]
    loss_at_long: Float[Array, ""]
    trial: Float[Array, ""]
    trials: Int[Array, ""]
    done: Bool[Array, ""]


def line_search(
    flow: ControlFlow,
    evaluate: Callable[[Params], Point],
    start: Point,
    direction: Float[Array, " size"],
) -> Point:
    """A point along `direction` that meets the Wolfe conditions, or else the best one seen.

    If the loss at `start` is infinite, which stands for unknown, this evaluates `start` itself.
    """
    xp = flow.xp
    dtype = start.params.dtype
    unknown = ~xp.isfinite(start.loss)
    direction = xp.where(unknown, 0, direction)
    first_slope = (start.grad * direction).sum()
    rounding = _LOSS_ROUNDINGS * float(xp.finfo(dtype).eps) * xp.maximum(xp.abs(start.loss), 1)

    def try_next(bracket: _Bracket) -> _Bracket:
        point = evaluate(start.params + bracket.trial * direction)
        slope = (point.grad * direction).sum()
        gains = point.loss <= start.loss + _SUFFICIENT_DECREASE * bracket.trial * first_slope
        level = (point.loss <= start.loss + rounding) & (xp.abs(slope) < -first_slope)
        lower = (gains | level) & xp.isfinite(point.loss) & xp.isfinite(point.grad).all()
        flatter = slope >= _SUFFICIENT_CURVATURE * first_slope
        bracket = flow.select(
            lower,
            bracket._replace(best=point, short=bracket.trial),
            bracket._replace(long=bracket.trial, loss_at_long=point.loss),
        )
        return bracket._replace(
            trial=_next_trial(flow, bracket, direction),
            trials=bracket.trials + 1,
            done=(lower & flatter) | unknown,
        )

    infinity = xp.asarray(xp.inf, dtype)
    bracket = _Bracket(
        best=start,
        short=xp.zeros((), dtype),
        long=infinity,
        loss_at_long=infinity,
        trial=xp.minimum(1, _LONGEST_FIRST_TRIAL / xp.abs(direction).max()),
        trials=xp.int32(0),
        done=~unknown & ~(first_slope < 0),
    )
    bracket = flow.while_loop(
        lambda bracket: ~bracket.done & (bracket.trials < _MAX_TRIALS), try_next, bracket
    )
    return bracket.best


def _next_trial(flow: ControlFlow, bracket: _Bracket, direction: Array) -> Float[Array, ""]:
    """Further on, or else the minimum of the parabola through the bracket's ends."""
    xp = flow.xp
    width = bracket.long - bracket.short
    promised = -(bracket.best.grad * direction).sum() * width
    share = promised / (2 * (bracket.loss_at_long - bracket.best.loss + promised))
    share = xp.clip(xp.where(share > 0, share, 0), _NEAREST_SHARE, _FARTHEST_SHARE)
    return xp.where(xp.isfinite(width), bracket.short + share * width, _EXPANSION * bracket.short)
