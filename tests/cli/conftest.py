import pytest
from click.testing import CliRunner

from ssjax.cli import main, runtime


@pytest.fixture
def ssjax(tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder, and leave JAX's settings alone."""
    monkeypatch.setattr(runtime, "start_jax", lambda: None)
    monkeypatch.chdir(tmp_path)

    def run(*arguments, feed=None, code=0):
        result = CliRunner().invoke(main, list(map(str, arguments)), feed, catch_exceptions=False)
        assert result.exit_code == code, result.stderr
        return result

    return run


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """These modules share the detector's programs, so they keep them until another module ends."""
