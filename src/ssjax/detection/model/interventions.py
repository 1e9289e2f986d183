"""Regression on outliers, steps and ramps, under a structural model's correlated noise.

Once the noise is whitened, the test of every possible intervention (de Jong and Penzer 1998) costs
one pass over the rows.
"""

import enum
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Float

from ssjax.detection import tuning
from ssjax.detection.arrays import Vector

ByKindAndRow: TypeAlias = Float[np.ndarray, "kinds n"]
"""A number for every possible intervention, indexed by its `InterventionKind` and its row."""

# A regressor is a combination of those in the model if they leave less than this share of its
# length, or of the greatest information of its kind.
_COLLINEAR_LENGTH = 1e-6
_COLLINEAR_INFORMATION = 1e-7
COMPARED_DECIMALS = 6
"""Statistics are compared to this many decimals, so that rounding error breaks no tie."""


class InterventionKind(enum.IntEnum):
    """The regressor of each kind is the running sum of the one before: spike, step and ramp."""

    OUTLIER = 0
    LEVEL_SHIFT = 1
    SLOPE_CHANGE = 2


OUTLIER = InterventionKind.OUTLIER
LEVEL_SHIFT = InterventionKind.LEVEL_SHIFT
SLOPE_CHANGE = InterventionKind.SLOPE_CHANGE


class Intervention(NamedTuple):
    """An outlier, a level shift or a slope change at one row."""

    kind: InterventionKind
    row: int

    def regressor(self, moves: Vector) -> Vector:
        """What it adds if its size is one, given the `Sampling.moves` of the series."""
        rows_since = np.arange(moves.size) - self.row
        if self.kind == OUTLIER:
            return (rows_since == 0).astype(float)
        if self.kind == LEVEL_SHIFT:
            return (rows_since >= 0).astype(float)
        return np.cumsum(np.where(rows_since >= 0, moves, 0))


class GLSEstimates(NamedTuple):
    """For each intervention in a regression, its size, and its z statistic given the others."""

    sizes: Vector
    statistics: Vector


class Whitening(Protocol):
    """A linear map W from n rows to n - 1 numbers that are independent under a model.

    It leaves out the constant, since the level is diffuse.
    """

    moves: Vector
    """As in `Sampling`."""
    information: ByKindAndRow
    """The squared length of every whitened regressor."""

    def whiten(self, values: Vector) -> Vector:
        """`W values`."""
        ...

    def transposed(self, whitened: Vector) -> Vector:
        """`W' whitened`."""
        ...

    def by_row(self, whitened: Vector) -> Vector:
        """The same white noise, with one value for each row."""
        ...

    def stationary_part(self, whitened: Vector) -> Vector:
        """The posterior mean of the AR(1) term and the noise."""
        ...


class InterventionGLS:
    """Generalised least squares that knows what each further intervention would explain.

    After whitening, let r be the residual, and x a candidate's regressor with those in the model
    projected out. The candidate's score is `x'r`, its information is `x'x`, and its z statistic
    is `x'r / sqrt(x'x)`. All are kept up to date as interventions are added and removed.

    Args:
        values: The series, with no missing rows.
        whitening: That of the noise.
        trends: Regressors that are always in the model.
    """

    def __init__(self, values: Vector, whitening: Whitening, trends: list[Vector]) -> None:
        self.length = values.size
        self.interventions: list[Intervention] = []
        self.sd_scale = np.ones(self.length)
        """The noise's standard deviation at each row, relative to what the model says."""
        self.whitening = whitening
        self._whitened = whitening.whiten(values)
        # The whitened regressors are the columns of `basis.T @ factor`; `basis` is orthonormal.
        self._basis = np.zeros((0, self.length - 1))
        self._factor = np.zeros((0, 0))
        self.residual = self._whitened
        self._scores = self._products_with_regressors(self.residual)
        self.information = whitening.information
        self._least_information = _COLLINEAR_INFORMATION * self.information.max(1, keepdims=True)
        self._trend_count = 0
        for trend in trends:
            if self._include(trend):
                self._trend_count += 1

    @property
    def statistics(self) -> ByKindAndRow:
        """The z statistic of every candidate; zero where it would add nothing new."""
        identified = self.information > self._least_information
        # At the very ends, a step or a ramp cannot be told from a spike.
        identified[LEVEL_SHIFT, :2] = False
        identified[LEVEL_SHIFT, -1:] = False
        identified[SLOPE_CHANGE, :3] = False
        identified[SLOPE_CHANGE, -3:] = False
        score_sd = np.sqrt(np.where(identified, self.information, 1)) * self.sd_scale
        return np.where(identified, self._scores / score_sd, 0)

    def add(self, intervention: Intervention) -> None:
        """Take an intervention into the model, unless those already there account for it."""
        if self._include(intervention.regressor(self.whitening.moves)):
            self.interventions.append(intervention)

    def remove(self, intervention: Intervention) -> None:
        """Take an intervention out of the model."""
        column = self._trend_count + self.interventions.index(intervention)
        self.interventions.remove(intervention)
        # The direction that only this regressor spans is orthogonal to every other column.
        direction = np.linalg.solve(self._factor.T, np.eye(len(self._factor))[column])
        # The Householder reflection `I - v v'` makes it the last vector of the basis.
        reflector = direction / np.linalg.norm(direction)
        reflector[-1] += np.copysign(1, reflector[-1])
        reflector *= np.sqrt(2) / np.linalg.norm(reflector)
        basis = self._basis - np.outer(reflector, reflector @ self._basis)
        factor = self._factor - np.outer(reflector, reflector @ self._factor)
        self._basis = basis[:-1]
        self._factor = np.delete(factor[:-1], column, axis=1)
        self._project(basis[-1], sign=-1)

    def best(self, first: int = 0, stop: int | None = None) -> tuple[Intervention, float]:
        """The intervention in a range of rows that would gain most log-likelihood, and its gain."""
        first = max(first, 0)
        gains = np.round(self.statistics[:, first:stop] ** 2 / 2, COMPARED_DECIMALS)
        kind, row = np.unravel_index(np.argmax(gains), gains.shape)
        gain = float(gains[kind, row])
        if kind == LEVEL_SHIFT:
            # Rows of low variance make a shift surer, but must not move it from its best fit.
            unscaled = gains[LEVEL_SHIFT] * self.sd_scale[first:stop] ** 2
            nearby = np.abs(np.arange(unscaled.size) - row) <= tuning.LEVEL_SHIFT_REACH
            row = np.argmax(np.where(nearby, unscaled, -1))
        return Intervention(kind=InterventionKind(int(kind)), row=first + int(row)), gain

    def revise(self, intervention: Intervention, least_gain: float) -> None:
        """Replace an intervention by the best one near it, or by none if that gains too little."""
        removed = [intervention]
        if intervention.kind == LEVEL_SHIFT:
            # A shift that is a row off needs an outlier beside it, and neither can move alone.
            for row in (intervention.row, intervention.row - 1):
                outlier = Intervention(kind=OUTLIER, row=row)
                if outlier in self.interventions:
                    removed.append(outlier)
        for old in removed:
            self.remove(old)
        reach = self._reach(intervention.kind)
        for _ in removed:
            new, gain = self.best(intervention.row - reach, intervention.row + reach + 1)
            if gain >= least_gain:
                self.add(new)

    def search(self, least_gain: float, most: int) -> None:
        """Add interventions while they gain enough, revising the earlier ones in their light."""
        for _ in range(tuning.SEARCH_ROUNDS):
            while len(self.interventions) < most:
                count = len(self.interventions)
                candidate, gain = self.best()
                if gain >= least_gain:
                    self.add(candidate)
                if len(self.interventions) == count:
                    break
            for intervention in list(self.interventions):
                # An earlier revision may have removed it.
                if intervention in self.interventions:
                    self.revise(intervention, least_gain)

    def estimates(self) -> GLSEstimates:
        """The estimates for the interventions in the model, in their order."""
        inverse_factor = np.linalg.inv(self._factor)[self._trend_count :]
        sizes = inverse_factor @ (self._basis @ self._whitened)
        standard_errors = np.linalg.norm(inverse_factor, axis=1)
        return GLSEstimates(sizes=sizes, statistics=sizes / standard_errors)

    def effects(self) -> ByKindAndRow:
        """What the interventions of each kind add to the series."""
        effects = np.zeros((len(InterventionKind), self.length))
        for intervention, size in zip(self.interventions, self.estimates().sizes, strict=True):
            effects[intervention.kind] += size * intervention.regressor(self.whitening.moves)
        return effects

    def _reach(self, kind: InterventionKind) -> int:
        """How many rows an intervention may move when it is revised."""
        if kind == OUTLIER:
            return tuning.OUTLIER_REACH
        if kind == LEVEL_SHIFT:
            return tuning.LEVEL_SHIFT_REACH
        return int(tuning.SLOPE_CHANGE_REACH_SHARE * self.length)

    def _include(self, regressor: Vector) -> bool:
        """One step of Gram-Schmidt. False, and no change, if the regressor is collinear."""
        column = self.whitening.whiten(regressor)
        coordinates = self._basis @ column
        remainder = column - coordinates @ self._basis
        length = np.linalg.norm(remainder)
        if length <= _COLLINEAR_LENGTH * np.linalg.norm(column):
            return False
        direction = remainder / length
        self._basis = np.vstack([self._basis, direction])
        self._factor = np.block(
            [[self._factor, coordinates[:, None]], [np.zeros_like(coordinates), length]]
        )
        self._project(direction, sign=1)
        return True

    def _project(self, direction: Vector, sign: int) -> None:
        """Project a unit direction out of the residual and the candidates; -1 puts it back."""
        products = self._products_with_regressors(direction)
        size = sign * direction @ self._whitened
        self.residual = self.residual - size * direction
        self._scores = self._scores - size * products
        self.information = self.information - sign * products**2

    def _products_with_regressors(self, whitened: Vector) -> ByKindAndRow:
        """The inner product with every candidate. A step sums spikes, and a ramp sums steps."""
        spikes = self.whitening.transposed(whitened)
        steps = sums_to_end(spikes)
        return np.stack([spikes, steps, sums_to_end(self.whitening.moves * steps)])


def sums_to_end(terms: Vector) -> Vector:
    """Entry i is `sum(terms[i:])`."""
    return np.cumsum(terms[::-1])[::-1]
