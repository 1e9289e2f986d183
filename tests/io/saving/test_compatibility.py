"""Every exported class can be saved, and the files of each format still open and go on."""

import json
import shutil

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssjax as sj
from ssjax.filters.learning_smc.scale_monitor import ScaleMonitor
from ssjax.io.stream.checkpoint import Checkpoint
from tests.cli.conftest import ssjax  # noqa: F401
from tests.cli.feeds import HEADER, LINES, TRAIN, VALUES
from tests.io import write_version2
from tests.io.specimens import (
    SERIES,
    assert_identical,
    exported_classes,
    filled,
    fresh_state,
    model_for,
    specimens,
)
from tests.io.write_version1 import CUTS, FOLDER, PAST


@pytest.fixture(scope="module")
def made():
    return specimens()


@pytest.fixture(scope="module")
def expected():
    return json.loads((FOLDER / "expected.json").read_text())


def identity(length):
    return length


def test_every_exported_class_and_state_comes_back(made, tmp_path):
    everything = made | {"Detector": sj.Detector.fit(VALUES[:TRAIN])}
    assert {name: type(value) for name, value in everything.items()} == exported_classes()
    for name, method in made.items():
        if isinstance(method, sj.Method):
            shapes = fresh_state(model_for(name, made), method)
            everything[f"{name} state"] = jax.tree.map(filled, shapes)
    sj.save(tmp_path / "all", everything)
    loaded = sj.load(tmp_path / "all")
    assert_identical(loaded, everything)
    assert jax.tree.structure(loaded) == jax.tree.structure(everything)


def test_version_1_classes_open(made):
    loaded, classes = sj.load(FOLDER / "classes.ssjax"), exported_classes()
    assert all(type(value) is classes[name] for name, value in loaded.items())
    assert (loaded["ARMA"].ar.tolist(), loaded["Seasonal"].period) == ([0.5], 4)


def test_version_1_states_fit_todays_methods(made):
    for name, (model, method, state) in sj.load(FOLDER / "states.ssjax").items():
        fresh = fresh_state(model, method)
        if isinstance(method, sj.RobustFilter):
            # It resumes from the Kalman filter's state, which is all that format 1 holds.
            fresh = fresh.kalman_state
        elif isinstance(method, sj.CEBASS | sj.RBPF | sj.IMM):
            fresh = fresh._replace(start=None)
        if isinstance(method, sj.CEBASS):
            fresh = fresh._replace(joint_sizes=None)
        assert jax.eval_shape(lambda s=state: s) == fresh, name


@pytest.mark.parametrize("name", ["Kalman", "ACM2"])
def test_version_1_states_go_on_as_one_pass_did(made, expected, name):
    model, method, state = sj.load(FOLDER / "states.ssjax")[name]
    rest = sj.filter(model, SERIES[PAST:], method=method, state=state, keep="log_density")
    np.testing.assert_allclose(rest.log_density, expected["log_densities"][name], rtol=1e-8)


def test_a_version_1_state_that_draws_goes_on_with_all_that_it_had_learned(made, expected):
    """Its later draws are not the release's, whose densities are one sample of the same law."""
    model, method, state = sj.load(FOLDER / "states.ssjax")["CEBASS"]

    def go_on(key):
        resumed = state._replace(key=key)
        return sj.filter(model, SERIES[PAST:], method=method, state=resumed).log_density

    densities = jax.vmap(go_on)(jax.random.split(jax.random.key(0), 200))
    released = np.array(expected["log_densities"]["CEBASS"])
    assert np.all(np.abs(released - densities.mean(axis=0)) <= 4 * densities.std(axis=0))
    # The first row's density hardly depends on any draw, so it pins the saved particles.
    np.testing.assert_allclose(densities[:, 0], released[0], atol=1e-3)


def test_version_1_results_open_whole():
    """Release 36d609e wrote one result of each kind, with 0, 1, 2, ... in each array."""
    sj.register(identity, name="double")
    path = FOLDER.with_name("version1_results") / "results.ssjax"
    results = sj.load(path)
    assert type(results["smooth"]) is sj.SmoothResult
    assert type(results["fit"]) is sj.FitResult
    assert results["smooth"].components["level"].mean[:, 0].tolist() == list(range(6))
    assert results["own psi"].psi.weight(jnp.asarray(3.0)) == 1
    with np.load(path) as archive:
        stored = [name for name in archive.files if name != "header.json"]
    arrays = [leaf for leaf in jax.tree.leaves(results) if eqx.is_array(leaf)]
    # The one state of `LearningSMC` has gained a monitor.
    assert len(arrays) == len(stored) + len(ScaleMonitor._fields)


def test_version_1_checkpoints_go_on(ssjax, expected):  # noqa: F811
    history = Checkpoint.load(FOLDER / "training.ssjax").history
    assert [row.values[0] for row in history] == VALUES[: CUTS["training"]].tolist()
    shutil.copy(FOLDER / "stream.ssjax", "state")
    output = ssjax("stream", "--state", "state", feed=HEADER + "".join(LINES)).stdout
    lines = [json.loads(line) for line in output.splitlines()]
    assert lines[0]["row"] == CUTS["stream"]
    # The score has changed since, but goes on at about the same size.
    scores = [line["score"] for line in lines[:20]]
    assert 0.5 < np.mean(scores) / np.mean(expected["scores"]) < 2
    assert [[e["row"], e["kind"]] for line in lines for e in line["events"]] == expected["events"]


def test_version_2_classes_and_states_open_whole(made):
    loaded, classes = sj.load(write_version2.FOLDER / "classes.ssjax"), exported_classes()
    assert all(type(value) is classes[name] for name, value in loaded.items())
    assert (loaded["ARMA"].ar.tolist(), loaded["Seasonal"].period) == ([0.5], 4)
    for model, method, state in sj.load(write_version2.FOLDER / "states.ssjax").values():
        assert_identical(state, jax.tree.map(filled, fresh_state(model, method)))


def test_a_version_2_detector_goes_on_with_the_same_forecasts():
    detector, levels = sj.load(write_version2.FOLDER / "detector.ssjax")
    np.testing.assert_allclose(detector.score(VALUES[TRAIN:]).level, levels, rtol=1e-8)
