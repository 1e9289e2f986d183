"""Write the files in `tests/io/version1_detectors/`, which every later release must open.

It must run on a release that writes format 1, as
`python -m tests.io.saving.write_version1_detectors`. A later format gets a folder of its own.
"""

import json
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import ssjax as sj

FOLDER = Path(__file__).parents[1] / "version1_detectors"
TRAIN = 240
OUTLIER_ROW = 290
SAVED_AT = 300
"""The outlier's event is still pending here."""
SHIFT_ROW = 330
ROWS = 360
NAMES = ("seasonal", "own_model", "own_method", "random_method")


def data_for(name):
    rows = np.arange(ROWS)
    values = np.random.default_rng(0).normal(size=(ROWS, 2))
    values[:, 0] += 15 * (rows == OUTLIER_ROW) + 12 * (rows >= SHIFT_ROW)
    if name != "seasonal":
        return pd.Series(values[:, 0])
    values += 5 * np.sin(2 * np.pi * rows / 24)[:, None]
    times = pd.date_range("2024-01-01", periods=ROWS, freq="h", tz="Europe/Paris")
    return pd.DataFrame(values, index=times, columns=["inlet", "outlet"])


def options_for(name):
    model = sj.LocalLevel(0.05) + sj.Noise(1.0)
    return {
        "seasonal": {},
        "own_model": {"model": model, "method": sj.ACM2()},
        "own_method": {"method": sj.ACM2()},
        "random_method": {"model": model, "method": sj.RBPF(8), "key": jax.random.key(1)},
    }[name]


def next_report(name, detector):
    data = data_for(name).iloc[SAVED_AT:]
    return detector.score(data if name == "seasonal" else data.to_numpy())


def outline(report):
    return [[event.row, event.kind, str(event.time), event.channels[0]] for event in report.events]


def main():
    FOLDER.mkdir(exist_ok=True)
    expected = {}
    for name in NAMES:
        data = data_for(name)
        detector = sj.Detector.fit(data.iloc[:TRAIN], **options_for(name))
        later = data.iloc[TRAIN:SAVED_AT]
        detector, _ = detector.update(later if name == "seasonal" else later.to_numpy())
        sj.save(FOLDER / f"{name}.ssjax", detector)
        report = next_report(name, detector)
        expected[name] = {
            "scores": report.score.tolist(),
            "alerts": np.flatnonzero(report.alert >= 0.5).tolist(),
            "events": outline(report),
            "sizes": [event.size for event in report.events],
        }
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")

    values = data_for("own_model").to_numpy()[OUTLIER_ROW - 30 : OUTLIER_ROW + 10]
    results = {
        "report": sj.detect(values, train=20),
        "ewma": sj.charts.ewma(values),
        "cusum": sj.charts.cusum(values),
        "scores": sj.metrics.event_scores(values > 10, values > 10),
    }
    sj.save(FOLDER / "results.ssjax", results)

    # The files are mostly zeros, which a saved file may not compress, but an archive of them may.
    with zipfile.ZipFile(FOLDER / "files.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for path in sorted(FOLDER.glob("*.ssjax")):
            archive.write(path, path.name)
            path.unlink()


if __name__ == "__main__":
    main()
