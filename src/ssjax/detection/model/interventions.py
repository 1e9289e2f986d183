"""Regression on outliers, steps and ramps in the cosine basis, where the noise is uncorrelated.

The cosine transform diagonalises the covariance of a random walk plus noise exactly, and that of
any stationary process nearly. A likelihood, a smoother and the test of every possible
intervention (de Jong and Penzer 1998) then cost one FFT each, and nothing has to be compiled.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

Vector: TypeAlias = Float[np.ndarray, " n"]

OUTLIER, SHIFT, BEND = range(3)
# How many rows a shift may move when it is placed anew.
_SHIFT_REACH = 24


def frequencies(length: int) -> Vector:
    """The angle for each row of the cosines, leaving out the constant."""
    return np.pi * np.arange(1, length) / length


def transform(values: Vector) -> Vector:
    """The orthonormal cosine coefficients, leaving out the constant: the level is diffuse."""
    n = values.size
    mirrored = np.fft.rfft(np.concatenate([values, values[::-1]]))[1:n]
    return (mirrored * np.exp(-0.5j * frequencies(n))).real / np.sqrt(2 * n)


def restore(coefficients: Vector) -> Vector:
    """The series of mean zero that has these coefficients."""
    n = coefficients.size + 1
    mirrored = np.concatenate([[0], coefficients * np.exp(0.5j * frequencies(n)), [0]])
    return np.fft.irfft(mirrored)[:n] * np.sqrt(2 * n)


def signature(kind: int, row: int, length: int) -> Vector:
    """What an intervention of size one adds to a series: a spike, a step or a ramp."""
    since = np.arange(length, dtype=float) - row
    return (since == 0, since >= 0, np.maximum(since + 1, 0))[kind].astype(float)


class Intervention(NamedTuple):
    """An outlier, a shift or a bend at one row."""

    kind: int
    row: int


class Regression:
    """Generalised least squares that knows what each further intervention would explain.

    Args:
        values: The series, with no gaps.
        variances: The noise variance of each cosine coefficient.
        trends: Regressors that are always in the model.
    """

    def __init__(self, values: Vector, variances: Vector, trends: list[Vector]) -> None:
        self.length = values.size
        self._root = np.sqrt(variances)
        self._whitened = transform(values) / self._root
        # The whitened regressors are the columns of `basis.T @ factor`.
        self._basis = np.zeros((0, self.length - 1))
        self._factor = np.zeros((0, 0))
        self.found: list[Intervention] = []
        self.loudness = np.ones(self.length)
        """How much louder the noise is at each row than the variances say."""
        self.residual = self._whitened
        self.scores = self._products(self.residual)
        self.information = _information(variances)
        self._negligible = 1e-7 * self.information.max(axis=1, keepdims=True)
        self._trends = sum(self._include(trend) for trend in trends)

    @property
    def statistics(self) -> Float[np.ndarray, "3 n"]:
        """The z statistic of each kind at each row; zero where it would add nothing new."""
        free = self.information > self._negligible
        # At the very ends, a step or a ramp cannot be told from a spike.
        free[SHIFT, [0, 1, -1]] = free[BEND, :3] = free[BEND, -3:] = False
        errors = np.sqrt(np.where(free, self.information, 1)) * self.loudness
        return np.where(free, self.scores / errors, 0)

    def add(self, intervention: Intervention) -> None:
        """Take an intervention into the model, unless those already there account for it."""
        if self._include(signature(*intervention, self.length)):
            self.found.append(intervention)

    def remove(self, intervention: Intervention) -> None:
        """Take an intervention out of the model."""
        index = self._trends + self.found.index(intervention)
        self.found.remove(intervention)
        own = np.linalg.solve(self._factor.T, np.eye(len(self._factor))[index])
        # Reflect the basis so that its last vector is the direction that only this one spans.
        own /= np.linalg.norm(own)
        own[-1] += np.copysign(1, own[-1])
        own *= np.sqrt(2) / np.linalg.norm(own)
        basis, factor = (x - np.outer(own, own @ x) for x in (self._basis, self._factor))
        self._basis, self._factor = basis[:-1], np.delete(factor[:-1], index, axis=1)
        self._project(basis[-1], -1)

    def best(self, first: int = 0, stop: int | None = None) -> tuple[Intervention, float]:
        """The intervention in a range of rows that would gain most log-likelihood, and its gain."""
        first = max(first, 0)
        # Rounding must not decide between kinds that fit equally well.
        gains = np.round(self.statistics[:, first:stop] ** 2 / 2, 6)
        kind, row = np.unravel_index(np.argmax(gains), gains.shape)
        gain = float(gains[kind, row])
        if kind == SHIFT:
            # Quiet rows make a shift surer, but must not draw it away from where it fits best.
            fits = gains[SHIFT] * self.loudness[first:stop] ** 2
            row = np.argmax(np.where(abs(np.arange(fits.size) - row) <= _SHIFT_REACH, fits, -1))
        return Intervention(int(kind), first + int(row)), gain

    def revise(self, intervention: Intervention, least_gain: float) -> None:
        """Replace an intervention by the best one near it, or by none if that gains too little."""
        kind, row = intervention
        # A shift that is a row off leans on an outlier, and neither can move without the other.
        props = [Intervention(OUTLIER, row - back) for back in (0, 1) if kind == SHIFT]
        removed = [intervention, *(prop for prop in props if prop in self.found)]
        for one in removed:
            self.remove(one)
        reach = (2, _SHIFT_REACH, self.length // 4)[kind]
        for _ in removed:
            better, gain = self.best(row - reach, row + reach + 1)
            if gain >= least_gain:
                self.add(better)

    def search(self, least_gain: float, most: int) -> None:
        """Add interventions while they gain enough, revising the earlier ones in their light."""
        for _ in range(2):
            while len(self.found) < most:
                count, (best, gain) = len(self.found), self.best()
                if gain >= least_gain:
                    self.add(best)
                if len(self.found) == count:
                    break
            for intervention in list(self.found):
                if intervention in self.found:
                    self.revise(intervention, least_gain)

    def estimates(self) -> tuple[Vector, Vector]:
        """The size of each intervention in the model, and its z statistic given the others."""
        inverse = np.linalg.inv(self._factor)[self._trends :]
        sizes = inverse @ (self._basis @ self._whitened)
        return sizes, sizes / np.linalg.norm(inverse, axis=1)

    def effects(self) -> Float[np.ndarray, "3 n"]:
        """What the interventions of each kind add to the series."""
        effects = np.zeros((3, self.length))
        for found, size in zip(self.found, self.estimates()[0], strict=True):
            effects[found.kind] += size * signature(*found, self.length)
        return effects

    def smoothed(self, variances: Vector) -> Vector:
        """The posterior mean of the part of the noise that has these variances."""
        return restore(self.residual / self._root * variances)

    def _include(self, regressor: Vector) -> bool:
        column = transform(regressor) / self._root
        known = self._basis @ column
        fresh = column - known @ self._basis
        length = np.linalg.norm(fresh)
        if length <= 1e-6 * np.linalg.norm(column):
            return False
        self._basis = np.vstack([self._basis, fresh / length])
        self._factor = np.block([[self._factor, known[:, None]], [0 * known, length]])
        self._project(fresh / length, 1)
        return True

    def _project(self, direction: Vector, sign: int) -> None:
        """Take a unit direction out of the residual and of every signature, or put it back."""
        products, size = self._products(direction), sign * direction @ self._whitened
        self.residual = self.residual - size * direction
        self.scores = self.scores - size * products
        self.information = self.information - sign * products**2

    def _products(self, whitened: Vector) -> Float[np.ndarray, "3 n"]:
        """The inner product with every signature. A step sums spikes, and a ramp sums steps."""
        spikes = restore(whitened / self._root)
        steps = np.cumsum(spikes[::-1])[::-1]
        return np.stack([spikes, steps, np.cumsum(steps[::-1])[::-1]])


def _information(variances: Vector) -> Float[np.ndarray, "3 n"]:
    """The squared length of every whitened signature, from its coefficients in closed form."""
    n = variances.size + 1
    angles = frequencies(n)
    curvature = 2 - 2 * np.cos(angles)

    def cosine_sums(weights: Vector) -> Vector:
        """Entry m is the sum of `weights * cos(m * angles)`."""
        return np.fft.fft(np.append(0, weights), 2 * n).real / n

    rows = np.arange(n)
    spike, step = cosine_sums(1 / variances), cosine_sums(1 / (variances * curvature))
    # A ramp's coefficient is the difference of a cosine at its corner and at the last row.
    ramp, corner, last = cosine_sums(1 / (variances * curvature**2)), 2 * rows - 1, 2 * n - 1
    ramps = 2 * ramp[0] + ramp[corner] + ramp[last]
    ramps -= 2 * (ramp[(corner + last) // 2] + ramp[(last - corner) // 2])
    return np.stack([spike[0] + spike[2 * rows + 1], step[0] - step[2 * rows], ramps])
