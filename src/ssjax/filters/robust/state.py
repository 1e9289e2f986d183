"""What the robust one-pass filters carry from row to row."""

from typing import NamedTuple

from ssjax.core.clock import Clock
from ssjax.filters.kalman.factored import FactorState
from ssjax.filters.kalman.step import GaussianState
from ssjax.filters.robust.recovery import RejectedRun
from ssjax.filters.start.augmented import RobustStart
from ssjax.math.gaussian.belief import Belief


class RobustState(NamedTuple):
    """One Gaussian, the rows just rejected, and the first rows while they are open to revision."""

    belief: Belief
    clock: Clock
    run: RejectedRun
    start: RobustStart | None
    """None if the model has no diffuse state."""

    @property
    def kalman_state(self) -> GaussianState:
        """The part from which a Kalman filter can go on."""
        return GaussianState(belief=self.belief, clock=self.clock)


class GatedFactorState(NamedTuple):
    """The state of `Gate` on a factor model."""

    kalman_state: FactorState
    run: RejectedRun

    @property
    def belief(self) -> Belief:
        """The state's distribution, in dense form."""
        return self.kalman_state.belief

    @property
    def clock(self) -> Clock:
        """The row and the time that the state has reached."""
        return self.kalman_state.clock
