"""The automatic model as a sum of the library's components, for a report's `model`."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ssjax.backend.trees import take
from ssjax.detection import tuning
from ssjax.detection.arrays import Matrix, Vector
from ssjax.detection.model.calendar import Period
from ssjax.detection.model.parameters import StructuralParameters
from ssjax.detection.model.scaling import Scaling
from ssjax.detection.model.transformation import IDENTITY
from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.models.base import Index, LinearModel, Shocks, TimeDelta
from ssjax.models.components.arma import ARMA
from ssjax.models.components.seasonal import Seasonal
from ssjax.models.components.trend import LocalLevel, LocalLinearTrend
from ssjax.models.components.white_noise import Noise
from ssjax.models.gp.kernels import Matern12
from ssjax.models.gp.process import GP
from ssjax.models.sum import Sum


class ChosenModel(NamedTuple):
    """The numbers of the automatic model, in the data's units, to build it from when asked."""

    structures: StructuralParameters
    """Stacked over channels."""
    spacing: Vector
    """The time, in the model's units, that each channel's variances are for."""
    periods: Vector
    """In the model's units of time."""
    harmonics: Int[np.ndarray, "seasons p"]
    seasonal_scales: Float[np.ndarray, "seasons p"]

    @staticmethod
    def of(
        structures: StructuralParameters,
        *,
        spacing: Vector,
        scaling: Scaling,
        level: Vector,
        seasons: Sequence[tuple[Period, Matrix]],
        mean_noise_scale: Vector,
        step: float,
    ) -> "ChosenModel":
        """From the standardised model. A transformation is linearised at the latest `level`.

        `step` is a step of the timeline in the model's units of time.
        """
        units = np.array([scaling.slope_at(value, channel) for channel, value in enumerate(level)])
        # Beyond 1e154 the data have no variance in float64, which matters only to this model.
        with np.errstate(over="ignore", invalid="ignore"):
            structures = structures.scaled(units**2)  # pyright: ignore[reportArgumentType]
        structures = structures._replace(
            noise_variance=structures.noise_variance * mean_noise_scale,
            ar_variance=structures.ar_variance * mean_noise_scale,
        )
        lengths = np.array([period.mean_length for period, _ in seasons])
        harmonics = np.zeros((len(seasons), level.size), int)
        scales = np.zeros(harmonics.shape)
        for index, (_, table) in enumerate(seasons):
            for channel in np.flatnonzero(table.any(axis=0)):
                shorter = [
                    length
                    for length, (_, other) in zip(lengths, seasons, strict=True)
                    if length < lengths[index] and other[:, channel].any()
                ]
                count = _harmonics(table[:, channel], lengths[index], shorter)
                harmonics[index, channel] = count
                if scaling.transformation.power[channel] != IDENTITY:
                    # A pattern that grows with the level has to drift if it is to be added to it.
                    each_cycle = tuning.MULTIPLICATIVE_SEASON_DRIFT * table[:, channel].std()
                    scales[index, channel] = (
                        units[channel] * each_cycle / np.sqrt(count * lengths[index] * step)
                    )
        return ChosenModel(
            structures=structures,
            spacing=spacing * step,
            periods=lengths * step,
            harmonics=harmonics,
            seasonal_scales=scales,
        )

    def build(self) -> LinearModel:
        """The model. With several channels, each component's name ends in its column number."""
        channels = self.spacing.size
        noise_scale = np.sqrt(self.structures.noise_variance)
        if channels == 1:
            return Sum([*self._components(0), Noise(float(noise_scale[0]))])
        parts = [
            InChannel(part=part, channel=channel, channel_count=channels)
            for channel in range(channels)
            for part in self._components(channel)
        ]
        return Sum([*parts, Noise(noise_scale)])

    def _components(self, channel: int) -> list[LinearModel]:
        structure = take(self.structures, channel)
        spacing = float(self.spacing[channel])
        level_scale = float(np.sqrt(structure.level_variance / spacing))
        slope_scale = float(np.sqrt(structure.slope_variance / spacing**3))
        parts: list[LinearModel] = [
            LocalLinearTrend(level_scale, slope_scale)
            if structure.trending
            else LocalLevel(level_scale)
        ]
        seasons = zip(self.periods, self.harmonics, self.seasonal_scales, strict=True)
        for period, harmonics, scales in seasons:
            if harmonics[channel]:
                scale = float(scales[channel])
                parts.append(Seasonal(float(period), scale, harmonics=int(harmonics[channel])))
        coefficient = float(structure.ar_coefficient)
        variance = float(structure.ar_variance) / (1 - coefficient**2)
        if coefficient > 0:
            # This is an AR(1) process that takes irregular times.
            kernel = Matern12(jnp.asarray(-spacing / np.log(coefficient)), jnp.asarray(variance))
            parts.append(GP(kernel, name="ar"))
        elif coefficient < 0 and spacing == 1:
            parts.append(
                ARMA([coefficient], scale=float(np.sqrt(structure.ar_variance)), name="ar")
            )
        elif coefficient < 0:
            parts.append(Noise(float(np.sqrt(variance)), name="ar"))
        return parts


def _harmonics(table: Vector, length: float, shorter_lengths: list[float]) -> int:
    """How many harmonics hold nearly all of a pattern, short of those that another season has."""
    power = np.cumsum(np.abs(np.fft.rfft(table)[1:]) ** 2)
    count = 1 + int(np.searchsorted(power, tuning.MODEL_SEASON_POWER * power[-1]))
    shared = [int(length / other) - 1 for other in shorter_lengths if (length / other).is_integer()]
    return min(count, int(length // 2), tuning.MODEL_MOST_HARMONICS, *shared)


class InChannel(LinearModel):
    """A model of one channel, as a term in a model of several."""

    part: LinearModel
    channel: int = eqx.field(static=True)
    channel_count: int = eqx.field(static=True)

    @property
    def name(self) -> str:  # pyright: ignore[reportIncompatibleMethodOverride]
        return f"{self.part.name}[{self.channel}]"

    @property
    def channels(self) -> int:
        return self.channel_count

    @property
    def state_size(self) -> int:
        return self.part.state_size

    @property
    def shock_names(self) -> tuple[str, ...]:
        return tuple(f"{shock}[{self.channel}]" for shock in self.part.shock_names)

    @property
    def discrete_time(self) -> bool:
        return self.part.discrete_time

    def check_time_deltas(self, dts: np.ndarray) -> None:
        self.part.check_time_deltas(dts)

    def build_prior(self) -> Belief:
        return self.part.build_prior()

    def build_transition(self, index: Index, dt: TimeDelta) -> Transition:
        return self.part.build_transition(index, dt)

    def build_shocks(self, index: Index, dt: TimeDelta) -> Shocks:
        return Shocks(*self.part.build_shocks(index, dt))

    def build_emission(self, index: Index) -> Emission:
        own = self.part.build_emission(index)
        unit = jnp.asarray(np.eye(self.channel_count)[self.channel], self.dtype)
        return Emission(
            matrix=unit[:, None] * own.matrix,
            offset=unit * own.offset,
            cov=jnp.diag(unit * own.cov[0]),
            independent=True,
        )
