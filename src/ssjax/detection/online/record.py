"""The record that a `Detector` is saved as.

It is a flat dict of named arrays and scalars, so the detector's classes are free to change. Only
a user's own `model`, `method` and `filter_state` are nested; each is None if it is automatic. The
entry `statistic_names` labels the axis of statistics. To change what an entry means, or its shape,
raise `RECORD_VERSION` and bring the older records up to it in `upgrade.py`.
"""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ssjax.backend.host_calls import to_host, unwrap_keys, wrap_keys
from ssjax.core.clock import Clock
from ssjax.detection.arrays import AnyArray
from ssjax.detection.model.calendar import Period, SeasonClock
from ssjax.detection.model.distance import TrainingDistribution
from ssjax.detection.model.holidays import HolidayEffects
from ssjax.detection.model.parameters import StructuralParameters
from ssjax.detection.model.scaling import Scaling
from ssjax.detection.model.shapes import ShapeLibrary
from ssjax.detection.model.state_space import ChannelModel
from ssjax.detection.model.transformation import Transformation
from ssjax.detection.online.alarms import AlarmState
from ssjax.detection.online.amplitude import SeasonGain
from ssjax.detection.online.calibration import LOWER, UPPER, BlockMaxima, Calibration
from ssjax.detection.online.forecaster import AUTOMATIC_METHOD, Forecaster, ForecasterState
from ssjax.detection.online.frozen import FrozenModels, FrozenState
from ssjax.detection.online.history import HistoryBuffer
from ssjax.detection.online.monitor import Monitor, MonitorState
from ssjax.detection.online.shapes import ShapeWatch
from ssjax.detection.online.signals import SignalMemory
from ssjax.detection.online.statistics import (
    SIZE_SIGNALS,
    ChannelPrecisions,
    Signal,
    watched_statistics,
)
from ssjax.detection.online.upgrade import upgraded_from_version_1
from ssjax.detection.timeline import Timeline, TimeStyle
from ssjax.filters.robust.adaptive_gate import AdaptiveGateState
from ssjax.math.gaussian.belief import Belief

if TYPE_CHECKING:
    from ssjax.detection.online.detector import Detector

RECORD_VERSION = 2

Entries: TypeAlias = dict[str, Any]

# Each table leads from a field of a class to its entry. When a field is renamed, the entry is not.
_SCALING = {"centre": "data_centre", "scale": "data_scale"}
_STRUCTURES = {
    "noise_variance": "fitted_noise_variance",
    "level_variance": "fitted_level_variance",
    "slope_variance": "fitted_slope_variance",
    "ar_variance": "fitted_ar_variance",
    "ar_coefficient": "fitted_ar_coefficient",
    "trending": "trending",
    "shortest_step": "shortest_step",
}
_TRANSFORMATION = {"power": "data_power", "offset": "data_offset", "floor": "data_floor"}
_HOLIDAY_EFFECTS = {
    "mean": "holiday_mean",
    "sd": "holiday_sd",
    "lowest": "holiday_lowest",
    "highest": "holiday_highest",
}
_SEASON_GAIN = {"gain": "season_gain", "proposed": "proposed_gain", "sums": "gain_sums"}
_CHANNEL_MODELS = {
    "noise_variance": "noise_variance",
    "level_variance": "level_variance",
    "slope_variance": "slope_variance",
    "ar_variance": "ar_variance",
    "ar_coefficient": "ar_coefficient",
    "spacing": "spacing",
    "shortest_step": "shortest_step",
    "initial_level": "initial_level",
    "initial_slope": "initial_slope",
    "initial_level_variance": "initial_level_variance",
    "initial_slope_variance": "initial_slope_variance",
    "initial_ar_variance": "initial_ar_variance",
}
_FORECASTER = {
    "innovation_sd": "innovation_sd",
    "rounding_sd": "rounding_sd",
    "trending": "trending",
    "season_bins": "season_bins",
    "season_periods": "season_periods",
    "has_season": "has_season",
    "model": "model",
    "model_takes_times": "model_takes_times",
}
_FORECASTER_STATE = {
    "season_tables": "season_tables",
    "variance_scale": "variance_scale",
    "baseline": "baseline",
    "recent_mean": "recent_mean",
    "recent_variance": "recent_variance",
}
_PRECISIONS = {"error": "error_precision", "deviation": "deviation_precision"}
_FROZEN_MODELS = {
    "is_fitted": "training_is_fitted",
    "is_constant": "training_is_constant",
    "level_precision": "training_precision",
    "training_rows": "training_rows",
    "differenced": "var_differenced",
    "input_mean": "var_mean",
    "coefficients": "var_coefficients",
    "innovation_sd": "var_innovation_sd",
}
_LEVELS = {
    "mean": "training_mean",
    "whitening": "training_whitening",
    "directions": "training_directions",
    "growth": "training_growth",
}
_INNOVATIONS = {
    field: entry.replace("training", "var_innovation") for field, entry in _LEVELS.items()
}
_FROZEN_STATE = {"lags": "var_lags", "latest": "var_latest", "rejected_run": "var_rejected_run"}
_SHAPE_LIBRARY = {
    "channel": "channel",
    "beat": "beat",
    "unit": "unit",
    "windows": "windows",
    "usual": "usual_distances",
    "centre": "surprise_centre",
    "sd": "surprise_sd",
}
_MONITOR_STATE = {
    "row": "rows_seen",
    "observed_count": "observed_count",
    "nonzero_value": "nonzero_value",
    "statistics": "statistic_value",
    "statistic_sd": "statistic_sd",
    "statistic_mean_square": "statistic_mean_square",
    "mean_surprise": "mean_surprise",
}
_SIGNAL_MEMORY = {"latest_value": "latest_value", "latest_deviation": "latest_deviation"}
_MEAN_SIZES = {
    Signal.SIZE: "mean_size",
    Signal.LOG_SIZE: "mean_log_size",
    Signal.LOG_MOVE: "mean_log_move",
}
_ALARM_STATE = {
    "last_alarm": "last_alarm_row",
    "last_active": "last_active_row",
    "last_sudden": "last_sudden_row",
    "last_onset": "last_onset_row",
    "last_near_miss": "last_near_miss_row",
    "latest_sizes": "latest_residual_sizes",
    "signatures": "alarm_signatures",
    "evidences": "alarm_evidences",
}
_HISTORY = {
    "adjusted": "history_adjusted",
    "seasonal": "history_seasonal",
    "noise_scale": "history_noise_scale",
    "variance_scale": "history_variance_scale",
    "surprise": "history_surprise",
    "odd_beat_rows": "history_odd_beat_rows",
    "dt": "history_dt",
    "ticks": "history_ticks",
    "evidence": "history_evidence",
    "is_alarm": "history_is_alarm",
    "is_training": "history_is_training",
}
_DETECTOR = {
    "noise_table": "noise_table",
    "holidays": "holidays",
    "model_step": "model_step",
    "skips_copies": "skips_copies",
    "latest_row": "latest_row",
    "threshold": "threshold",
    "channels": "channels",
    "named": "channels_are_named",
    "description": "description",
}


def detector_record(detector: "Detector") -> Entries:
    """The record of a detector."""
    monitor = detector.monitor
    state = detector.state
    mean_sizes = zip(SIZE_SIGNALS, state.signal_memory.mean_sizes, strict=True)
    return {
        "version": RECORD_VERSION,
        **_entries(detector, _DETECTOR),
        "time_origin": detector.timeline.origin,
        "time_step": detector.timeline.step,
        "time_kind": detector.timeline.style.kind,
        "time_detail": detector.timeline.style.detail,
        **_entries(detector.scaling, _SCALING),
        **_entries(detector.scaling.transformation, _TRANSFORMATION),
        "season_clocks": tuple(int(period.clock) for period in detector.periods),
        "noise_period": float(detector.noise_period.length),
        "noise_clock": int(detector.noise_period.clock),
        **_entries(monitor.forecaster.holiday_effects, _HOLIDAY_EFFECTS),
        **_entries(state.forecaster.season_gain, _SEASON_GAIN),
        **_entries(detector.structures, _STRUCTURES),
        **_entries(monitor.forecaster, _FORECASTER),
        **_entries(monitor.forecaster.channel_models, _CHANNEL_MODELS),
        **_entries(monitor.precisions, _PRECISIONS),
        **_entries(monitor.frozen, _FROZEN_MODELS),
        **_entries(monitor.frozen.levels, _LEVELS),
        **_entries(monitor.frozen.innovations, _INNOVATIONS),
        **_entries(state.frozen, _FROZEN_STATE),
        "shapes": tuple(
            _entries(watch.library, _SHAPE_LIBRARY) | {"latest": watch.latest}
            for watch in detector.shapes
        ),
        "statistic_names": _statistic_names(monitor.channels),
        "statistic_model_sd": monitor.model_sd,
        **_filter_entries(monitor.forecaster, state.forecaster.filter_state),
        **_entries(state.forecaster, _FORECASTER_STATE),
        **_entries(state, _MONITOR_STATE),
        **_entries(state.signal_memory, _SIGNAL_MEMORY),
        **{_MEAN_SIZES[signal]: means for signal, means in mean_sizes},
        **_calibration_entries(state.calibration),
        **_entries(detector.alarm_state, _ALARM_STATE),
        **_entries(detector.history, _HISTORY),
    }


def detector_fields(record: Entries) -> Entries:
    """The fields of the detector that a record describes."""
    if record["version"] > RECORD_VERSION:
        raise LookupError(
            f"it holds a detector of version {record['version']}, and this release reads up to "
            f"version {RECORD_VERSION}. Upgrade ssjax."
        )
    if record["version"] == 1:
        record = upgraded_from_version_1(record)
    if tuple(record["statistic_names"]) != _statistic_names(len(record["channels"])):
        raise ValueError("the detector's statistics are not those of its version")
    forecaster = Forecaster(
        channel_models=ChannelModel(**_fields(record, _CHANNEL_MODELS)),
        holiday_effects=HolidayEffects(**_fields(record, _HOLIDAY_EFFECTS)),
        method=AUTOMATIC_METHOD if record["method"] is None else record["method"],
        **_fields(record, _FORECASTER),
    )
    monitor = Monitor(
        forecaster=forecaster,
        frozen=FrozenModels(
            levels=TrainingDistribution(**_fields(record, _LEVELS)),
            innovations=TrainingDistribution(**_fields(record, _INNOVATIONS)),
            **_fields(record, _FROZEN_MODELS),
        ),
        model_sd=record["statistic_model_sd"],
        precisions=ChannelPrecisions(**_fields(record, _PRECISIONS)),
    )
    state = MonitorState(
        forecaster=ForecasterState(
            filter_state=_read_filter_state(record),
            season_gain=SeasonGain(**_fields(record, _SEASON_GAIN)),
            **_fields(record, _FORECASTER_STATE),
        ),
        frozen=FrozenState(**_fields(record, _FROZEN_STATE)),
        signal_memory=SignalMemory(
            mean_sizes=np.stack([record[_MEAN_SIZES[signal]] for signal in SIZE_SIGNALS]),
            **_fields(record, _SIGNAL_MEMORY),
        ),
        calibration=_read_calibration(record),
        **_fields(record, _MONITOR_STATE),
    )
    style = TimeStyle(kind=record["time_kind"], detail=record["time_detail"])
    return {
        "monitor": monitor,
        "state": state,
        "timeline": Timeline(origin=record["time_origin"], step=record["time_step"], style=style),
        "scaling": Scaling(
            transformation=Transformation(**_fields(record, _TRANSFORMATION)),
            **_fields(record, _SCALING),
        ),
        "periods": tuple(
            Period(length=float(length), clock=SeasonClock(clock))
            for length, clock in zip(
                record["season_periods"], record["season_clocks"], strict=False
            )
        ),
        "noise_period": Period(
            length=record["noise_period"], clock=SeasonClock(record["noise_clock"])
        ),
        "structures": StructuralParameters(**_fields(record, _STRUCTURES)),
        "shapes": tuple(
            ShapeWatch(
                library=ShapeLibrary(**_fields(shape, _SHAPE_LIBRARY)), latest=shape["latest"]
            )
            for shape in record["shapes"]
        ),
        "alarm_state": AlarmState(**_fields(record, _ALARM_STATE)),
        "history": HistoryBuffer(**_fields(record, _HISTORY)),
        **_fields(record, _DETECTOR),
    }


def _entries(instance: object, table: dict[str, str]) -> Entries:
    return {entry: getattr(instance, field) for field, entry in table.items()}


def _fields(record: Entries, table: dict[str, str]) -> Entries:
    return {field: record[entry] for field, entry in table.items()}


def _statistic_names(channels: int) -> tuple[str, ...]:
    return tuple(statistic.name for statistic in watched_statistics(channels))


def _filter_entries(forecaster: Forecaster, state: Any) -> Entries:
    if forecaster.method != AUTOMATIC_METHOD:
        return {"method": forecaster.method, "filter_state": wrap_keys(state)}
    return {
        "method": None,
        "filter_state": None,
        "gate_mean": state.belief.mean,
        "gate_cov": state.belief.cov,
        # Each channel's filter has a channel axis of its own, of length one.
        "gate_run": state.run[:, 0],
        "gate_bias": state.bias[:, 0],
        "gate_row": state.clock.row,
        "gate_time": state.clock.time,
    }


def _read_filter_state(record: Entries) -> Any:
    if record["method"] is not None:
        return to_host(unwrap_keys(record["filter_state"]))
    return AdaptiveGateState(
        belief=Belief(mean=record["gate_mean"], cov=record["gate_cov"]),
        run=record["gate_run"][:, None],
        bias=record["gate_bias"][:, None],
        clock=Clock(row=record["gate_row"], time=record["gate_time"]),
    )


def _calibration_entries(calibration: Calibration) -> Entries:
    def both_tails(name: str, values: AnyArray) -> Entries:
        return {
            f"upper_{name}": values[..., UPPER, :, :],
            f"lower_{name}": values[..., LOWER, :, :],
        }

    def maxima_entries(name: str, maxima: BlockMaxima) -> Entries:
        counts = {f"{name}_rows": maxima.rows, f"{name}_blocks": maxima.blocks}
        return both_tails(name, maxima.peaks) | counts

    return {
        **maxima_entries("peaks", calibration.maxima),
        **maxima_entries("newer_peaks", calibration.newer_maxima),
        **both_tails("block_maximum", calibration.block_maximum),
        "block_rows": calibration.block_rows,
        **both_tails("tail_threshold", calibration.tail_threshold),
        **both_tails("tail_index", calibration.tail_index),
        "calibrated_sd": calibration.sd,
        "incident_rows_left": calibration.incident_rows_left,
        "incident_rows": calibration.incident_rows,
    }


def _read_calibration(record: Entries) -> Calibration:
    def both_tails(name: str) -> np.ndarray:
        return np.stack([record[f"upper_{name}"], record[f"lower_{name}"]], axis=-3)

    def maxima(name: str) -> BlockMaxima:
        return BlockMaxima(
            peaks=both_tails(name), rows=record[f"{name}_rows"], blocks=record[f"{name}_blocks"]
        )

    return Calibration(
        maxima=maxima("peaks"),
        newer_maxima=maxima("newer_peaks"),
        block_maximum=both_tails("block_maximum"),
        block_rows=record["block_rows"],
        tail_threshold=both_tails("tail_threshold"),
        tail_index=both_tails("tail_index"),
        sd=record["calibrated_sd"],
        incident_rows_left=record["incident_rows_left"],
        incident_rows=record["incident_rows"],
    )
