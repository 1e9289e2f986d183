import pytest


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """These modules share a few programs, so they keep them until another module ends."""
