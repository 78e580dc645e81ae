import pytest
import torch

from splitrt._job import modules
from tests.live import forks

#: With several workers, the tests under each of these paths run one after another in one worker: they share a
#: costly fixture.
_GROUPS = {
    "tests/package/": "installs",
    "tests/report/test_browser.py": "browser",
    "tests/launch/test_slurm.py": "slurm",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        for path, group in _GROUPS.items():
            if item.nodeid.startswith(path):
                item.add_marker(pytest.mark.xdist_group(group))


@pytest.fixture(scope="session", autouse=True)
def own_cache_and_one_thread(tmp_path_factory):
    """Profiles and keys are kept apart from the user's, and every process of a test computes on one thread."""
    torch.set_num_threads(1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        patch.setenv("OMP_NUM_THREADS", "1")
        patch.setattr("splitrt._clock._REST_S", 0.0)  # No test depends on how long real work takes.
        patch.setattr("splitrt._hardware.cache._BUSY_SHARE", 1e9)  # Nor on what other tests are doing meanwhile.
        forks.configure()
        yield


@pytest.fixture(autouse=True)
def checkout_is_no_job_folder(pytestconfig):
    """A command that runs in this process may take it for one. The next job would then forget the tests' modules."""
    yield
    modules._folders.discard(pytestconfig.rootpath.resolve())
