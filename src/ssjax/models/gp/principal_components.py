"""Starting values for factor analysis, from principal components. NumPy throughout."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ssjax.backend.checks import concrete
from ssjax.frames.read import read_concrete
from ssjax.frames.times import time_array
from ssjax.models.gp.kernels import Kernel

FLOOR_SHARE = 1e-4
"""The least noise that training allows a channel, as a share of its standard deviation."""

_IMPUTATIONS = 8
"""How often missing cells are filled in from the fit, and the fit repeated."""
_TRIMS = 3
"""How often outlying rows are left out, and the axes found again."""
_JACOBI_SWEEPS = 12
"""How often the joint diagonalisation visits each pair of axes."""
_LEAST_RESIDUAL_SHARE = 0.01
"""If less of a channel lies outside the axes, this share of its variance is taken as its noise."""
_OUTLIER_THRESHOLD = 4.0
"""A row is left out if a distance is this many robust standard deviations above its median."""
_MAD_TO_SCALE = 1.4826
"""The standard deviation of a normal distribution, over its median absolute deviation."""


class FactorStart(NamedTuple):
    """The arguments of a `GPFA`."""

    kernels: list[Kernel]
    loading: np.ndarray
    offset: np.ndarray
    noise_scale: np.ndarray
    noise_floor: np.ndarray


def starting_values(
    kernels: Sequence[Kernel], ys: Any, times: Any, *, orthogonal: bool, robust: bool
) -> FactorStart:
    """What `GPFA.from_data` describes."""
    count = len(kernels)
    ys = _table(ys, count)
    times = _elapsed(times, len(ys))
    if robust:
        ys = np.where(_outlying(ys, count, orthogonal)[:, None], np.nan, ys)
    observed_rows = ~np.isnan(ys).all(axis=1)
    ys = ys[observed_rows]
    times = times[observed_rows]

    offset = _mean(ys)
    units = _units(ys - offset, orthogonal)
    data = (ys - offset) / units
    basis, scores = _principal_axes(data, count)
    noise = _noise_variances(data, basis, scores, orthogonal)
    score_noise_cov = basis.T @ (np.reshape(noise, (-1, 1)) * basis)
    floor = np.full_like(noise, FLOOR_SHARE**2)
    if not orthogonal:
        # Latents that have unit variance without their noise differ from these by a rotation.
        score_cov = scores.T @ scores / len(scores)
        eigenvalues, axes = np.linalg.eigh(score_cov - score_noise_cov)
        sizes = np.sqrt(np.maximum(eigenvalues, FLOOR_SHARE * max(eigenvalues.max(), 1)))
        basis = basis @ axes * sizes
        scores = scores @ axes / sizes
        score_noise_cov = (axes / sizes).T @ score_noise_cov @ (axes / sizes)
        # Duplicated channels share their noise, and a latent that copied it would make the
        # likelihood unbounded.
        usual_noise = np.median(noise[noise > 0]) if noise.any() else 0
        floor = np.maximum(floor, np.where(_is_duplicate(data), usual_noise, 0))

    rotation = _rotation_to_latents(kernels, scores, score_noise_cov, times)
    variances = np.maximum(np.mean((scores @ rotation) ** 2, axis=0), FLOOR_SHARE**2)
    loading = basis @ rotation
    if orthogonal:
        variances = variances * units**2
    else:
        # Exactly zero for a constant channel, whose tiny noise would magnify any rounding.
        loading = np.where(_mean(data**2) > 0, units, 0)[:, None] * loading

    kernel_variances = np.array(_kernel_variances(tuple(kernels), times[-1] / 2))
    factors = variances / np.where(kernel_variances > 0, kernel_variances, variances)
    return FactorStart(
        kernels=[kernel.scaled(float(f)) for kernel, f in zip(kernels, factors, strict=True)],
        loading=loading,
        offset=offset,
        noise_scale=np.sqrt(np.maximum(noise - floor, floor)) * units,
        noise_floor=np.sqrt(floor) * units,
    )


def _rotation_to_latents(
    kernels: Sequence[Kernel], scores: np.ndarray, score_noise_cov: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """The rotation that leaves the scores uncorrelated at every lag, in the kernels' order."""
    # Powers of two, up to an eighth of the series.
    lags = 2 ** np.arange(max(int(np.log2(len(scores))) - 2, 1))
    changes = [scores[lag:] - scores[:-lag] for lag in lags]
    variograms = np.stack([change.T @ change / (2 * len(change)) for change in changes])
    # The noise adds the same at every lag, so the differences between lags are free of it.
    rotation = _joint_eigenvectors(np.diff(variograms, axis=0) if len(lags) > 1 else variograms)
    found = np.einsum("ik,lij,jk->kl", rotation, variograms - score_noise_cov, rotation)
    dts = np.array([np.median(times[lag:] - times[:-lag]) for lag in lags])
    expected = np.array(_kernel_variograms(tuple(kernels), dts, times[-1] / 2))
    return rotation[:, _match(expected, found)]


def _noise_variances(
    data: np.ndarray, basis: np.ndarray, scores: np.ndarray, shared: bool
) -> np.ndarray:
    """The residuals' variances, made up for the share of the noise that went into the scores."""
    residual_share = 1 - np.sum(basis**2, axis=1)
    residual_variance = _mean((data - scores @ basis.T) ** 2)
    variance = _mean(data**2)
    if shared:
        residual_share = residual_share.mean()
        residual_variance = residual_variance.mean()
        variance = variance.mean()
    # A channel that the axes span entirely leaves no residual to go by.
    return np.where(
        residual_share > _LEAST_RESIDUAL_SHARE,
        residual_variance / np.maximum(residual_share, _LEAST_RESIDUAL_SHARE),
        _LEAST_RESIDUAL_SHARE * variance,
    )


def _table(ys: Any, count: int) -> np.ndarray:
    if concrete(ys) is None:
        raise TypeError("`GPFA.from_data` runs in NumPy: call it outside `jit` and `vmap`.")
    ys = np.asarray(read_concrete(ys, "ys").values, float)
    if ys.ndim != 2 or ys.shape[1] < count:
        raise ValueError(
            f"`ys` must have shape (T, D), with at least one channel for each of the {count} "
            f"kernels, but has shape {ys.shape}."
        )
    if np.isinf(ys).any():
        raise ValueError(f"`ys` is infinite at row {np.argwhere(np.isinf(ys))[0, 0]}.")
    if np.sum(~np.isnan(ys).all(axis=1)) <= 2 * count:
        raise ValueError(f"`ys` needs more than {2 * count} observed rows for {count} latents.")
    return ys


def _elapsed(times: Any, length: int) -> np.ndarray:
    """The time since the first row, in seconds for dates."""
    values = np.arange(length) if times is None else time_array(times)
    if values.shape != (length,) or not np.all(values[1:] >= values[:-1]):
        raise ValueError(f"`times` must hold {length} times, one for each row and in order.")
    return (values - values[0]) / (np.timedelta64(1, "s") if values.dtype.kind in "mM" else 1)


def _mean(values: np.ndarray) -> np.ndarray:
    """Each column's mean: exact for a constant column, and zero for an empty one."""
    observed = ~np.isnan(values)
    first = np.nan_to_num(values[observed.argmax(axis=0), np.arange(values.shape[1])])
    return first + np.nansum(values - first, axis=0) / np.maximum(observed.sum(axis=0), 1)


def _units(centred: np.ndarray, shared: bool) -> np.ndarray:
    """One scale for all channels, or one for each. A constant channel takes the shared one."""
    variances = _mean(centred**2)
    typical = variances.mean() if variances.any() else np.float64(1)
    return np.sqrt(typical if shared else np.where(variances > 0, variances, typical))


def _principal_axes(data: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The leading axes and the rows' scores. Missing cells are filled in from the fit, in turns."""
    missing = np.isnan(data)
    basis = np.zeros((data.shape[1], count))
    scores = np.zeros((len(data), count))
    for _ in range(_IMPUTATIONS if missing.any() else 1):
        filled = np.where(missing, scores @ basis.T, data)
        basis = np.linalg.svd(filled, full_matrices=False).Vh[:count].T
        scores = filled @ basis
    return basis, scores


def _outlying(ys: np.ndarray, count: int, shared: bool) -> np.ndarray:
    """The rows that lie far from the main subspace, or far out in it (Hubert et al. 2005)."""
    rows = ~np.isnan(ys).all(axis=1)
    data = ys[rows] - np.ma.median(np.ma.masked_invalid(ys), axis=0).filled(0)
    if not shared:
        spreads = np.ma.median(np.ma.masked_invalid(np.abs(data)), axis=0).filled(0)
        data = data / np.where(spreads > 0, spreads, _units(data, shared))
    # No row can pull the first axes far, since all have been given the same length.
    lengths = np.sqrt(np.nansum(data**2, axis=1, keepdims=True))
    basis, _ = _principal_axes(data / np.where(lengths > 0, lengths, 1), count)
    far = np.zeros(len(data), bool)
    for _ in range(_TRIMS):
        scores = np.nan_to_num(data) @ basis
        for _ in range(_IMPUTATIONS):
            scores = np.where(np.isnan(data), scores @ basis.T, data) @ basis
        orthogonal_distance = np.sqrt(np.nanmean((data - scores @ basis.T) ** 2, axis=1))
        distances = np.column_stack([orthogonal_distance, scores, -scores])
        excess = distances - np.median(distances, axis=0)
        limits = _OUTLIER_THRESHOLD * _MAD_TO_SCALE * np.median(np.abs(excess), axis=0)
        # A distance that is nearly always the same has no scale to judge by.
        found = np.any((excess > limits) & (limits > FLOOR_SHARE * np.median(lengths)), axis=1)
        if 2 * found.sum() >= found.size:
            break
        far = found
        data = data - _mean(data[~found])
        basis, _ = _principal_axes(data[~far], count)
    return np.isin(np.arange(len(ys)), np.flatnonzero(rows)[far])


def _is_duplicate(data: np.ndarray) -> np.ndarray:
    """Which standardised channels repeat another, up to sign."""
    columns = np.abs(np.nan_to_num(data)).T
    # Sorting by a fingerprint puts duplicates side by side, without comparing all pairs.
    order = np.argsort(columns @ np.cos(np.arange(len(data))))
    same = np.abs(np.diff(columns[order], axis=0)).max(axis=1) < FLOOR_SHARE
    return (np.append(same, False) | np.append(False, same))[np.argsort(order)]


def _joint_eigenvectors(matrices: np.ndarray) -> np.ndarray:
    """The rotation that makes symmetric matrices nearly diagonal (Cardoso and Souloumiac 1996)."""
    sizes = np.linalg.norm(matrices, axis=(1, 2), keepdims=True)
    matrices = matrices / np.where(sizes > 0, sizes, 1)
    # Long lags rest on few independent pairs, so they count for less.
    matrices = matrices * 0.5 ** (np.arange(len(matrices))[:, None, None] / 2)
    rotation = np.eye(matrices.shape[1])
    for _ in range(_JACOBI_SWEEPS):
        for i, j in itertools.combinations(range(len(rotation)), 2):
            # The Givens angle that minimises the sum of squares of entry (i, j).
            difference = matrices[:, i, i] - matrices[:, j, j]
            cross = 2 * matrices[:, i, j]
            angle = np.arctan2(2 * difference @ cross, difference @ difference - cross @ cross) / 4
            givens = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
            for columns in (matrices, matrices.swapaxes(1, 2), rotation):
                columns[..., [i, j]] = columns[..., [i, j]] @ givens
    return rotation


@jax.jit
def _kernel_variances(kernels: tuple[Kernel, ...], time: Float[Array, ""]) -> list[Array]:
    return [kernel(time, time) for kernel in kernels]


@jax.jit
def _kernel_variograms(
    kernels: tuple[Kernel, ...], dts: Float[Array, " lags"], time: Float[Array, ""]
) -> list[Array]:
    """Half the mean squared change of each latent, over each time delta from `time`."""
    later = time + dts
    return [
        (kernel(time, time) + kernel(later, later)) / 2 - kernel(time, later) for kernel in kernels
    ]


def _match(expected: np.ndarray, found: np.ndarray) -> np.ndarray:
    """For each kernel's variogram, the found one of most similar shape.

    Pairs swap only for a strict gain, so equal kernels keep the order that was found.
    """
    costs = np.sum((_with_unit_peak(expected)[:, None] - _with_unit_peak(found)) ** 2, axis=2)
    order = np.arange(len(costs))
    for _ in range(len(order)):
        for i, j in itertools.combinations(range(len(order)), 2):
            if costs[i, order[j]] + costs[j, order[i]] < costs[i, order[i]] + costs[j, order[j]]:
                order[[i, j]] = order[[j, i]]
    return order


def _with_unit_peak(curves: np.ndarray) -> np.ndarray:
    peaks = np.max(curves, axis=1, keepdims=True)
    return curves / np.where(peaks > 0, peaks, 1)
