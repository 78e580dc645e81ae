from tests.live.conftest import job, out, processes  # noqa: F401
