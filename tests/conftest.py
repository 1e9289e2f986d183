"""Settings for the whole suite.

Tests run in float64 with fast loops. Set SSJAX_TEST_FAST_LOOPS=0 to run them without. Most of
their time is compilation, so LLVM's optimiser is off; set SSJAX_TEST_OPTIMIZE=1 to turn it on.
"""

import gc
import os

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import ssjax as sj
from ssjax.io.saving import registry

if os.environ.get("SSJAX_TEST_OPTIMIZE") != "1":
    os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
    # XLA aborts on a flag that it does not know, and this one has been tried on JAX 0.10 alone.
    if jax.__version__.startswith("0.10."):
        os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
        # The workers keep every core busy, so compiling a program in parts would only add work.
        os.environ["XLA_FLAGS"] += " --xla_cpu_parallel_codegen_split_count=1"
if os.environ.get("SSJAX_TEST_FAST_LOOPS") != "0":
    sj.enable_fast_loops()
jax.config.update("jax_enable_x64", True)
# Tracing makes many objects that all stay alive, and pytest's stack is long to copy into each one.
gc.set_threshold(50_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
os.environ["MPLBACKEND"] = "agg"

pytest.register_assert_rewrite("tests.contract")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each compiled program holds memory maps, of which a process has a limited number."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True, scope="module")
def _own_registry():
    """Which modules share a worker varies, so none may see the names that another registered."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(registry, "_registered", {})
        yield
