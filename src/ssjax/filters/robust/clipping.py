"""What `RLS` and `InnovationHuber` share: a limit on the length of a vector."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.filters.robust.base import RobustFilter
from ssjax.filters.robust.psi import clipping_weight
from ssjax.math.linalg import dot, safe_sqrt
from ssjax.models.constraints import THRESHOLD
from ssjax.models.parameters import ParameterLike, checked, parameter


class ClippingFilter(RobustFilter):
    """A filter that cuts a vector back to a length of `clip`."""

    clip: Float[Array, ""] | None = parameter(THRESHOLD, learned=False)
    _default_multiple: ClassVar[float] = 2.0
    """With no `clip`, the limit as a multiple of the root mean square length on clean data."""

    def __init__(self, *, clip: ParameterLike | None = None, patience: int | None = None) -> None:
        self.patience = patience
        self.clip = None if clip is None else checked(self, "clip", clip, ndim=0)

    def _share_kept(
        self, vector: Float[Array, " k"], cov_factor: Float[Array, "p k"]
    ) -> Float[Array, ""]:
        """`min(1, clip / |vector|)`. On clean data, its covariance is `cov_factor' cov_factor`."""
        clip = self.clip
        if clip is None:
            clip = self._default_multiple * safe_sqrt(jnp.sum(cov_factor**2))
        return clipping_weight(safe_sqrt(dot(vector, vector)), clip)
