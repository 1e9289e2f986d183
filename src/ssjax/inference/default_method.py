"""The method that a driver takes if it is given none.

Those that few models need are imported on first use, which shortens the wait for a first answer.
"""

from typing import Any

from ssjax.core.method import Method
from ssjax.filters.kalman.standard import Kalman
from ssjax.models.counts import CountModel
from ssjax.models.general import GeneralModel
from ssjax.models.nonlinear import Nonlinear
from ssjax.models.parametric import built


def method_for(model: Any, method: Method | None) -> Method:
    """`method`, or if that is None the one that suits the model."""
    if method is not None:
        return method
    model = built(model)
    if isinstance(model, CountModel):
        from ssjax.filters.laplace.method import Laplace

        return Laplace()
    if isinstance(model, Nonlinear):
        from ssjax.filters.kalman.linearized import Extended

        return Extended()
    if isinstance(model, GeneralModel):
        from ssjax.filters.particle.methods import Bootstrap

        return Bootstrap(particles=1000, resampling="systematic")
    return Kalman()
