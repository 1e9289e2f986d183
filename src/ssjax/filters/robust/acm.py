"""The approximate conditional-mean filters of Spangl, after Martin (1979)."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.filters.robust.base import RobustFilter
from ssjax.filters.robust.psi import Psi, PsiLike, as_psi
from ssjax.filters.robust.update import Revision, Update, weighted_average, widened
from ssjax.math.gaussian.belief import Innovation
from ssjax.math.linalg import safe_reciprocal, safe_sqrt

# The default thresholds serve as they are for rows of up to this many cells.
_FEW_CELLS = 4


class _PsiFilter(RobustFilter):
    """A filter that weights a row by a psi function of its Mahalanobis distance."""

    psi: Psi
    allow_for_channels: bool = eqx.field(static=True)
    """Whether the thresholds move out for rows of many cells, as only the default ones do."""

    def __init__(self, *, psi: PsiLike = None, patience: int | None = None) -> None:
        self.patience = patience
        self.psi = as_psi(psi)
        self.allow_for_channels = psi is None

    def _length(self, innovation: Innovation) -> Float[Array, ""]:
        """The argument r of psi: the Mahalanobis distance, less any allowance for many cells."""
        length = safe_sqrt(innovation.distance)
        if not self.allow_for_channels or innovation.residuals.size <= _FEW_CELLS:
            return length
        # A clean row of k cells has a length near sqrt(k): fixed thresholds would reject them all.
        usual_length = safe_sqrt(jnp.maximum(innovation.scored, _FEW_CELLS))
        return jnp.maximum(length - usual_length + math.sqrt(_FEW_CELLS), 0)


class ACM2(_PsiFilter):
    """Scale the whole Kalman update by a weight: the first choice against additive outliers.

    With `r^2 = e' S^-1 e` and `w = psi(r) / r`, the mean moves by `w K e` and the covariance
    shrinks by `w K S K'` (Spangl, section 2.4). A rejected row acts as a missing one, so a
    large real shift is ignored until the forecast has grown wide enough. It costs a Kalman step
    and O(n^2).

    Args:
        psi: One of `ssjax.psi`, or a function of r. The default is `Hampel(2.5, 2.5, 5)`, with the
            thresholds moved out by `sqrt(k) - 2` for a row of more than four cells.
        patience: After this many rejected rows in succession, accept a new level.
    """

    def revise(self, update: Update) -> Revision:
        terms = update.internal
        weight = self.psi.weight(self._length(terms.innovation))
        belief = weighted_average(weight, terms.kalman, terms.predicted)
        return Revision(belief=belief, weight=weight, innovation=terms.innovation)


class ACM(_PsiFilter):
    """Masreliez's filter with a psi function in place of the score (Spangl, section 2.3).

    The mean is that of `ACM2`. The covariance uses the Jacobian `w I + w'(r) s s' / r` of psi at
    the standardised residual s, which adds `-w'(r) / r K e e' K'`: a doubtful row makes the state
    less certain, so a moderate shift is followed sooner. The result jumps at psi's corners, which
    makes `ACM2` the easier one to fit. It costs a Kalman step and O(n^2).

    Args:
        psi: As for `ACM2`.
        patience: After this many rejected rows in succession, accept a new level.
    """

    def revise(self, update: Update) -> Revision:
        terms = update.internal
        length = self._length(terms.innovation)
        weight = self.psi.weight(length)
        # This is -w'(r), since psi' = w + r w'.
        weight_decline = (weight - self.psi.slope(length)) * safe_reciprocal(length)
        # The r that divides it is |s| itself, with no allowance for many cells. A weight that rises
        # with r could make P indefinite, so `safe_sqrt` drops the term there.
        distance = safe_sqrt(terms.innovation.distance)
        spread = safe_sqrt(weight_decline * safe_reciprocal(distance)) * terms.correction
        belief = widened(weighted_average(weight, terms.kalman, terms.predicted), spread)
        return Revision(belief=belief, weight=weight, innovation=terms.innovation)
