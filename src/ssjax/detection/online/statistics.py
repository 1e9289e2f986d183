"""The statistics that are watched in each channel: moving averages of a few signals."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ssjax.detection.model.structure import Structure
from ssjax.math import linalg

BASELINE_ROWS = 500
"""The memory of the slow baseline that deviations are measured from."""

Channels = Float[Array, " p"]


class View(NamedTuple):
    """A moving average of one signal."""

    signal: str
    rows: int
    own_tail: bool = False
    """Whether its tail may be lighter than the error's, as when it is clipped or rescaled."""
    scored: bool = False
    """Whether it counts towards `score` as well as `alert`."""


_OWN = (
    View("residual", 1, own_tail=True),
    View("error", 1, scored=True),
    View("error", 4),
    View("clipped residual", 4, own_tail=True),
    View("clipped residual", 16, own_tail=True),
    View("clipped residual", 64, own_tail=True),
    View("deviation", 1, scored=True),
    View("deviation", 4),
    View("clipped deviation", 16, own_tail=True, scored=True),
    View("size", 4),
    View("log size", 32, own_tail=True, scored=True),
    View("stillness", 32, own_tail=True),
)
_JOINT = (
    View("joint error", 1, scored=True),
    View("joint deviation", 1, scored=True),
    View("distance", 1),
)
RESIDUAL, ERROR, DEVIATION = 0, 1, 6


def views_of(channels: int) -> tuple[View, ...]:
    """The views of a series with this many channels."""
    return _OWN + _JOINT * (channels > 1)


def column(channels: int, field: str) -> np.ndarray:
    """One field of every view, shaped to broadcast against (views, channels)."""
    return np.array([[getattr(view, field)] for view in views_of(channels)])


def model_widths(structures: list[Structure]) -> Float[np.ndarray, "views p"]:
    """Each view's standard deviation if its channel's model is true, or a lower bound on it."""
    edges = np.geomspace(1e-5, np.pi, 400)
    angles, shares = np.sqrt(edges[1:] * edges[:-1]), np.diff(edges) / np.pi

    def response(rows: int) -> np.ndarray:
        return 1 / (rows - (rows - 1) * np.exp(-1j * angles))

    spreads = np.array([structure.spread for structure in structures])
    spectra = np.array([structure.variances(angles) for structure in structures])
    spectra *= np.abs(1 - response(BASELINE_ROWS) * np.exp(-1j * angles)) ** 2
    # Sizes are skewed, so their figures allow for the longer of their two tails.
    white = {"error": spreads, "size": 0.85 * spreads, "log size": 0.85, "distance": 0.8}
    white["stillness"] = 0.85
    widths = []
    for view in views_of(len(structures)):
        if view.signal in ("deviation", "clipped deviation"):
            widths.append(np.sqrt(spectra @ (shares * np.abs(response(view.rows)) ** 2)))
        else:
            widths.append(white.get(view.signal, 1) / np.sqrt(2 * view.rows - 1) + 0 * spreads)
    return np.array(widths)


def joint_residual(precision: Float[Array, "p p"], values: Channels, seen: Array) -> Channels:
    """Each observed channel's standardised residual, given the other observed channels."""

    def without_missing() -> Array:
        # The Schur complement: the precision of the observed channels alone.
        block = jnp.where(linalg.outer(~seen, ~seen), precision, 0)
        cross = jnp.where(~seen[:, None], precision, 0)
        return precision - linalg.matmul(cross.T, linalg.psd_solve(block, cross))

    marginal = lax.cond(jnp.all(seen) | ~jnp.any(seen), lambda: precision, without_missing)
    spread = jnp.sqrt(jnp.where(seen, linalg.diagonal(marginal), 1))
    return jnp.where(seen, linalg.matvec(marginal, values) / spread, 0)
