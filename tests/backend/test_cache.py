import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import ssjax as sj
from ssjax.backend import trace_cache
from ssjax.filters.kalman import step
from tests.contract import KEY, assert_same

SCRIPT = """
import sys
import jax
import ssjax as sj

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
model = sj.LocalLevel() + sj.Noise()
jax.jit(lambda x: x + 1)(0.0)  # JAX has already compiled without a cache.
print(sj.enable_cache(sys.argv[1]))
sj.log_likelihood(model, [1.0, 2.0, 4.0])
print(events.count("cache_misses"), events.count("cache_hits"))
"""


def test_a_second_process_compiles_nothing(tmp_path):
    settings = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}

    def run():
        command = [sys.executable, "-c", SCRIPT, str(tmp_path / "new" / "cache")]
        done = subprocess.run(command, env=settings, capture_output=True, text=True, check=True)
        folder, counts = done.stdout.splitlines()
        assert folder == command[-1]
        return [int(count) for count in counts.split()]

    misses, _ = run()
    assert misses > 0
    second_misses, hits = run()
    assert second_misses == 0 and hits >= misses


@pytest.fixture
def traces(tmp_path, monkeypatch):
    """The folder of saved traces. Forgetting JAX's own stands for a new process."""
    monkeypatch.setattr(trace_cache, "_folder", tmp_path)
    monkeypatch.setattr(trace_cache, "_sources_changed", lambda: False)
    jax.clear_caches()
    return tmp_path


YS = np.array([1.0, np.nan, 2.0, 4.0])


def level(name="level"):
    return sj.LocalLevel(0.5, name=name) + sj.Noise(1.0)


def test_a_saved_trace_is_replayed_and_gives_the_same_result(traces, monkeypatch):
    first = sj.filter(level(), YS)
    jax.clear_caches()
    monkeypatch.setattr(step.gaussian, "update", None)
    again = sj.filter(level(), YS)
    assert type(again) is type(first) and again.state_names == first.state_names
    assert_same(again, first, 0)
    with pytest.raises(TypeError, match="not callable"):
        jax.jit(sj.filter)(level(), YS)


def test_whatever_a_trace_depends_on_has_an_entry_of_its_own(traces, monkeypatch):
    def entries_after(*args, **options):
        sj.log_likelihood(*args, **options)
        return len(list(traces.iterdir()))

    assert entries_after(level(), YS) == 1
    assert entries_after(level(), 2 * YS) == 1
    assert entries_after(level("other"), YS) == 2
    assert entries_after(level(), YS.astype(np.float32)) == 3
    with jax.default_matmul_precision("highest"):
        assert entries_after(level(), YS) == 4
    jax.clear_caches()
    monkeypatch.setattr(trace_cache, "_digest_of_sources", lambda: b"a later release")
    assert entries_after(level(), YS) == 5


class OwnKalman(sj.Kalman):
    pass


def own_prior(model):
    return -model["noise"].scale


def test_a_users_class_or_function_is_always_traced(traces):
    sj.log_likelihood(level(), YS, method=OwnKalman())
    sj.fit(level(), YS, log_prior=own_prior, max_steps=1, standard_errors=False)
    assert not list(traces.iterdir())


def test_a_damaged_trace_is_written_again(traces):
    options = {"method": sj.Bootstrap(8), "key": KEY}
    model = sj.GP(sj.kernels.Matern12(3.0)) + sj.Noise(1.0)
    expected = sj.filter(model, YS, **options)
    (entry,) = traces.iterdir()
    whole = entry.read_bytes()
    entry.write_bytes(whole[:100])
    jax.clear_caches()
    assert_same(sj.filter(model, YS, **options), expected, 0)
    assert len(entry.read_bytes()) > len(whole) / 2
