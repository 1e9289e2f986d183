"""A Kalman filter written by hand for numba: the limit that a loop on one core can approach.

It is compiled for one size, so that every loop has a constant length, and allocates nothing
inside the loop. It does the least that gives the answer: it decorrelates the noise once, updates
on one cell at a time, and handles no gaps, singular covariances or huge priors.
"""

import functools
import math

import numba
import numpy as np


def compiled_filter(matrices, ys):
    """Filtered means, covariances and the log-likelihood."""
    a, q, c, r, mean, cov = matrices
    root = np.linalg.cholesky(r)
    scales = np.diag(root)
    inverse_ldl_factor = np.linalg.inv(root / scales)
    # NumPy asks for huge pages, which numba's own allocator does not.
    means, covs = np.empty((len(ys), *mean.shape)), np.empty((len(ys), *cov.shape))
    loop = _loop_of_size(*c.shape[::-1])
    total = loop(
        a, q, inverse_ldl_factor @ c, scales**2, inverse_ldl_factor, mean, cov, ys, means, covs
    )
    return means, covs, total


@functools.cache
def _loop_of_size(n, p):
    @numba.njit(fastmath={"contract"}, error_model="numpy")
    def loop(a, q, c, noise, inverse_ldl_factor, first_mean, first_cov, ys, means, covs):
        mean, cov = first_mean.copy(), first_cov.copy()
        cross, moved = np.empty(n), np.empty((n, n))
        total = 0.0
        for t in range(len(ys)):
            for cell in range(p):
                residual, variance = 0.0, noise[cell]
                for k in range(cell + 1):
                    residual += inverse_ldl_factor[cell, k] * ys[t, k]
                for i in range(n):
                    entry = 0.0
                    for k in range(n):
                        entry += cov[i, k] * c[cell, k]
                    cross[i] = entry
                    variance += c[cell, i] * entry
                    residual -= c[cell, i] * mean[i]
                precision = 1 / variance
                for i in range(n):
                    gain = cross[i] * precision
                    mean[i] += gain * residual
                    for j in range(n):
                        cov[i, j] -= gain * cross[j]
                total -= (math.log(2 * math.pi * variance) + residual**2 * precision) / 2
            for i in range(n):
                means[t, i] = mean[i]
                for j in range(n):
                    covs[t, i, j] = cov[i, j]
            for i in range(n):
                entry = 0.0
                for k in range(n):
                    entry += a[i, k] * means[t, k]
                mean[i] = entry
                for j in range(n):
                    entry = 0.0
                    for k in range(n):
                        entry += a[i, k] * cov[k, j]
                    moved[i, j] = entry
            for i in range(n):
                for j in range(i + 1):
                    entry = q[i, j]
                    for k in range(n):
                        entry += moved[i, k] * a[j, k]
                    cov[i, j] = cov[j, i] = entry
        return total

    return loop
