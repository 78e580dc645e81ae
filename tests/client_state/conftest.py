from tests.coordinator.test_checkpoints import open_run  # noqa: F401
from tests.faults.conftest import site  # noqa: F401
