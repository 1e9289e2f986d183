"""The columns that each result has as a frame."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ssjax.frames.write import Template, mean_and_deviation

if TYPE_CHECKING:
    import pandas as pd


def filtered_frame(result: Any, like: Any, times: Any) -> "pd.DataFrame":
    """`FilterResult.to_frame`."""
    _require_one_series(result)
    kept = [field for field in result[:5] if field is not None]
    if not kept:
        raise ValueError("This result kept nothing for each row: leave out `keep`.")
    channels = None if result.expected is None else result.expected.shape[1]
    template = Template.of_same_rows(like, times, len(kept[0]), channels)
    columns = _state_columns(result.mean, result.cov, result.state_names)
    if result.expected is not None:
        columns |= template.by_channel(_estimate("expected", result.expected, result.expected_cov))
    if result.log_density is not None:
        columns["log_density"] = np.asarray(result.log_density)
    return template.frame(columns)


def smoothed_frame(result: Any, like: Any, times: Any) -> "pd.DataFrame":
    """`SmoothResult.to_frame`."""
    _require_one_series(result)
    by_channel = {} if result.fitted is None else {"fitted": result.fitted}
    for name, component in result.components.items():
        by_channel |= _estimate(name, component.mean, component.cov)
    channels = next((values.shape[1] for values in by_channel.values()), None)
    template = Template.of_same_rows(like, times, len(result.mean), channels)
    columns = template.by_channel(by_channel)
    # A state with its component's name is that component's contribution, or else a part of it.
    for name, values in _state_columns(result.mean, result.cov, result.state_names).items():
        if name not in columns:
            columns[name] = values
        elif not np.allclose(values, columns[name], atol=0, equal_nan=True):
            columns[f"state.{name}"] = values
    return template.frame(columns)


def forecast_frame(result: Any, like: Any, times: Any) -> "pd.DataFrame":
    """`Forecast.to_frame`."""
    _require_one_series(result)
    times = result.times if times is None else times
    template = Template.of_later_rows(like, times, *result.mean.shape)
    mean, deviation = mean_and_deviation(result.mean, result.cov)
    columns = {"mean": mean, "sd": deviation, "lower": result.lower, "upper": result.upper}
    return template.frame(template.by_channel(columns))


def _estimate(name: str, mean: Any, cov: Any) -> dict[str, Any]:
    if cov is None:
        return {name: mean}
    return dict(zip((name, f"{name}.sd"), mean_and_deviation(mean, cov), strict=True))


def _state_columns(mean: Any, cov: Any, names: Sequence[str] | None) -> dict[str, np.ndarray]:
    if mean is None:
        return {}
    size = mean.shape[1]
    if names is None or len(set(names)) != size:
        names = [f"state[{position}]" for position in range(size)]
    by_suffix = _estimate("", np.asarray(mean), cov)
    return {
        name + suffix: values[:, position]
        for position, name in enumerate(names)
        for suffix, values in by_suffix.items()
    }


def _require_one_series(result: Any) -> None:
    if np.ndim(result.ok):
        raise ValueError(
            "This is the result of a batch. Pick one series first, as in "
            "`jax.tree.map(lambda x: x[i], result)`."
        )
