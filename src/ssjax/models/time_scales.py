"""Warning of a period or a lengthscale that is too short for the rows to show it."""

import warnings

import numpy as np
from jaxtyping import PyTree

from ssjax.backend.checks import concrete
from ssjax.models.constraints import LENGTH, PERIOD
from ssjax.models.parameters import declared_values

# Fewer time deltas than this may be a gap before a resumed run, and say nothing of the spacing.
_FEWEST_TIME_DELTAS = 4
# The spacing is this quantile of the time deltas: a few close rows can show a short time scale.
_SPACING_QUANTILE = 0.1
# Rows this many lengthscales apart are correlated by less than 5e-5.
LENGTHSCALES_TO_FORGET = 10

_IN_UNITS_OF_TIMES = (
    "It is in the units of `times`, and dates count in seconds: for dates give a duration, such "
    "as `np.timedelta64(7, 'D')`, or `np.timedelta64(1, 'Y')` for twelve calendar months."
)


def row_spacing(dts: np.ndarray) -> float:
    """How far apart the closer rows are, ties aside; zero if there are too few to tell."""
    apart = dts[dts > 0]
    if apart.size < _FEWEST_TIME_DELTAS:
        return 0.0
    rank = int(_SPACING_QUANTILE * apart.size)
    return float(np.partition(apart, rank)[rank])


def warn_of_short_time_scales(model: PyTree, dts: np.ndarray) -> None:
    """Warn of each period and lengthscale among the model's parameters that the rows miss."""
    if dts.size < _FEWEST_TIME_DELTAS:
        return
    for label, constraint, value in declared_values(model):
        known = concrete(value) if constraint in (PERIOD, LENGTH) else None
        if known is None:
            continue
        if constraint == PERIOD:
            warn_of_short_period(label, float(known.min()), dts)
            continue
        spacing = row_spacing(dts)
        if LENGTHSCALES_TO_FORGET * known.min() < spacing:
            warnings.warn(
                f"`{label}` is {known.min():g}, far below the spacing of the rows, {spacing:g}, so "
                f"the process is white noise at these times. {_IN_UNITS_OF_TIMES}",
                stacklevel=2,
            )


def warn_of_short_period(label: str, period: float, dts: np.ndarray) -> None:
    """Warn if a whole period or more passes between one row and the next."""
    spacing = row_spacing(dts)
    if period <= spacing:
        warnings.warn(
            f"`{label}` is {period:g}, no longer than the spacing of the rows, {spacing:g}, so "
            f"these times cannot show the pattern. {_IN_UNITS_OF_TIMES}",
            stacklevel=2,
        )
