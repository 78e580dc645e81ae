from tests.live.conftest import job, out  # noqa: F401
