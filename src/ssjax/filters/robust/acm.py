"""The approximate conditional-mean filters of Spangl, after Martin (1979)."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.filters.robust.base import Revision, RobustFilter, Update, blend, widened
from ssjax.filters.robust.psi import Psi, PsiLike, as_psi
from ssjax.math.gaussian.belief import Innovation
from ssjax.math.linalg import safe_reciprocal, safe_sqrt


class _PsiFilter(RobustFilter):
    psi: Psi
    allow_for_channels: bool = eqx.field(static=True)

    def __init__(self, *, psi: PsiLike = None) -> None:
        self.psi = as_psi(psi)
        self.allow_for_channels = psi is None

    def _length(self, innovation: Innovation) -> Float[Array, ""]:
        """The argument of the weight function."""
        length = safe_sqrt(innovation.distance)
        if not self.allow_for_channels or innovation.residuals.size <= 4:
            return length
        # A clean row of k cells has a length near sqrt(k): fixed thresholds would reject them all.
        return jnp.maximum(length - safe_sqrt(jnp.maximum(innovation.scored, 4)) + 2, 0)


class ACM2(_PsiFilter):
    """Scale the whole Kalman update by a weight: the first choice against additive outliers.

    With `r^2 = e' S^-1 e` and `w = psi(r) / r`, the mean moves by `w K e` and the covariance
    shrinks by `w K S K'` (Spangl, section 2.4). A rejected row acts as a gap, so a large real
    shift is ignored until the forecast has grown wide enough. It costs a Kalman step and O(n^2).

    Args:
        psi: One of `ssjax.psi`, or a function of r. The default is `Hampel(2.5, 2.5, 5)`, with the
            thresholds moved out by `sqrt(k) - 2` for a row of more than four cells.
    """

    def _revise(self, update: Update) -> Revision:
        weight = self.psi.weight(self._length(update.innovation))
        return Revision(blend(weight, update.kalman, update.predicted), weight, update.innovation)


class ACM(_PsiFilter):
    """Masreliez's filter with a psi function in place of the score (Spangl, section 2.3).

    The mean is that of `ACM2`. The covariance uses the Jacobian `w I + w'(r) s s' / r` of psi at
    the standardised residual s, which adds `-w'(r) / r K e e' K'`: a doubtful row makes the state
    less certain, so a moderate shift is followed sooner. The result jumps at psi's corners, which
    makes `ACM2` the easier one to fit. It costs a Kalman step and O(n^2).

    Args:
        psi: As for `ACM2`.
    """

    def _revise(self, update: Update) -> Revision:
        length = self._length(update.innovation)
        weight = self.psi.weight(length)
        # -w'(r) / r, from psi' = w + r w'. A weight that rises with r could make P indefinite.
        bending = (weight - self.psi.slope(length)) * safe_reciprocal(length)
        spread = safe_sqrt(bending * safe_reciprocal(safe_sqrt(update.innovation.distance)))
        belief = blend(weight, update.kalman, update.predicted)
        return Revision(widened(belief, spread * update.correction), weight, update.innovation)
