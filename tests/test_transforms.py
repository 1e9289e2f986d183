"""Second derivatives, threads, and JAX's stricter settings."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from tests.oracles import unit_level

YS = np.random.default_rng(0).normal(size=8)


@pytest.mark.parametrize("method", [sj.RBPF(4), sj.CEBASS(3)], ids=type)
@pytest.mark.slow
def test_a_hessian_equals_two_forward_derivatives(method):
    def total(scale):
        model = unit_level(observation_cov=scale**2)
        return sj.log_likelihood(model, YS, method=method, key=jax.random.key(0))

    assert_allclose(jax.hessian(total)(1.0), jax.jacfwd(jax.jacfwd(total))(1.0), rtol=1e-9)


def test_the_hessian_of_a_gaussian_process_equals_differences():
    def total(lengthscale):
        model = sj.GP(sj.kernels.Matern32(lengthscale)) + sj.Noise(1.0)
        return sj.log_likelihood(model, YS, times=np.arange(8.0) ** 1.2)

    differences = (total(2.001) - 2 * total(2.0) + total(1.999)) / 1e-6
    assert_allclose(jax.hessian(total)(2.0), differences, rtol=1e-5)


@pytest.mark.slow
def test_a_users_strict_promotion_rules_do_not_reach_the_library():
    def analyse():
        model = (
            sj.LocalLinearTrend() + sj.Regression(np.arange(20.0).reshape(10, 2) ** 2) + sj.Noise()
        )
        _, step = sj.ACM2().step(model, sj.ACM2().init(model), 1.0)
        return sj.smooth(model, YS).mean, sj.forecast(model, YS, 2).upper, step.mean

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = analyse()
    for pair in zip(found, analyse(), strict=True):
        assert_allclose(*pair)


def run_script(script, **settings):
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_names_can_be_first_used_from_many_threads():
    run_script(
        "import ssjax as sj; from concurrent.futures import ThreadPoolExecutor\n"
        "names = ['filter', 'smooth', 'fit', 'forecast', 'CEBASS', 'batch']\n"
        "assert all(ThreadPoolExecutor(6).map(lambda name: getattr(sj, name), names))"
    )


def test_fast_loops_keep_the_flags_in_a_file(tmp_path):
    (tmp_path / "flags").write_text("--xla_force_host_platform_device_count=3\n")
    script = "import jax, ssjax; assert ssjax.enable_fast_loops() and jax.device_count() == 3"
    run_script(script, XLA_FLAGS=str(tmp_path / "flags"))
