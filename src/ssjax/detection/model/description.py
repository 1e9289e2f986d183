"""The model in words, for a report's `description`."""

from collections import Counter
from collections.abc import Sequence

from ssjax.core.method import Method
from ssjax.detection.model.preprocessing import ChannelKind, Preprocessed
from ssjax.detection.model.structure import StructuralParameters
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
    calendar = data.timeline.calendar_periods()
    seasons = [_season_phrase(season.period, calendar) for season in data.seasons]
    if len(data.kinds) == 1:
        if not structures:
            return "A constant."
        level, *others = _component_phrases(structures[0], scale=float(data.scaling.scale[0]))
        words = _joined_with_and([level, *seasons, *others])
        return f"{words[0].upper()}{words[1:]}."

    counts = Counter(_joined_with_and(_component_phrases(structure)) for structure in structures)
    groups = [f"{count} with {components}" for components, count in counts.most_common()]
    for kind in (ChannelKind.EMPTY, ChannelKind.CONSTANT, ChannelKind.BINARY):
        if kind in data.kinds:
            groups.append(f"{data.kinds.count(kind)} {kind.name.lower()}")
    factor_phrase = "1 latent factor" if factors == 1 else f"{factors} latent factors"
    shared = _joined_with_and([*seasons, factor_phrase])
    return f"{len(data.kinds)} channels: {'; '.join(groups)}. They share {shared}."


def _season_phrase(period: float, calendar: dict[float, str]) -> str:
    if period in calendar:
        return f"a season of {calendar[period]} ({period:g} steps)"
    return f"a season of {period:g} steps"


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
