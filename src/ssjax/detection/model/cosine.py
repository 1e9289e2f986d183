"""Whitening evenly spaced rows, in the cosine basis.

The cosine transform diagonalises the covariance of a random walk plus noise exactly, and that of
any stationary process nearly. A likelihood, a smoother and the test of every possible
intervention then cost one FFT each, and nothing has to be compiled.
"""

import numpy as np
import scipy.fft

from ssjax.detection.arrays import Vector
from ssjax.detection.model.interventions import ByKindAndRow
from ssjax.detection.model.parameters import StructuralParameters, difference_gain


def cosine_frequencies(length: int) -> Vector:
    """The frequency of each cosine coefficient, in radians a row."""
    return np.pi * np.arange(1, length) / length


def cosine_transform(values: Vector) -> Vector:
    """The orthonormal DCT-II, leaving out the constant: the level is diffuse."""
    return np.asarray(scipy.fft.dct(values, norm="ortho"))[1:]


def inverse_cosine_transform(coefficients: Vector) -> Vector:
    """The series of mean zero that has these coefficients."""
    return np.asarray(scipy.fft.idct(np.append(0, coefficients), norm="ortho"))


class CosineWhitening:
    """The `Whitening` of a structural model at even spacing."""

    def __init__(self, structure: StructuralParameters, length: int) -> None:
        frequencies = cosine_frequencies(length)
        spectrum = structure.spectrum(frequencies)
        self._coefficient_sd = np.sqrt(spectrum)
        self._stationary_spectrum = structure.stationary_part.spectrum(frequencies)
        self.moves = np.ones(length)
        self.information = _initial_information(spectrum)

    def whiten(self, values: Vector) -> Vector:
        return cosine_transform(values) / self._coefficient_sd

    def transposed(self, whitened: Vector) -> Vector:
        return inverse_cosine_transform(whitened / self._coefficient_sd)

    def by_row(self, whitened: Vector) -> Vector:
        return inverse_cosine_transform(whitened)

    def stationary_part(self, whitened: Vector) -> Vector:
        return inverse_cosine_transform(whitened / self._coefficient_sd * self._stationary_spectrum)


def _initial_information(spectrum: Vector) -> ByKindAndRow:
    """The squared length of every whitened regressor, `sum(coefficients^2 / spectrum)`.

    With g the `difference_gain`, the coefficient at frequency w of a regressor at row t is, up
    to its sign and a factor `sqrt(2 / n)`:

        spike   cos(w (t + 1/2))
        step    sin(w t) / sqrt(g)
        ramp    (cos(w (t - 1/2)) - cos(w (n - 1/2))) / g

    Each square is a sum of cosines of whole multiples of w, so one FFT serves all the rows.
    """
    n = spectrum.size + 1
    gain = difference_gain(cosine_frequencies(n))

    def cosine_sums(weights: Vector) -> Vector:
        """Entry m is `sum(weights * cos(m w)) / n`."""
        return np.fft.fft(np.append(0, weights), 2 * n).real / n

    rows = np.arange(n)
    sums = cosine_sums(1 / spectrum)
    spikes = sums[0] + sums[2 * rows + 1]

    sums = cosine_sums(1 / (spectrum * gain))
    steps = sums[0] - sums[2 * rows]

    sums = cosine_sums(1 / (spectrum * gain**2))
    squares = 2 * sums[0] + sums[2 * rows - 1] + sums[2 * n - 1]
    cross_terms = sums[n + rows - 1] + sums[n - rows]
    return np.stack([spikes, steps, squares - 2 * cross_terms])
