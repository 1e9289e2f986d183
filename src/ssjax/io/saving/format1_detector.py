"""Rewriting a format 1 `Detector`, a tree of its internal classes, as version 1 of its record.

Both sides are frozen, so this module spells out every name and imports nothing from the detector.
It works on the nodes that `tree.encode` writes.
"""

from typing import Any, TypeAlias

import numpy as np

Node: TypeAlias = Any

_FORECASTER = "monitor.forecaster"
_MODELS = "monitor.forecaster.channel_models"
_FILTER = "state.forecaster.filter"
_CALIBRATION = "state.calibration"

# From an entry of the record to the path of the field that it is copied from.
_COPIED = {
    "threshold": "threshold",
    "channels": "channels",
    "channels_are_named": "named",
    "description": "description",
    "time_origin": "timeline.origin",
    "time_step": "timeline.step",
    "data_centre": "scaling.centre",
    "data_scale": "scaling.scale",
    "noise_variance": f"{_MODELS}.noise",
    "ar_coefficient": f"{_MODELS}.persistence",
    "spacing": f"{_MODELS}.spacing",
    "innovation_sd": f"{_FORECASTER}.spread",
    "trending": f"{_FORECASTER}.trending",
    "season_bins": f"{_FORECASTER}.bins",
    "season_periods": f"{_FORECASTER}.periods",
    "has_season": f"{_FORECASTER}.seasonal",
    "model": f"{_FORECASTER}.model",
    "model_takes_times": f"{_FORECASTER}.timed",
    "statistic_model_sd": "monitor.model_widths",
    "season_tables": "state.forecaster.tables",
    "variance_scale": "state.forecaster.loudness",
    "baseline": "state.forecaster.baseline",
    "recent_mean": "state.forecaster.centre",
    "recent_variance": "state.forecaster.scatter",
    "rows_seen": "state.row",
    "observed_count": "state.observed",
    "nonzero_value": "state.second_value",
    "latest_value": "state.latest",
    "statistic_value": "state.averages",
    "statistic_sd": "state.width",
    "statistic_mean_square": "state.power",
    "mean_surprise": "state.accumulated",
    "peaks_rows": f"{_CALIBRATION}.peaks.rows",
    "peaks_blocks": f"{_CALIBRATION}.peaks.blocks",
    "newer_peaks_rows": f"{_CALIBRATION}.newer_peaks.rows",
    "newer_peaks_blocks": f"{_CALIBRATION}.newer_peaks.blocks",
    "block_rows": f"{_CALIBRATION}.block_rows",
    "calibrated_sd": f"{_CALIBRATION}.width",
    "history_adjusted": "recent.adjusted",
    "history_variance_scale": "recent.loudness",
    "history_surprise": "recent.parts",
    "history_dt": "recent.gaps",
    "history_ticks": "recent.ticks",
    "history_evidence": "recent.evidence",
    "history_is_alarm": "recent.alarms",
    "history_is_training": "recent.training",
}
# The same, for a detector that has the automatic method.
_COPIED_FROM_GATE = {
    "gate_mean": f"{_FILTER}.belief.mean",
    "gate_cov": f"{_FILTER}.belief.cov",
    "gate_run": f"{_FILTER}.run",
    "gate_bias": f"{_FILTER}.bias",
    "gate_row": f"{_FILTER}.clock.row",
    "gate_time": f"{_FILTER}.clock.time",
}
# From the path of a packed array to the entries that its slices become, in order. The slices that
# are left over hold nothing new: the AR(1) term starts at zero, and `trending` is copied above.
_SPLIT_ALONG_FIRST_AXIS = {
    "monitor.precisions": ("error_precision", "deviation_precision"),
    "state.usual_sizes": ("mean_size", "mean_log_size", "mean_log_move"),
    f"{_CALIBRATION}.block_height": ("upper_block_maximum", "lower_block_maximum"),
    f"{_CALIBRATION}.ceiling": ("upper_tail_threshold", "lower_tail_threshold"),
    f"{_CALIBRATION}.heaviness": ("upper_tail_index", "lower_tail_index"),
    "onsets.latest": ("last_alarm_row", "last_active_row", "last_sudden_row", "last_near_miss_row"),
}
_SPLIT_ALONG_SECOND_AXIS = {
    "structures": (
        "fitted_noise_variance",
        "fitted_level_variance",
        "fitted_slope_variance",
        "fitted_ar_variance",
        "fitted_ar_coefficient",
    ),
    f"{_MODELS}.shock_variances": ("level_variance", "slope_variance", "ar_variance"),
    f"{_MODELS}.initial_mean": ("initial_level", "initial_slope"),
    f"{_MODELS}.initial_variances": (
        "initial_level_variance",
        "initial_slope_variance",
        "initial_ar_variance",
    ),
    f"{_CALIBRATION}.peaks.heights": ("upper_peaks", "lower_peaks"),
    f"{_CALIBRATION}.newer_peaks.heights": ("upper_newer_peaks", "lower_newer_peaks"),
}
# A detector of one channel has only the first twelve.
_STATISTIC_NAMES = (
    "residual/1",
    "error/1",
    "error/4",
    "clipped residual/4",
    "clipped residual/16",
    "clipped residual/64",
    "deviation/1",
    "deviation/4",
    "clipped deviation/16",
    "size/4",
    "log size/32",
    "log move/32",
    "joint error/1",
    "joint deviation/1",
    "distance/1",
)
# Format 1 kept only a key's 32-bit words. Their number tells the generator.
_GENERATOR_BY_WORDS = {2: "threefry2x32", 4: "rbg"}


def flatten_detector(detector: Node, arrays: dict[str, np.ndarray]) -> Node:
    """The node of a detector's record. The slices of packed arrays are added to `arrays`."""

    def field(path: str) -> Node:
        node = detector
        for name in path.split("."):
            node = node["fields"][name]
        return node

    def split(path: str, entries: tuple[str, ...], axis: int) -> dict[str, Node]:
        packed = _array_name(field(path))
        nodes = {}
        for index, entry in enumerate(entries):
            name = f"{packed}.{entry}"
            arrays[name] = np.asarray(np.take(arrays[packed], index, axis=axis))
            nodes[entry] = {"numpy": name}
        return nodes

    record: dict[str, Node] = {"version": 1}
    record |= {entry: field(path) for entry, path in _COPIED.items()}
    for path, entries in _SPLIT_ALONG_FIRST_AXIS.items():
        record |= split(path, entries, axis=0)
    for path, entries in _SPLIT_ALONG_SECOND_AXIS.items():
        record |= split(path, entries, axis=1)
    record["time_kind"], record["time_detail"] = field("timeline.style")["tuple"]
    statistics = len(arrays[_array_name(field("state.averages"))])
    record["statistic_names"] = {"tuple": list(_STATISTIC_NAMES[:statistics])}

    method = field(f"{_FORECASTER}.method")
    if method["class"] == "ssjax.Follower":
        record |= {"method": None, "filter_state": None}
        record |= {entry: field(path) for entry, path in _COPIED_FROM_GATE.items()}
    else:
        record |= {"method": method, "filter_state": field(_FILTER)}
    return {"class": "ssjax.Detector", "fields": record}


def typed_key(stored_key: Node, arrays: dict[str, np.ndarray]) -> Node:
    """The node of an ordinary random key, from the `StoredKey` in a detector's filter state."""
    name = _array_name(stored_key["fields"]["data"])
    return {"key": name, "generator": _GENERATOR_BY_WORDS[arrays[name].shape[-1]]}


def _array_name(node: Node) -> str:
    (name,) = node.values()
    return name
