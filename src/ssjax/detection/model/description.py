"""The model in words, for a report's `description`."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ssjax.core.method import Method
from ssjax.detection.model.calendar import period_in_words
from ssjax.detection.model.parameters import StructuralParameters
from ssjax.detection.model.preprocessing import ChannelKind, Preprocessed
from ssjax.detection.model.transformation import LOGARITHM, SQUARE_ROOT
from ssjax.models.base import Model


def describe_user_model(model: Model, method: Method) -> str:
    """A user's model and its method in words."""
    components = getattr(model, "components", {"": model}).values()
    names = " + ".join(type(component).__name__ for component in components)
    return f"The given model, {names}, filtered by {type(method).__name__}."


def is_described(kind: ChannelKind, channels: int) -> bool:
    """Whether a channel's structural model is spelled out. Other channels are only counted."""
    return kind is ChannelKind.CONTINUOUS or (kind is ChannelKind.BINARY and channels == 1)


def describe_automatic_model(
    data: Preprocessed, structures: Sequence[StructuralParameters], factors: int
) -> str:
    """The automatic model in words, given the structure of each channel that `is_described`."""
    timeline = data.calendar.timeline
    seasons = [f"a season of {period_in_words(season.period, timeline)}" for season in data.seasons]
    remarks = "".join(f" {sentence}." for sentence in _remarks(data))
    if len(data.kinds) == 1:
        if not structures:
            return "A constant."
        level, *others = _component_phrases(structures[0], scale=float(data.scaling.scale[0]))
        words = _joined_with_and([level, *seasons, *others])
        power = data.scaling.transformation.power[0]
        if power == LOGARITHM:
            words = f"multiplicative: in logs, {words}"
        elif power == SQUARE_ROOT:
            kind = "counts" if data.is_count[0] else "noise that grows with the level"
            words = f"{kind}: in twice the square root, {words}"
        elif data.is_count[0] and np.nanmin(data.scaling.values_in_units(data.values)) < 0.5:
            words = f"counts with zeros: {words}"
        return f"{words[0].upper()}{words[1:]}.{remarks}"

    counts = Counter(_joined_with_and(_component_phrases(structure)) for structure in structures)
    groups = [f"{count} with {components}" for components, count in counts.most_common()]
    for kind in (ChannelKind.EMPTY, ChannelKind.CONSTANT, ChannelKind.BINARY):
        if kind in data.kinds:
            groups.append(f"{data.kinds.count(kind)} {kind.name.lower()}")
    factor_phrase = "1 latent factor" if factors == 1 else f"{factors} latent factors"
    shared = _joined_with_and([*seasons, factor_phrase])
    return f"{len(data.kinds)} channels: {'; '.join(groups)}. They share {shared}.{remarks}"


def _remarks(data: Preprocessed) -> list[str]:
    """Sentences on what the list of components leaves out."""
    remarks = []
    powers = data.scaling.transformation.power
    if powers.size > 1:
        for power, name in ((LOGARITHM, "logs (multiplicative)"), (SQUARE_ROOT, "square roots")):
            if np.any(powers == power):
                remarks.append(f"In {name}: {np.sum(powers == power)}")
    if data.noise.varies:
        table = data.noise.table
        ratio = np.sqrt(np.max(table.max(axis=0) / table.min(axis=0)))
        period = period_in_words(data.noise.period, data.calendar.timeline)
        remarks.append(f"The noise varies {ratio:.0f}-fold over {period}")
    if data.shapes:
        beats = list(dict.fromkeys(str(learned.library.beat) for learned in data.shapes))
        remarks.append(f"Shapes are compared over beats of about {_joined_with_and(beats)} rows")
    if data.is_holiday.any():
        remarks.append(f"Holidays set aside: {np.unique(data.calendar.days[data.is_holiday]).size}")
    return remarks


def _component_phrases(structure: StructuralParameters, scale: float | None = None) -> list[str]:
    """A phrase for each component, the trend first. Given a `scale`, they state their sizes."""

    def sized(words: str, variance: float, suffix: str = "") -> str:
        return words if scale is None else f"{words} (sd {scale * variance**0.5:.3g}{suffix})"

    phrases = []
    if structure.slope_variance:
        phrases.append(sized("a trend whose slope drifts", structure.slope_variance, " a step"))
    if structure.level_variance:
        words = "a drifting level"
        if structure.trending and not structure.slope_variance:
            words += " with a steady slope"
        phrases.append(sized(words, structure.level_variance, " a step"))
    if not structure.drifts:
        phrases.append("a straight trend" if structure.trending else "a steady level")
    if structure.ar_variance:
        coefficient = f", coefficient {structure.ar_coefficient:g}"
        phrases.append(sized("AR(1) noise", structure.ar_variance, coefficient))
    if structure.noise_variance:
        phrases.append(sized("white noise", structure.noise_variance))
    return phrases


def _joined_with_and(phrases: list[str]) -> str:
    if len(phrases) == 1:
        return phrases[0]
    return f"{', '.join(phrases[:-1])} and {phrases[-1]}"
