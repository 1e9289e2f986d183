"""The extended and unscented RTS smoothers (Sarkka 2008)."""

from typing import Any, cast

from jaxtyping import Array, PRNGKeyArray

from ssjax.filters.linearized import LinearizingFilter
from ssjax.inference.backward import first_index, scan_backward
from ssjax.inference.scan import Pass, run
from ssjax.inference.series import Series
from ssjax.inference.smoothing import smoothed_beliefs
from ssjax.math.belief import Belief
from ssjax.math.loops import take
from ssjax.math.smoothing import rts_step
from ssjax.models.nonlinear import Nonlinear


@smoothed_beliefs.register
def _(
    method: LinearizingFilter, model: Any, series: Series, key: PRNGKeyArray | None, state: Any
) -> tuple[Belief, Pass]:
    if not isinstance(model, Nonlinear):
        return smoothed_beliefs(method.correction, model, series, key, state)
    done = run(model, method, series, state=state, record=lambda state, _: state.belief)

    def step(later: Belief, t: Array, mapping: Any) -> tuple[Belief, Belief]:
        filtered = take(done.records, t)
        belief = rts_step(filtered, method.linearize(mapping, filtered), later)
        return belief, belief

    last, stepped = done.state.belief, cast(Any, model)
    return scan_backward(stepped, series, first_index(state), step, last, last), done
