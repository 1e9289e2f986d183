"""Bringing a saved detector's record from version 1 to version 2.

Version 1 is frozen, so this module spells out every name. Each new entry gets the value under
which the detector forecasts as it did. It has no training rows to fit frozen models or shapes to,
so it goes on without them.
"""

from typing import Any

import numpy as np

_SEASON_SLOTS = 3
_ELAPSED_CLOCK = 0
_ALARMS_REMEMBERED = 16
_ONSET_ROWS = 16
_MOST_LAGS = 32
_MOST_LAGGED_INPUTS = 128
# The new statistics follow those of one channel.
_FIRST_NEW_STATISTIC = 12
_NEW_STATISTICS = ("value/1", "shape/1", "repeated deviation/1")
_STARTING_VALUES = {
    "statistic_value": 0.0,
    "statistic_sd": 1.0,
    "statistic_mean_square": 1.0,
    "statistic_model_sd": 1.0,
    "calibrated_sd": 1.0,
}
_STARTING_VALUES_OF_A_TAIL = {
    "peaks": 0.0,
    "newer_peaks": 0.0,
    "block_maximum": 0.0,
    "tail_threshold": 1.0,
    "tail_index": 0.02,
}
# The score's three averages restart from the old ones of 6, 6 and 64 rows, at their new weights.
_AVERAGES = [1, 1, 2]
_AVERAGE_WEIGHTS = np.array([[0.3], [0.8], [0.8]])


def upgraded_from_version_1(record: dict[str, Any]) -> dict[str, Any]:
    """The record of version 2."""
    channels = len(record["channels"])
    zeros = np.zeros(channels)
    history = record["history_adjusted"]
    seasons = int(np.sum(record["season_periods"] > 1))

    def with_more_slots(name: str, value: float) -> np.ndarray:
        slots = record[name]
        more = np.full((_SEASON_SLOTS - len(slots), *slots.shape[1:]), value, slots.dtype)
        return np.concatenate([slots, more])

    return (
        record
        | _with_new_statistics(record)
        | _no_frozen_models(channels)
        | {
            "version": 2,
            "shortest_step": zeros + 1,
            "rounding_sd": zeros,
            "data_power": zeros + 1,
            "data_offset": zeros,
            "data_floor": zeros,
            "season_tables": with_more_slots("season_tables", 0),
            "season_bins": with_more_slots("season_bins", 1),
            "season_periods": with_more_slots("season_periods", 1),
            "has_season": with_more_slots("has_season", False),
            "season_clocks": (_ELAPSED_CLOCK,) * seasons,
            "season_gain": zeros + 1,
            "proposed_gain": zeros + 1,
            "gain_sums": np.zeros((6, channels)),
            "noise_period": 1.0,
            "noise_clock": _ELAPSED_CLOCK,
            "noise_table": np.ones((1, channels)),
            "holidays": np.zeros(0, int),
            "holiday_mean": zeros,
            "holiday_sd": zeros,
            "holiday_lowest": zeros - np.inf,
            "holiday_highest": zeros + np.inf,
            "skips_copies": np.array(False),
            "latest_row": zeros + np.nan,
            "model_step": np.array(1.0),
            "history_odd_beat_rows": np.zeros(len(history), int),
            "history_seasonal": np.zeros(history.shape),
            "history_noise_scale": np.ones(history.shape),
            "mean_surprise": _AVERAGE_WEIGHTS * record["mean_surprise"][_AVERAGES],
            "latest_deviation": zeros,
            "incident_rows_left": zeros,
            "incident_rows": zeros,
            "last_onset_row": record["last_alarm_row"],
            "latest_residual_sizes": np.zeros(_ONSET_ROWS),
            "alarm_signatures": np.zeros(_ALARMS_REMEMBERED, int),
            "alarm_evidences": np.zeros(_ALARMS_REMEMBERED),
            "shapes": (),
        }
    )


def _with_new_statistics(record: dict[str, Any]) -> dict[str, Any]:
    starts = dict(_STARTING_VALUES)
    for name, value in _STARTING_VALUES_OF_A_TAIL.items():
        starts |= {f"upper_{name}": value, f"lower_{name}": value}
    at = _FIRST_NEW_STATISTIC
    names = tuple(record["statistic_names"])
    entries = {
        name: np.insert(record[name], [at] * len(_NEW_STATISTICS), value, axis=-2)
        for name, value in starts.items()
    }
    # The repeated deviation has no history, so it borrows that of the deviation, which bounds it.
    repeated = at + _NEW_STATISTICS.index("repeated deviation/1")
    for values in entries.values():
        values[..., repeated, :] = values[..., names.index("deviation/1"), :]
    return entries | {"statistic_names": names[:at] + _NEW_STATISTICS + names[at:]}


def _no_frozen_models(channels: int) -> dict[str, Any]:
    zeros = np.zeros(channels)
    lags = max(min(_MOST_LAGS, _MOST_LAGGED_INPUTS // channels), 1)
    entries = {
        "training_is_fitted": np.zeros(channels, bool),
        "training_is_constant": np.zeros(channels, bool),
        "training_precision": zeros,
        "training_rows": np.array(1.0),
        "var_differenced": np.zeros(channels, bool),
        "var_mean": zeros,
        "var_coefficients": np.zeros((channels, lags * channels)),
        "var_innovation_sd": zeros + 1,
        "var_lags": np.zeros((lags, channels)),
        "var_latest": zeros,
        "var_rejected_run": zeros,
    }
    for name in ("training", "var_innovation"):
        entries[f"{name}_mean"] = entries[f"{name}_growth"] = zeros
        entries[f"{name}_whitening"] = np.zeros((channels, channels))
        entries[f"{name}_directions"] = np.eye(channels)
    return entries
