"""A Kalman filter that skips unlikely observations."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.backend.trees import select
from ssjax.core.results import Step
from ssjax.filters.kalman import factored
from ssjax.filters.robust.base import Revision, RobustFilter, RobustInfo, Update
from ssjax.math.gaussian.belief import Innovation
from ssjax.math.gaussian.factors import RowScore, cell_residuals
from ssjax.math.sampling.chi_square import tail_test
from ssjax.models.base import LinearModel, TimeDelta
from ssjax.models.constraints import CHANCE, LOWER_BOUND
from ssjax.models.gp.factor_model import FactorModel
from ssjax.models.parameters import ParameterLike, checked, parameter


class Gate(RobustFilter):
    """Treat a row as missing if the forecast finds it too unlikely (Bock et al., algorithm 1).

    Every other row takes the exact Kalman update, so little is lost on clean data. After a real
    shift the gate stays shut until the forecast has grown wide enough. It costs a Kalman step.

    Args:
        tail_probability: Skip a row if a clean one would lie as far out, by Mahalanobis distance,
            with less than this probability. It means the same in any units and for any number
            of channels. The default is 1e-4, and 0 skips nothing.
        log_density: Instead, skip a row whose log density is below this, as the paper does with
            log(1e-12). A good value depends on the units and on the number of channels.
    """

    tail_probability: Float[Array, ""] | None = parameter(CHANCE, learned=False)
    log_density: Float[Array, ""] | None = parameter(LOWER_BOUND, learned=False)

    def __init__(
        self,
        *,
        tail_probability: ParameterLike | None = None,
        log_density: ParameterLike | None = None,
    ) -> None:
        self.tail_probability = self.log_density = None
        if log_density is None:
            chance = 1e-4 if tail_probability is None else tail_probability
            self.tail_probability = checked(self, "tail_probability", chance, ndim=0)
        elif tail_probability is None:
            self.log_density = checked(self, "log_density", log_density, ndim=0)
        else:
            raise ValueError("A Gate takes `tail_probability` or `log_density`, not both.")

    def _skips(self, channels: int) -> Callable[[Innovation | RowScore], Bool[Array, ""]]:
        if (least := self.log_density) is not None:
            return lambda found: (found.log_density < least) & (found.scored > 0)
        assert self.tail_probability is not None
        is_rare = tail_test(self.tail_probability, channels)
        return lambda found: is_rare(found.distance, found.scored)

    def _rule(self, channels: int) -> Callable[[Update], Revision]:
        skips = self._skips(channels)

        def revise(update: Update) -> Revision:
            skip = skips(update.innovation)
            belief = select(skip, update.predicted, update.kalman)
            return Revision(belief, (~skip).astype(update.y.dtype), update.innovation)

        return revise

    def _revise(self, update: Update) -> Revision:
        return self._rule(update.y.size)(update)

    def initial_state(self, model: LinearModel, key: PRNGKeyArray | None) -> Any:
        if isinstance(model, FactorModel):
            return factored.FactorState.start(model)
        return super().initial_state(model, key)

    def advance(
        self, model: Any, state: Any, y: Float[Array, " p"], dt: TimeDelta
    ) -> tuple[Any, Step]:
        if not isinstance(state, factored.FactorState):
            return super().advance(model, state, y, dt)
        ahead = factored.forecast(model, state, dt)
        state, update = factored.advance(model, state, y, dt, self._skips(y.size))
        weight = (~update.skipped).astype(y.dtype)
        info = RobustInfo(weight, *cell_residuals(ahead, model.mixing(), y))
        return state, factored.report(model, state, ahead, update, info)
