import ipaddress
import json
import os
import runpy
import socket
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from tests.oracles import ROOT, unit_level

EXAMPLE = str(ROOT / "examples/many_series.py")


def gloo_stays_on_loopback():
    """Gloo listens at whatever the host's name resolves to, and JAX has no setting for that."""
    try:
        found = socket.getaddrinfo(socket.gethostname(), None)
    except OSError:
        return False
    return all(ipaddress.ip_address(entry[4][0]).is_loopback for entry in found)


def launch(processes, devices):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment["JAX_PLATFORMS"] = "cpu"
    command = [sys.executable, EXAMPLE, f"--coordinator={address}", f"--processes={processes}"]
    command.append(f"--cpu-devices={devices}")
    children = [
        subprocess.Popen([*command, f"--rank={rank}"], env=environment, stdout=subprocess.PIPE)
        for rank in range(processes)
    ]
    try:
        outputs = [child.communicate(timeout=600)[0].decode() for child in children]
    finally:
        for child in children:
            child.kill()
    assert [child.returncode for child in children] == [0] * processes
    return [json.loads(output[output.index('{"devices"') :]) for output in outputs]


@pytest.mark.slow
def test_devices_and_processes_give_the_single_device_answer():
    # Where two processes cannot be held to loopback, one process takes all four devices.
    reports = launch(2, 2) if gloo_stays_on_loopback() else launch(1, 4)
    example = runpy.run_path(EXAMPLE)
    alone = example["analyse"](range(example["SENSORS"]))
    scores = {}
    for report in reports:
        assert report["devices"] == 4 and report["converged"]
        assert_allclose(report["log_likelihood"], alone["log_likelihood"], rtol=1e-12)
        for name in ("drift_variance", "noise_variance"):
            assert_allclose(report[name], alone[name], rtol=1e-9)
        assert not scores.keys() & report["score_per_row"].keys()
        scores |= report["score_per_row"]
    assert list(scores) == list(alone["score_per_row"])
    assert_allclose(list(scores.values()), list(alone["score_per_row"].values()), rtol=1e-9)
    assert min(scores, key=scores.get) == str(example["FAULTY"])


def test_a_mesh_must_be_one():
    with pytest.raises(TypeError, match=r"jax\.make_mesh"):
        sj.fit(unit_level(), np.zeros((2, 5, 1)), mesh=2)
