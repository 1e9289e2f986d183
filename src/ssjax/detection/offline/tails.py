"""The tail of a series' ordinary residuals, fitted so that its anomalies do not stretch it."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ssjax.detection.model.interventions import Vector

_EDGES = np.append(0, np.geomspace(0.8, 300, 48))
_HEAVINESS = np.array([1e-3, 0.04, 0.08, 0.12, 0.16, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5])
_WIDTHS = np.geomspace(0.35, 2.5, 41)
_ANOMALY_SHARES = np.array([1e-5, 3e-4, 1e-3, 3e-3, 0.01, 0.03])
# The log-likelihood that a heavy tail must gain over a Gaussian one.
_PRICE = 2.5
_FEW = 6


class Tail(NamedTuple):
    """Student's t, by the reciprocal of its degrees of freedom and its scale."""

    heaviness: float
    width: float

    @staticmethod
    def of(statistics: Vector) -> "Tail":
        """The t in the best mixture of a t and of rare, far anomalies (Efron 2004)."""
        sizes = np.abs(statistics)
        if np.sum(sizes > 3) > _FEW and np.quantile(sizes, 0.8) < 0.5:
            # A series that stands still between frequent spikes has no noise but the spikes.
            return Tail(float(_HEAVINESS[1]), float(np.median(sizes[sizes > 3])))
        counts = np.histogram(np.minimum(sizes, _EDGES[-1]), _EDGES)[0]
        fits = _log_chances() @ counts
        fits[1:] -= _PRICE
        heaviness, width, _ = np.unravel_index(np.argmax(fits), fits.shape)
        # Lopsided noise, such as counts, has a long tail that a symmetric fit takes for anomalies.
        body = statistics[sizes < 4.5]
        skew = abs(np.mean(body**3)) - 2 * np.sqrt(15 / body.size) if body.size else 0
        weight = max(_HEAVINESS[heaviness], min(0.12 * skew, _HEAVINESS[-1]))
        return Tail(float(weight), float(_WIDTHS[width]) if heaviness else 1.0)

    def evidence(self, statistic: Any, concentration: Any = 1.0) -> Any:
        """The counterpart of `z^2 / 2` under this tail.

        A statistic that averages many rows is nearly Gaussian. `concentration` is one over the
        number of rows that it rests on.
        """
        heaviness = np.maximum(self.heaviness * concentration, _HEAVINESS[0])
        squares = (statistic / self.width ** np.sqrt(concentration)) ** 2
        return np.log1p(heaviness * squares) / heaviness / 2


@functools.cache
def _log_chances() -> np.ndarray:
    """The log probability of each bin, for every heaviness, width and share of anomalies."""
    inner = np.linspace(_EDGES[:-1], _EDGES[1:], 9)[1::2]
    heaviness, squares = _HEAVINESS[:, None, None, None], (inner / _WIDTHS[:, None, None]) ** 2
    density = np.exp(-np.log1p(heaviness * squares) * (1 / heaviness + 1) / 2)
    ordinary = density.mean(2) * np.diff(_EDGES)
    ordinary /= ordinary.sum(-1, keepdims=True)
    far = (_EDGES[:-1] > 3.5) / _EDGES[1:] ** 0.5
    shares = _ANOMALY_SHARES[:, None]
    return np.log((1 - shares) * ordinary[:, :, None] + shares * far / far.sum() + 1e-300)
