"""What is saved comes back bit for bit, and what cannot be loaded says why."""

import errno
import json
import os
import stat
import sys
import zipfile
from typing import NamedTuple
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from hypothesis.extra import numpy as arrays

import ssjax as sj
from ssjax.io import atomic
from ssjax.io.saving import migrations, names, registry
from tests.io.specimens import assert_identical


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("saving") / "value.ssjax"


def level():
    return sj.LocalLevel(0.5) + sj.Noise(sj.Fixed(2.0))


def rewrite(path, edit=lambda header: None, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    edit(header := json.loads(members["header.json"]))
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, content in (members | {"header.json": json.dumps(header)}).items():
            archive.writestr(name, content)


SHAPES = arrays.array_shapes(min_dims=0, min_side=0, max_side=3)
ATOMS = st.none() | st.booleans() | st.integers() | st.floats() | st.text()
LEAVES = (
    ATOMS
    | arrays.arrays(arrays.scalar_dtypes() | arrays.unicode_string_dtypes(), SHAPES)
    | arrays.from_dtype(np.dtype("float32"))
    | arrays.arrays(st.sampled_from(["f4", "f8", "i4", "?"]), SHAPES).map(jax.device_put)
)
TREES = st.recursive(
    LEAVES,
    lambda trees: (
        st.lists(trees, max_size=3)
        | st.lists(trees, max_size=3).map(tuple)
        | st.dictionaries(st.text(max_size=3) | st.integers(0, 2), trees, max_size=3)
        | st.builds(sj.Step, trees, trees, trees, trees, trees, trees)
    ),
    max_leaves=10,
)


@settings(max_examples=80)
@given(TREES)
def test_any_tree_comes_back(path, tree):
    sj.save(path, tree)
    assert_identical(sj.load(path), tree)


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg"])
def test_a_key_goes_on_with_the_same_draws(path, generator):
    key = jax.random.key(7, impl=generator)
    sj.save(path, key)
    assert jax.random.bits(sj.load(path)) == jax.random.bits(key)


def test_a_file_is_named_arrays_and_no_module_paths(path):
    sj.save(path, level())
    with np.load(path, allow_pickle=False) as file:
        assert file["value.parts.0.scale"] == 0.5
        header = json.loads(file["header.json"])
    assert (header["version"], header["value"]["class"]) == (2, "ssjax.Sum")


@settings(max_examples=150)
@given(st.data())
def test_damage_is_refused_or_harmless(path, data):
    value = {"x": np.arange(40.0), "name": "pump"}
    sj.save(path, value)
    content = bytearray(path.read_bytes())
    place = data.draw(st.integers(0, len(content) - 1))
    path.write_bytes(content[:place])
    with pytest.raises(ValueError, match="truncated"):
        sj.load(path)
    content[place] ^= data.draw(st.integers(1, 255))
    path.write_bytes(content)
    try:
        assert_identical(sj.load(path), value)
    except ValueError as error:
        assert str(error).startswith("Cannot load")


def test_foreign_files(path, tmp_path):
    np.savez(tmp_path / "other.npz", x=np.ones(3))
    (tmp_path / "table.csv").write_text("year,volume\n1871,1120\n")
    sj.save(path, level())
    rewrite(path, compression=zipfile.ZIP_DEFLATED)
    for foreign in (tmp_path / "other.npz", tmp_path / "table.csv", path):
        with pytest.raises(ValueError, match="not a file that ssjax saved"):
            sj.load(foreign)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda header: header.update(version=99), "format version 99.*Upgrade"),
        (lambda header: header["value"].update({"class": "os.system"}), "not a known class"),
        (lambda header: header["value"].update({"class": "ssjax.Path"}), "not a known class"),
        (lambda header: header["value"]["fields"].pop("name"), "has the fields"),
        (lambda header: header["value"]["fields"].update(extra=1), "has the fields"),
        (lambda header: header.update(value={"jax": "absent"}), "damaged"),
        (lambda header: header.update(value={"pickle": "x"}), "damaged"),
    ],
)
def test_headers_are_checked(path, edit, message):
    sj.save(path, level())
    rewrite(path, edit)
    with pytest.raises(ValueError, match=message):
        sj.load(path)


def test_a_pickled_array_is_not_opened(path):
    sj.save(path, None)
    rewrite(path, lambda header: header.update(value={"numpy": "x"}))
    with zipfile.ZipFile(path, "a") as archive, archive.open("x.npy", "w") as member:
        np.save(member, np.array([{}], object))
    with pytest.raises(ValueError, match="allow_pickle"):
        sj.load(path)


def test_an_older_version_passes_through_its_migrations(path, monkeypatch):
    def split_in_two(contents):
        first, second = contents.arrays["value"]
        tree = {"tuple": [{"scalar": "first"}, {"scalar": "second"}]}
        return migrations.Contents(
            contents.header | {"value": tree}, {"first": first, "second": second}
        )

    def times_ten(contents):
        return contents._replace(arrays={name: 10 * x for name, x in contents.arrays.items()})

    sj.save(path, np.array([1, 2]))
    now = migrations.FORMAT_VERSION
    monkeypatch.setattr(migrations, "FORMAT_VERSION", now + 2)
    monkeypatch.setitem(migrations.MIGRATIONS, now, split_in_two)
    monkeypatch.setitem(migrations.MIGRATIONS, now + 1, times_ten)
    assert sj.load(path) == (10, 20)


def test_float64_is_never_rounded(path, tmp_path):
    sj.save(path, level())
    sj.save(tmp_path / "host", np.array([0.1]))
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match=r"float64.*jax_enable_x64"):
            sj.load(path)
        assert sj.load(tmp_path / "host").tolist() == [0.1]


class Pump(eqx.Module):
    gain: jax.Array
    site: str = eqx.field(static=True)


class Other(NamedTuple):
    x: int


def test_a_class_of_ones_own_must_be_registered(path, monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    value = (Pump(jnp.asarray(2.0), "Aswan"), level())
    with pytest.raises(TypeError, match=r"value\.0, which is a Pump.*register"):
        sj.save(path, value)
    sj.register(Pump)
    sj.save(path, value)
    assert_identical(sj.load(path), value)
    with pytest.raises(ValueError, match="is taken"):
        sj.register(Other, name="Pump")
    registry._registered.clear()
    with pytest.raises(ValueError, match=r"'Pump'.*register"):
        sj.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "value"
    sj.save(path, "old")
    for value in (len, np.array([None])):
        with pytest.raises(TypeError, match="Cannot save"):
            sj.save(path, value)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        sj.save(path, "new")
    assert (sj.load(path), os.listdir(tmp_path)) == ("old", ["value"])


@pytest.mark.parametrize(
    ("owner", "function", "error"),
    [
        (np.lib.format, "read_array", MemoryError()),
        (zipfile.ZipFile, "read", OSError(errno.ENOMEM, "Cannot allocate memory")),
        (jax, "device_put", jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")),
    ],
)
def test_running_out_of_memory_is_not_called_damage(path, monkeypatch, owner, function, error):
    sj.save(path, jax.device_put(np.ones(3)))
    monkeypatch.setattr(owner, function, mock.Mock(side_effect=error))
    with pytest.raises(MemoryError, match=r"Cannot load .*not enough memory"):
        sj.load(path)


def test_a_failing_disk_is_not_called_damage(path, monkeypatch):
    sj.save(path, 1)
    monkeypatch.setattr(zipfile.ZipFile, "read", mock.Mock(side_effect=OSError(errno.EIO, "I/O")))
    with pytest.raises(OSError, match="I/O"):
        sj.load(path)


def test_a_false_shape_is_not_called_a_lack_of_memory(path):
    sj.save(path, None)
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**15,)}
    with zipfile.ZipFile(path, "a") as archive, archive.open("x.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(ValueError, match="damaged"):
        sj.load(path)


def test_a_rename_waits_for_a_reader_on_windows(tmp_path, monkeypatch):
    path = tmp_path / "value"
    held = PermissionError(errno.EACCES, "Access is denied")
    replace = mock.Mock(wraps=os.replace, side_effect=[held, held, mock.DEFAULT])
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr(atomic.time, "sleep", lambda seconds: None)
    sj.save(path, "old")
    replace.side_effect = held
    with pytest.raises(PermissionError, match="value'"):
        sj.save(path, "new")
    assert (sj.load(path), os.listdir(tmp_path)) == ("old", ["value"])


@pytest.mark.parametrize("can_sync_folders", [True, False])
def test_the_folder_is_synced_after_the_rename(tmp_path, monkeypatch, can_sync_folders):
    synced = []

    def fsync(descriptor):
        is_folder = stat.S_ISDIR(os.fstat(descriptor).st_mode)
        synced.append((is_folder, (tmp_path / "value").exists()))
        if is_folder and not can_sync_folders:
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", fsync)
    sj.save(tmp_path / "value", 1)
    assert synced == [(False, False), (True, True)]


def test_saving_keeps_links_and_permissions(tmp_path):
    sj.save(tmp_path / "real", 1)
    (tmp_path / "real").chmod(0o600)
    (tmp_path / "link").symlink_to("real")
    sj.save(tmp_path / "link", 2)
    assert (sj.load(tmp_path / "real"), (tmp_path / "real").stat().st_mode & 0o777) == (2, 0o600)


def test_every_saved_name_leads_to_one_class():
    table = names.SAVED_CLASSES
    assert len({saved.name for saved in table}) == len(table)
    for saved in table:
        assert registry.name_of(registry.own_class(saved)) == f"ssjax.{saved.name}"


def test_the_model_of_a_report_on_several_channels_can_be_saved(path, rng):
    model = sj.detect(rng.normal(size=(200, 2))).model
    sj.save(path, model)
    assert_identical(sj.load(path), model)
