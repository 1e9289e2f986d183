"""Results as pandas frames, labelled like the data that they came from."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ssjax.frames.future import following_labels
from ssjax.frames.read import read_concrete
from ssjax.frames.times import as_labels

if TYPE_CHECKING:
    import pandas as pd


class Template(NamedTuple):
    """What a frame takes from the data."""

    labels: "pd.Index"
    channels: Sequence[Hashable]

    @staticmethod
    def of_same_rows(like: Any, times: Any, rows: int, channels: int | None) -> "Template":
        """For a result with a row for each of the data's. None is any number of channels."""
        template = _read(like, rows, channels)
        if len(template.labels) != rows:
            raise ValueError(f"`like` has {len(template.labels)} rows, but the result has {rows}.")
        return template if times is None else template._replace(labels=_index_of(times, rows))

    @staticmethod
    def of_later_rows(like: Any, times: Any, rows: int, channels: int) -> "Template":
        """For a result whose rows come after the data's."""
        template = _read(like, rows, channels)
        if times is not None:
            return template._replace(labels=_index_of(times, rows))
        index = template.labels if like is None else following_labels(template.labels, rows)
        if index is None:
            raise ValueError(
                "The rows of `like` have no regular step, so the future ones are not known. Pass "
                "them as `times`."
            )
        return template._replace(labels=index)

    def by_channel(self, columns: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """Arrays of shape (T, p) as columns. With several channels, each is named too."""
        arrays = {name: np.asarray(values) for name, values in columns.items()}
        if len(self.channels) == 1:
            return {name: values[:, 0] for name, values in arrays.items()}
        return {
            f"{channel}.{name}": values[:, position]
            for position, channel in enumerate(self.channels)
            for name, values in arrays.items()
        }

    def frame(self, columns: Mapping[str, np.ndarray]) -> "pd.DataFrame":
        """The columns, in their order."""
        import pandas as pd

        return pd.DataFrame(dict(columns), index=self.labels)


def mean_and_deviation(mean: Any, cov: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each of shape (T, k). A mean beside an infinite variance says nothing, and becomes NaN."""
    variances = np.diagonal(np.asarray(cov), axis1=-2, axis2=-1)
    return np.where(np.isinf(variances), np.nan, mean), np.sqrt(np.maximum(variances, 0))


def _read(like: Any, rows: int, channels: int | None) -> Template:
    import pandas as pd

    if like is None:
        return Template(labels=pd.RangeIndex(rows), channels=range(channels or 1))
    read = read_concrete(like, "like")
    found = read.values.shape[1] if read.values.ndim > 1 else 1
    if read.values.ndim not in (1, 2) or channels not in (None, found):
        raise ValueError(
            f"`like` has shape {read.values.shape}, but the result has {channels} channels. Pass "
            "the data that it came from."
        )
    names = read.column_names
    distinct = names is not None and len(set(map(str, names))) == found
    return Template(
        labels=pd.RangeIndex(len(read.values)) if read.labels is None else read.labels,
        channels=names if names and distinct else range(found),
    )


def _index_of(times: Any, rows: int) -> "pd.Index":
    import pandas as pd

    index = pd.Index(as_labels(times))
    if len(index) != rows:
        raise ValueError(f"There are {len(index)} `times` for {rows} rows.")
    return index
