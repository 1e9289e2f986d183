"""Starting values for factor analysis, from principal components. NumPy throughout."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ssjax.backend.checks import concrete
from ssjax.models.gp.kernels import Kernel

FLOOR_SHARE = 1e-4
"""The least noise that training allows a channel, as a share of its standard deviation."""

_IMPUTATIONS = 8
_TRIMS = 3
_SWEEPS = 12
_GUESS = 0.01
# A row is left out if a distance lies this many robust standard deviations above its median.
_FAR = 4.0
_MAD_TO_SCALE = 1.4826


class FactorStart(NamedTuple):
    """The arguments of a `GPFA`."""

    kernels: list[Kernel]
    loading: np.ndarray
    offset: np.ndarray
    noise_scale: np.ndarray
    noise_floor: np.ndarray


def start(
    kernels: Sequence[Kernel], ys: Any, times: Any, orthogonal: bool, robust: bool
) -> FactorStart:
    """What `GPFA.from_data` describes."""
    ys, count = _table(ys, len(kernels)), len(kernels)
    times = _elapsed(times, len(ys))
    if robust:
        ys = np.where(_outlying(ys, count, orthogonal)[:, None], np.nan, ys)
    rows = ~np.isnan(ys).all(axis=1)
    ys, times = ys[rows], times[rows]
    offset = _mean(ys)
    units = _units(ys - offset, orthogonal)
    data = (ys - offset) / units
    basis, scores = _principal_axes(data, count)
    noise = _noise_variances(data, basis, scores, orthogonal)
    nugget = basis.T @ (np.reshape(noise, (-1, 1)) * basis)
    floor = np.full_like(noise, FLOOR_SHARE**2)
    if not orthogonal:
        # Latents that have unit variance without their noise differ from these by a rotation.
        total = scores.T @ scores / len(scores)
        sizes, axes = np.linalg.eigh(total - nugget)
        sizes = np.sqrt(np.maximum(sizes, FLOOR_SHARE * max(sizes.max(), 1)))
        basis, scores = basis @ axes * sizes, scores @ axes / sizes
        nugget = (axes / sizes).T @ nugget @ (axes / sizes)
        # Twins share their noise, and a latent that copied it would gain without limit.
        usual = np.median(noise[noise > 0]) if noise.any() else 0
        floor = np.maximum(floor, usual * _has_twin(data))

    lags = 2 ** np.arange(max(int(np.log2(len(ys))) - 2, 1))
    changes = [scores[lag:] - scores[:-lag] for lag in lags]
    variograms = np.stack([change.T @ change / (2 * len(change)) for change in changes])
    # The noise adds the same at every lag, so the differences between lags are free of it.
    turn = _joint_eigenvectors(np.diff(variograms, axis=0) if len(lags) > 1 else variograms)
    found = np.einsum("ik,lij,jk->kl", turn, variograms - nugget, turn)
    gaps = np.array([np.median(times[lag:] - times[:-lag]) for lag in lags])
    expected, levels = map(np.array, _kernel_variograms(tuple(kernels), gaps, times[-1] / 2))
    turn = turn[:, _match(expected, found)]
    variances = np.maximum(np.mean((scores @ turn) ** 2, axis=0), FLOOR_SHARE**2)
    if orthogonal:
        variances, loading = variances * units**2, basis @ turn
    else:
        # Exactly zero for a constant channel, whose tiny noise would magnify any rounding.
        loading = (units * (_mean(data**2) > 0))[:, None] * (basis @ turn)
    factors = variances / np.where(levels > 0, levels, variances)
    scaled = [kernel._scaled(float(f)) for kernel, f in zip(kernels, factors, strict=True)]
    scale = np.sqrt(np.maximum(noise - floor, floor))
    return FactorStart(scaled, loading, offset, scale * units, np.sqrt(floor) * units)


def _noise_variances(
    data: np.ndarray, basis: np.ndarray, scores: np.ndarray, shared: bool
) -> np.ndarray:
    """The residuals' variances, made up for the share that went into the scores."""
    kept = 1 - np.sum(basis**2, axis=1)
    left, total = _mean((data - scores @ basis.T) ** 2), _mean(data**2)
    if shared:
        kept, left, total = kept.mean(), left.mean(), total.mean()
    # A channel that the axes span entirely leaves no residual to go by.
    return np.where(kept > _GUESS, left / np.maximum(kept, _GUESS), _GUESS * total)


def _table(ys: Any, count: int) -> np.ndarray:
    if concrete(ys) is None:
        raise TypeError("`GPFA.from_data` runs in NumPy: call it outside `jit` and `vmap`.")
    if hasattr(ys, "to_numpy"):
        ys = ys.to_numpy(dtype=float, na_value=np.nan)
    ys = np.ma.filled(np.ma.asarray(ys, dtype=float), np.nan)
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
    values = np.arange(length) if times is None else np.asarray(times)
    if values.dtype.kind in "OSU":
        values = np.asarray(times, dtype="datetime64[ns]")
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
    basis, scores = np.zeros((data.shape[1], count)), np.zeros((len(data), count))
    for _ in range(_IMPUTATIONS if missing.any() else 1):
        filled = np.where(missing, scores @ basis.T, data)
        basis = np.linalg.svd(filled, full_matrices=False)[2][:count].T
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
        off = np.sqrt(np.nanmean((data - scores @ basis.T) ** 2, axis=1))
        distances = np.column_stack([off, scores, -scores])
        excess = distances - np.median(distances, axis=0)
        limits = _FAR * _MAD_TO_SCALE * np.median(np.abs(excess), axis=0)
        # A distance that is nearly always the same has no scale to judge by.
        found = np.any((excess > limits) & (limits > FLOOR_SHARE * np.median(lengths)), axis=1)
        if 2 * found.sum() >= found.size:
            break
        far, data = found, data - _mean(data[~found])
        basis, _ = _principal_axes(data[~far], count)
    return np.isin(np.arange(len(ys)), np.flatnonzero(rows)[far])


def _has_twin(data: np.ndarray) -> np.ndarray:
    """Which standardised channels repeat another, up to sign."""
    columns = np.abs(np.nan_to_num(data)).T
    # Sorting by a fingerprint puts twins side by side, without comparing all pairs.
    order = np.argsort(columns @ np.cos(np.arange(len(data))))
    same = np.abs(np.diff(columns[order], axis=0)).max(axis=1) < FLOOR_SHARE
    return (np.append(same, False) | np.append(False, same))[np.argsort(order)]


def _joint_eigenvectors(matrices: np.ndarray) -> np.ndarray:
    """The rotation that makes symmetric matrices nearly diagonal (Cardoso and Souloumiac 1996)."""
    sizes = np.linalg.norm(matrices, axis=(1, 2), keepdims=True)
    matrices, turn = matrices / np.where(sizes > 0, sizes, 1), np.eye(matrices.shape[1])
    # Long lags rest on few independent pairs, so they count for less.
    matrices = matrices * 0.5 ** (np.arange(len(matrices))[:, None, None] / 2)
    for _, (i, j) in itertools.product(range(_SWEEPS), itertools.combinations(range(len(turn)), 2)):
        gap, cross = matrices[:, i, i] - matrices[:, j, j], 2 * matrices[:, i, j]
        angle = np.arctan2(2 * gap @ cross, gap @ gap - cross @ cross) / 4
        givens = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        for columns in (matrices, matrices.swapaxes(1, 2), turn):
            columns[..., [i, j]] = columns[..., [i, j]] @ givens
    return turn


@jax.jit
def _kernel_variograms(kernels: tuple[Kernel, ...], gaps: Any, middle: Any) -> tuple[Any, Any]:
    """Half the mean squared change of each latent over each gap, and its variance."""
    later = middle + gaps
    levels = [kernel(middle, middle) for kernel in kernels]
    changes = [
        (level + kernel(later, later)) / 2 - kernel(middle, later)
        for kernel, level in zip(kernels, levels, strict=True)
    ]
    return changes, levels


def _match(expected: np.ndarray, found: np.ndarray) -> np.ndarray:
    """For each kernel's variogram, the found one of most similar shape, by swaps."""
    peaks = [np.max(curves, axis=1, keepdims=True) for curves in (expected, found)]
    expected, found = (
        c / np.where(p > 0, p, 1) for c, p in zip((expected, found), peaks, strict=True)
    )
    costs = np.sum((expected[:, None] - found) ** 2, axis=2)
    order = np.arange(len(costs))
    for _, (i, j) in itertools.product(
        range(len(order)), itertools.combinations(range(len(order)), 2)
    ):
        if costs[i, order[j]] + costs[j, order[i]] < costs[i, order[i]] + costs[j, order[j]]:
            order[[i, j]] = order[[j, i]]
    return order
