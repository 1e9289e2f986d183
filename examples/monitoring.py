"""Watch three sensors hour by hour, and survive a restart.

python examples/monitoring.py
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import ssjax as sj

sj.enable_fast_loops()

hours = pd.date_range("2024-01-01", periods=24 * 30, freq="h")
daily = 5 * np.sin(2 * np.pi * hours.hour.to_numpy() / 24)
noise = np.random.default_rng(0).normal(size=(len(hours), 3))
readings = pd.DataFrame(daily[:, None] + noise, hours, ["inlet", "pump", "outlet"])
readings.loc["2024-01-20 03:00", "inlet"] += 15
readings.loc["2024-01-25 12:00":, "pump"] -= 6

detector = sj.Detector.fit(readings.loc[:"2024-01-14"])
print(detector.description)

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "detector.ssjax")
    sj.save(path, detector)
    for _, day in readings.loc["2024-01-15":].resample("D"):
        # Each day could be a new process: the file holds all that the detector knows.
        detector, report = sj.load(path).update(day)
        sj.save(path, detector)
        for event in report.events:
            print(f"{event.time}: {event.kind} of {event.size:+.1f} in {event.channels[0]}")
