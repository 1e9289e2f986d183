import os
import subprocess
import sys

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
