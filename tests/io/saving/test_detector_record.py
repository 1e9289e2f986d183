"""A detector is saved as a flat record, and those of format 1 open and go on."""

import json
import zipfile

import numpy as np
import pytest

import ssjax as sj
from ssjax.detection.online import record
from ssjax.io.saving.archive import load_with_notes
from ssjax.io.stream.checkpoint import Checkpoint
from tests.cli.feeds import TIMES, VALUES
from tests.io.saving.write_version1_detectors import (
    FOLDER,
    NAMES,
    OUTLIER_ROW,
    SAVED_AT,
    next_report,
    outline,
)
from tests.io.specimens import assert_identical

EXPECTED = json.loads((FOLDER / "expected.json").read_text())
FORECASTS = json.loads((FOLDER / "forecasts.json").read_text())
"""Release 36d609e's `level` and `upper` in `next_report`."""


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("version1_detectors")
    with zipfile.ZipFile(FOLDER / "files.zip") as archive:
        archive.extractall(folder)
    return folder


def header_of(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("header.json"))


def copy_with_header(source, target, header):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            new.writestr(name, json.dumps(header) if name == "header.json" else old.read(name))


@pytest.mark.parametrize("name", NAMES)
def test_format_1_detectors_go_on(files, name):
    assert header_of(files / f"{name}.ssjax")["version"] == 1
    detector = sj.load(files / f"{name}.ssjax")
    assert detector.rows_seen == SAVED_AT
    assert [event.row for event in detector.pending] == [OUTLIER_ROW]
    report = next_report(name, detector)
    expected = EXPECTED[name]
    assert outline(report) == expected["events"]
    assert np.flatnonzero(report.alert >= 0.5).tolist() == expected["alerts"]
    # A method that draws is promised the same events, but not the same draws.
    if name != "random_method":
        # The score has changed since, and the forecasts show that nothing learned was lost.
        np.testing.assert_allclose([report.level, report.upper], FORECASTS[name], rtol=1e-8)
        np.testing.assert_allclose([e.size for e in report.events], expected["sizes"], rtol=1e-8)


def old_array(path, fields):
    """An array of the format 1 detector in this file, by the release's names for its fields."""
    node = header_of(path)["value"]
    for name in fields.split("."):
        node = node["fields"][name]
    with np.load(path) as archive:
        return archive[node["numpy"]]


@pytest.mark.parametrize("name", NAMES)
def test_format_1_detectors_keep_what_they_had_found_ordinary(files, name):
    """The forecasts do not show this: it decides the alarms and scales the score."""
    path = files / f"{name}.ssjax"
    detector = sj.load(path)
    state = detector.state
    calibration = state.calibration
    added = ("value/1", "shape/1", "repeated deviation/1")
    is_old = ~np.isin(detector.to_saved()["statistic_names"], added)
    by_statistic = {
        "state.averages": state.statistics,
        "state.width": state.statistic_sd,
        "state.power": state.statistic_mean_square,
        "state.calibration.peaks.heights": calibration.maxima.peaks,
        "state.calibration.newer_peaks.heights": calibration.newer_maxima.peaks,
        "state.calibration.ceiling": calibration.tail_threshold,
        "state.calibration.heaviness": calibration.tail_index,
        "monitor.model_widths": detector.monitor.model_sd,
    }
    for fields, kept in by_statistic.items():
        np.testing.assert_array_equal(kept[..., is_old, :], old_array(path, fields), fields)
    others = {
        "state.calibration.peaks.rows": calibration.maxima.rows,
        "state.usual_sizes": state.signal_memory.mean_sizes,
        "monitor.precisions": detector.monitor.precisions,
    }
    for fields, kept in others.items():
        np.testing.assert_array_equal(kept, old_array(path, fields), fields)


def test_a_format_1_checkpoint_forecasts_as_the_release_did():
    detector = Checkpoint.load(FOLDER.parent / "version1" / "stream.ssjax").detector
    rows = slice(detector.rows_seen, None)
    report = detector.score(VALUES[rows], times=TIMES[rows])
    # Release 36d609e's `level` and `upper`, at the first of these rows and the last.
    expected = [[20.06698848471958, 31.824355656024515], [22.0303562550226, 33.9872438497349]]
    found = [report.level[[0, -1], 0], report.upper[[0, -1], 0]]
    np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize("name", NAMES)
def test_the_record_is_flat_and_loses_nothing(files, name, tmp_path):
    detector = sj.load(files / f"{name}.ssjax")
    sj.save(tmp_path / "again", detector)
    assert_identical(sj.load(tmp_path / "again"), detector)
    entries = header_of(tmp_path / "again")["value"]["fields"]
    nested = {entry for entry, node in entries.items() if '"class"' in json.dumps(node)}
    assert nested <= (set() if name == "seasonal" else {"model", "method", "filter_state"})


def test_a_detector_is_migrated_wherever_it_sits(files, tmp_path):
    source = files / "seasonal.ssjax"
    header = header_of(source)
    node = header["value"]
    header["value"] = {"dict": [["pumps", {"list": [{"tuple": [1, node]}]}]]}
    header["notes"] = {"class": "ssjax.Fixed", "fields": {"value": node}}
    copy_with_header(source, tmp_path / "nested", header)
    value, notes = load_with_notes(tmp_path / "nested")
    assert_identical(value, {"pumps": [(1, sj.load(source))]})
    assert_identical(notes.value, sj.load(source))


def test_a_newer_record_asks_for_an_upgrade(files, tmp_path):
    detector = sj.load(files / "seasonal.ssjax")
    newer = record.RECORD_VERSION + 1
    with pytest.raises(LookupError, match="Upgrade ssjax"):
        sj.Detector.from_saved(detector.to_saved() | {"version": newer})
    sj.save(tmp_path / "present", detector)
    header = header_of(tmp_path / "present")
    header["value"]["fields"]["version"] = newer
    copy_with_header(tmp_path / "present", tmp_path / "newer", header)
    with pytest.raises(ValueError, match=f"detector of version {newer}.*Upgrade ssjax"):
        sj.load(tmp_path / "newer")


def test_format_1_results_open(files):
    results = sj.load(files / "results.ssjax")
    assert isinstance(results["report"], sj.Report)
    assert [(event.row, event.kind) for event in results["report"].events] == [(30, "outlier")]
    assert results["scores"].f1 == 1
    assert results["cusum"].alarm[30]
    assert sj.charts.ewma(np.zeros(3), state=results["ewma"].state).statistic[0] != 0
