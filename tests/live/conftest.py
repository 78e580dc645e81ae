import pytest

from tests.live.harness import Processes, write_job


@pytest.fixture
def job(tmp_path):
    return write_job(tmp_path / "job")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started
