import pytest

from tests.faults.conftest import site  # noqa: F401


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Where this test's devices keep frozen weights."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "splitrt" / "frozen"
