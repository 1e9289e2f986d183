"""What the suite's settings hide. XLA reads its flags once, so each test has its own process."""

import os
import subprocess
import sys

import pytest

from tests.oracles import ROOT

FUSION = """
import re
import jax
import numpy as np
import pytest
import ssjax as sj

sj.enable_fast_loops()
jax.config.update("jax_enable_x64", True)
dense = sj.LinearGaussian(
    transition=0.9 * np.eye(4),
    transition_cov=np.eye(4),
    observation=np.ones((2, 4)),
    observation_cov=np.eye(2),
    initial_cov=np.eye(4),
)
trend = sj.LocalLinearTrend() + sj.Noise()
for model in (dense, trend):
    ys = np.zeros((500, model.channels))
    text = jax.jit(sj.filter).lower(model, ys).compile().as_text()
    entry = text[text.index("ENTRY"):]
    assert "xla_cpu_small_call" in entry, "no loop was fused"
    assert not re.search(r"\\bwhile\\(", entry), "a loop is left outside the fused kernel"
"""

DEFAULTS = """
import jax
import numpy as np
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents
import ssjax as sj

assert not jax.config.jax_enable_x64
rng = np.random.default_rng(0)
ys = np.cumsum(0.5 * rng.normal(size=1100)) + rng.normal(size=1100)
ys[[3, 40, 41]] = np.nan
peer = UnobservedComponents(ys, "llevel", use_exact_diffuse=True).fit(disp=False)

fitted = sj.fit(sj.LocalLevel() + sj.Noise(), ys, standard_errors=False)
model = fitted.model
assert fitted.converged and model.dtype == np.float32
assert_allclose([model["noise"].scale, model["level"].scale], np.sqrt(peer.params), rtol=5e-3)

scales = [float(model["noise"].scale), float(model["level"].scale)]
peer = peer.model.smooth(np.square(scales))
smoothed = sj.smooth(model, ys)
assert smoothed.ok
assert_allclose(smoothed.mean[:, 0], peer.smoothed_state[0], atol=1e-4)
assert_allclose(smoothed.cov[:, 0, 0], peer.smoothed_state_cov[0, 0], rtol=1e-4)
assert_allclose(smoothed.log_likelihood, peer.llf_obs[1:].sum(), rtol=1e-5)
assert_allclose(sj.forecast(model, ys, 3).mean[:, 0], peer.forecast(3), atol=1e-4)

ys[500] += 100
robust = sj.filter(model, ys, method=sj.ACM2())
assert robust.ok and robust.info.weight[500] == 0
"""


def run_with_no_flags(script):
    settings = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    settings.pop("JAX_ENABLE_X64", None)
    done = subprocess.run(
        [sys.executable, "-c", script], env=settings, cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_the_small_kalman_loop_fuses_under_fast_loops():
    run_with_no_flags(FUSION)


@pytest.mark.slow
def test_the_core_runs_in_float32_with_the_optimiser_and_no_fast_loops():
    run_with_no_flags(DEFAULTS)
