"""A damaged entry of the compilation cache is written again, and sound ones are read once."""

import os
import subprocess
import sys
import zlib
from unittest import mock

from ssjax.backend import cache_repair
from ssjax.backend.cache_repair import remove_damaged_entries

SOUND = zlib.compress(bytes(range(256)) * 10)


def entry(folder, name, content):
    path = folder / f"{name}-{'0' * 64}-cache"
    path.write_bytes(content)
    return path


def test_only_damaged_entries_are_removed(tmp_path):
    kept = [entry(tmp_path, "sound", SOUND), tmp_path / "my-cache"]
    kept[1].write_text("not JAX's")
    for i, content in enumerate([b"", SOUND[:1], SOUND[:100], SOUND[:-1], bytes(len(SOUND))]):
        entry(tmp_path, i, content)
    remove_damaged_entries(tmp_path)
    assert set(tmp_path.glob("*-cache")) == set(kept)
    remove_damaged_entries(tmp_path / "absent")


def test_an_entry_is_read_again_only_if_it_changes(tmp_path, monkeypatch):
    path = entry(tmp_path, "sound", SOUND)
    remove_damaged_entries(tmp_path)
    decompress = mock.Mock(wraps=zlib.decompress)
    monkeypatch.setattr(zlib, "decompress", decompress)
    remove_damaged_entries(tmp_path)
    assert not decompress.called
    path.write_bytes(SOUND[:100])
    remove_damaged_entries(tmp_path)
    assert not path.exists()


def test_a_large_cache_is_checked_over_several_starts(tmp_path, monkeypatch):
    monkeypatch.setattr(cache_repair, "_BYTES_PER_CALL", 1)
    old = entry(tmp_path, "old", SOUND[:100])
    os.utime(old, (0, 0))
    entry(tmp_path, "new", SOUND)
    remove_damaged_entries(tmp_path)
    assert old.exists()
    remove_damaged_entries(tmp_path)
    assert not old.exists()


def test_a_command_repairs_what_jax_wrote(tmp_path):
    program = "from ssjax.cli.runtime import start_jax; start_jax(); import jax; jax.jit(abs)(-1.0)"
    kept = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}

    def run():
        environment = kept | {"XDG_CACHE_HOME": str(tmp_path)}
        subprocess.run([sys.executable, "-W", "error", "-c", program], env=environment, check=True)

    run()
    (path,) = (tmp_path / "ssjax").glob("jit_abs*-cache")
    os.truncate(path, 100)
    run()
    remove_damaged_entries(path.parent)
    assert path.stat().st_size > 100
