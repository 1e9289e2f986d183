"""GPFA against the same model as one dense filter."""

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import ssjax as sj
from ssjax import kernels as k
from ssjax.models.constraints import ORTHONORMAL
from tests.contract import assert_same, per_step
from tests.oracles import dense_posterior

CHANNELS, LENGTH = 5, 12
TIMES = np.cumsum([0, 0.3, 0, 1.2, 0.5, 40, 0.1, 0.7, 1e-3, 0.4, 0.9, 0.2])


def example(orthogonal, unit=1.0):
    rng = np.random.default_rng(0)
    loading = rng.normal(size=(CHANNELS, 3))
    kernels = [k.Matern32(2.0, unit**2), k.Matern32(0.7, 3 * unit**2), k.Brownian(unit**2 / 2)]
    return sj.GPFA(
        kernels,
        np.linalg.qr(loading)[0] if orthogonal else loading,
        offset=unit * rng.normal(size=CHANNELS),
        noise_scale=unit * (0.4 if orthogonal else rng.uniform(0.2, 1, CHANNELS)),
        orthogonal=orthogonal,
    )


def data(gaps=True):
    """A whole gap first, then partial ones that leave fewer cells than there are latents."""
    ys = np.random.default_rng(1).normal(size=(LENGTH, CHANNELS))
    if gaps:
        ys[2] = ys[5, 1] = ys[6, 1:] = ys[8, :3] = ys[9] = np.nan
    return ys


def dense(model):
    """In a sum, the structure is out of the filter's sight."""
    return model + sj.Noise(0.0)


@jax.jit
def matrices_of(model):
    moves = jax.vmap(lambda dt: model.transition_at(1, dt))(np.diff(TIMES, prepend=0))
    return moves, model.prior().cov


@pytest.mark.parametrize("orthogonal", [True, False])
@given(missing=st.sets(st.integers(0, LENGTH * CHANNELS - 1), max_size=40))
def test_every_output_equals_the_dense_filter(orthogonal, missing):
    model, gappy = example(orthogonal), data(gaps=False)
    gappy.flat[list(missing)] = np.nan
    for ys in (gappy, data()):
        fast, slow = (sj.filter(m, ys, times=TIMES) for m in (model, dense(model)))
        assert_same(per_step(fast), per_step(slow))
        assert_same(fast.state.belief, slow.state.belief)


def test_the_gate_equals_the_dense_gate():
    model, ys = example(orthogonal=True), data() / 4 + np.array(example(True).offset)
    ys[[3, 10], 2] += 30
    fast, slow = (sj.filter(m, ys, times=TIMES, method=sj.Gate()) for m in (model, dense(model)))
    assert np.flatnonzero(fast.info.weight == 0).tolist() == [3, 10]
    assert_same(per_step(fast), per_step(slow))


def test_smoothing_matches_dense_conditioning():
    model, ys = example(orthogonal=True), data()
    moves, prior = matrices_of(model)
    observation = np.array(model.loading) @ block_diag([1, 0], [1, 0], [1])
    matrices = {
        "transition": np.array(moves.matrix),
        "transition_cov": np.array(moves.cov),
        "transition_offset": np.zeros((LENGTH, 5)),
        "observation": [observation] * LENGTH,
        "observation_cov": [0.4**2 * np.eye(CHANNELS)] * LENGTH,
        "observation_offset": np.tile(model.offset, (LENGTH, 1)),
        "initial_mean": np.zeros(5),
        "initial_cov": np.array(prior),
    }
    found, exact = sj.smooth(model, ys, times=TIMES), dense_posterior(matrices, ys)
    assert_same((found.mean, found.cov, found.log_likelihood), (*exact[:2], exact.log_likelihood))


def test_gradient_matches_differences_of_the_dense_filter(rng):
    """From a loading of zeros and ones, a partial row couples the latents only to first order."""
    model = sj.GPFA(example(True).kernels, np.eye(CHANNELS, 3), noise_scale=0.4)
    direction = jax.tree.map(lambda x: rng.normal(size=x.shape), model)
    ends = (jax.tree.map(lambda x, d, h=h: x + h * d, model, direction) for h in (1e-6, -1e-6))
    up, down = (sj.filter(dense(end), data(), times=TIMES).log_likelihood for end in ends)
    _, slope = jax.jvp(lambda m: sj.log_likelihood(m, data(), times=TIMES), (model,), (direction,))
    assert_allclose(slope, (up - down) / 2e-6, rtol=1e-7)


def test_only_a_partly_missing_row_couples_the_latents():
    model, ys = example(orthogonal=True), data(gaps=False)
    ys[3] = np.nan
    assert not sj.filter(model, ys, times=TIMES).state.coupled
    assert sj.filter(model, data(), times=TIMES).state.coupled


@pytest.mark.parametrize("orthogonal", [True, False])
@pytest.mark.parametrize("unit", [2.0**-40, 2.0**40])
def test_rescaled_units(orthogonal, unit):
    plain = sj.filter(example(orthogonal), data(), times=TIMES)
    scaled = sj.filter(example(orthogonal, unit), unit * data(), times=TIMES)
    shift = np.log(unit) * np.sum(~np.isnan(data()))
    assert_allclose(scaled.log_likelihood + shift, plain.log_likelihood, rtol=1e-9)


@pytest.mark.parametrize("method", [sj.Kalman(), sj.Gate()], ids=["Kalman", "Gate"])
def test_scoring_forms_no_matrix_of_channels(method):
    model = sj.GPFA([k.Matern12(), k.Matern12(3.0)], np.eye(101, 2))
    score = jax.jit(lambda m, ys: sj.filter(m, ys, method=method, keep=("log_density", "info")))
    text = score.lower(model, np.zeros((7, 101))).as_text()
    assert "7x101x" in text and "101x101x" not in text


def test_moves_keep_the_loading_orthonormal_and_reach_every_direction(rng):
    start = np.linalg.qr(rng.normal(size=(6, 3)))[0]
    move = jax.jit(lambda x: ORTHONORMAL.apply(x, start, np.float64(1)))
    assert_allclose(move(np.zeros((6, 3))), start, atol=1e-15)
    moved = np.array(move(3 * rng.normal(size=(6, 3))))
    assert_allclose(moved.T @ moved, np.eye(3), atol=1e-13)
    slopes = [np.ravel(move(1e-7 * e.reshape(6, 3)) - start) / 1e-7 for e in np.eye(18)]
    assert np.linalg.matrix_rank(slopes, tol=1e-3) == np.sum(np.any(np.abs(slopes) > 1e-6, 1)) == 12


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"loading": np.ones((3, 2))}, "orthonormal columns"),
        ({"loading": np.eye(3)}, "a column for each of the 2 kernels"),
        ({"kernels": k.Matern12()}, "one kernel a latent"),
        ({"noise_scale": [1.0, 2.0, 3.0]}, "scalar unless `orthogonal=False`"),
        ({"noise_scale": 0.0}, "needs noise in every channel"),
        ({"offset": [1.0, 2.0]}, r"shape \(3,\)"),
    ],
)
def test_bad_models_are_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sj.GPFA(**({"kernels": [k.Matern12()] * 2, "loading": np.eye(3, 2)} | arguments))
