"""Finding the event behind an alarm, in a window of one channel that goes a little past it."""

import numpy as np

from ssjax.detection import tuning
from ssjax.detection.arrays import TINY, Vector
from ssjax.detection.events import ChannelEvent, event_from_interventions, level_jumps_at
from ssjax.detection.model.interventions import OUTLIER, Intervention, sums_to_end
from ssjax.detection.model.parameters import StructuralParameters
from ssjax.detection.model.sampling import Sampling
from ssjax.detection.model.structure import intervention_regression

# The median size of a difference of Gaussian white noise, in standard deviations: 0.6745 sqrt(2).
_MEDIAN_MOVE_IN_SDS = 0.95


def diagnose_alarm(
    values: Vector,
    seasonal: Vector,
    sampling: Sampling,
    structure: StructuralParameters,
    earliest: int,
    alarm: int,
) -> ChannelEvent | None:
    """The event that started between the rows `earliest` and `alarm`.

    The window has no missing rows, and its `seasonal` part is taken out.
    The answer is None if nothing stands out under this model.
    """
    variance_change = _amplitude_change(
        values, seasonal, structure, earliest, alarm
    ) or _variance_change(values, sampling, structure, earliest, alarm)
    if variance_change is not None:
        return variance_change
    if alarm >= tuning.DIAGNOSIS_SLOPE_ROWS:
        # The series may have taken on a slope since training.
        structure = structure._replace(trending=True)
    regression = intervention_regression(structure, values, sampling)
    regression.search(tuning.LEAST_INTERVENTION_GAIN, most=tuning.DIAGNOSIS_MOST_INTERVENTIONS)
    interventions = regression.interventions
    estimates = regression.estimates()

    def is_recent(intervention: Intervention) -> bool:
        return intervention.row > alarm - tuning.RECENT_CAUSE_ROWS

    def could_be_cause(intervention: Intervention) -> bool:
        if intervention.kind == OUTLIER:
            return earliest <= intervention.row <= alarm and is_recent(intervention)
        return earliest <= intervention.row <= alarm + tuning.LATE_BREAK_ROWS

    causes = [index for index, found in enumerate(interventions) if could_be_cause(found)]
    if not causes:
        return None
    # An old break raised the alarm only if nothing newer did.
    recent_causes = [index for index in causes if is_recent(interventions[index])]
    cause = max(recent_causes or causes, key=lambda index: abs(estimates.statistics[index]))
    first_row = max(min(interventions[cause].row, alarm) - tuning.LONGEST_OUTLIER, earliest)
    members = [index for index, found in enumerate(interventions) if found.row >= first_row]
    return event_from_interventions(
        [interventions[index] for index in members], estimates.sizes[members].tolist()
    )


def _amplitude_change(
    values: Vector, seasonal: Vector, structure: StructuralParameters, earliest: int, alarm: int
) -> ChannelEvent | None:
    """A departure that is a multiple of the seasonal pattern, as when the season stops."""
    first = max(earliest, alarm - tuning.SETTLING_ROWS, tuning.FEWEST_ROWS)
    if first > alarm or seasonal[alarm:].std() < tuning.AMPLITUDE_RATIO * structure.innovation_sd:
        return None
    pattern = seasonal[first:]
    departure = values[first:] - np.median(values[max(first - tuning.SETTLING_ROWS, 0) : first])
    products = sums_to_end(departure * pattern)
    gains = products / np.maximum(sums_to_end(pattern**2), TINY)
    start = int(np.argmax((gains * products)[: alarm - first + 1]))
    left = np.mean((departure - gains[start] * pattern)[start:] ** 2)
    # A step or a spike can be a multiple of the pattern for a few rows, but not where it changes.
    is_alike = np.var(departure[start:]) > tuning.GAIN_ERROR_RATIO * left
    if not is_alike or np.sum(np.abs(departure[start:]) > 2 * np.sqrt(left)) < tuning.FEWEST_ROWS:
        return None
    size = float((abs(1 + gains[start]) - 1) * seasonal.std())
    return ChannelEvent.at(first + start, kind="variance_change", size=size)


def _variance_change(
    values: Vector, sampling: Sampling, structure: StructuralParameters, earliest: int, alarm: int
) -> ChannelEvent | None:
    """A change in the size of the row-to-row moves that holds for most rows after it."""
    n = values.size
    margin = tuning.VARIANCE_CHANGE_MARGIN
    rows = np.arange(margin, min(alarm + 1, n - margin))
    if not rows.size:
        return None
    detrended = values - sampling.usual_slope(values) * sampling.positions
    steps = np.diff(detrended, prepend=detrended[1]) / np.sqrt(sampling.noise_scale)
    moves = np.abs(steps)
    log_moves = np.log(moves + tuning.LOG_SIZE_OFFSET * structure.innovation_sd)
    # The two-sample z statistic of a split at each row, taking the logs to have unit variance.
    rows_after = n - rows
    means_after = sums_to_end(log_moves)[rows] / rows_after
    statistics = np.abs(means_after - log_moves.mean()) * np.sqrt(rows_after * n / rows)
    row = int(rows[np.argmax(statistics)])
    if row < earliest:
        # That change has had its own event, so only what came after it can be new.
        later = _variance_change(
            values[row:], sampling.take(slice(row, None)), structure, earliest - row, alarm - row
        )
        return None if later is None else later.moved(row)

    sd_before = float(np.median(moves[:row])) / _MEDIAN_MOVE_IN_SDS
    sd_after = float(np.median(moves[row:])) / _MEDIAN_MOVE_IN_SDS
    larger_sd = max(sd_before, sd_after)
    # In sparse counts the median move may change by chance, and must not take a spike's place.
    other_moves = np.delete(moves, np.arange(alarm, min(alarm + 2, n)))
    usual_move = max(other_moves[:row].mean(), other_moves[row:].mean())
    if moves[alarm : alarm + 2].max() > tuning.SPIKE_BESIDE_VARIANCE * usual_move:
        return None
    if sd_after < sd_before and moves[alarm] > tuning.GATE_SDS * usual_move:
        return None
    if statistics.max() < tuning.VARIANCE_CHANGE_Z:
        return None
    if larger_sd <= tuning.ONLINE_SD_RATIO * min(sd_before, sd_after):
        return None
    if level_jumps_at(detrended, row, larger_sd) or level_jumps_at(detrended, alarm, larger_sd):
        return None
    # Moves that nearly all go one way are a new slope.
    if abs(np.median(steps[row:])) > tuning.NEW_SLOPE_SHARE * np.median(moves[row:]) > sd_before:
        return None
    return ChannelEvent.at(row, kind="variance_change", size=sd_after - sd_before)
