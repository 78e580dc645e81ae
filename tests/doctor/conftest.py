from tests.gpu.conftest import stand_in, stand_in_library  # noqa: F401
from tests.live.conftest import job, out, processes  # noqa: F401
