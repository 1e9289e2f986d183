"""The smoother that follows the square-root filter."""

from typing import Any

import jax
from jaxtyping import Array, PRNGKeyArray

from ssjax.filters.square_root import SquareRootKalman
from ssjax.inference.backward import first_index, scan_backward
from ssjax.inference.scan import Pass, run
from ssjax.inference.series import Series
from ssjax.inference.smoothing import smoothed_beliefs
from ssjax.math import smoothing, square_root
from ssjax.math.belief import Belief, Transition
from ssjax.math.loops import take
from ssjax.math.square_root import RootBelief


@smoothed_beliefs.register
def _(
    method: SquareRootKalman, model: Any, series: Series, key: PRNGKeyArray | None, state: Any
) -> tuple[Belief, Pass]:
    done = run(model, method, series, state=state, record=lambda state, _: state.belief)

    def step(later: RootBelief, t: Array, transition: Transition) -> tuple[RootBelief, Belief]:
        filtered = take(done.records, t)
        belief, _ = square_root.after_start(
            lambda: (square_root.smoother_step(filtered, transition, later), None),
            lambda plain: (smoothing.rts_step(plain, transition, later.plain), None),
            filtered,
        )
        return belief, belief.plain

    last = take(done.records, -1)
    if last.start is not None:
        settled = RootBelief.of(last.plain.settled())
        last = jax.lax.cond(last.plain.starting, lambda: settled, lambda: last)
    return scan_backward(model, series, first_index(state), step, last, last.plain), done
