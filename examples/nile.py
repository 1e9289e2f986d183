"""Did the Nile drift, or did it break? One series under two explanations.

python examples/nile.py
"""

from pathlib import Path

import jax
import numpy as np

import ssjax as sj

sj.enable_fast_loops()
jax.config.update("jax_enable_x64", True)
years, flow = np.loadtxt(Path(__file__).parent / "data/nile.csv", delimiter=",", skiprows=1).T

# With Gaussian noise alone, maximum likelihood has to explain every move as drift.
drifting = sj.fit(sj.LocalLevel() + sj.Noise(), flow)
level, noise = drifting.model["level"].scale, drifting.model["noise"].scale
print(f"A level that drifts by {level:.0f} a year: log-likelihood {drifting.log_likelihood:.1f}")

# CE-BASS allows rare shifts, so the level can be still between them.
calm = sj.LocalLevel(0.0) + sj.Noise(noise)
method = sj.CEBASS(100, horizons=[1, 2, 4, 8, 16], probability=0.01)
found = sj.anomalies(calm, flow, method=method, key=jax.random.key(0))
print(f"A still level with rare shifts: log-likelihood {found.log_likelihood:.1f}")
for row, component in np.argwhere(found.probability > 0.2):
    chance, size = found.probability[row, component], found.size[row, component]
    print(f"  {years[row]:.0f}: {found.names[component]} {size:+.0f}, probability {chance:.2f}")
