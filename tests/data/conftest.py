import pytest

from splitrt._job.code import Code


@pytest.fixture
def code(tmp_path):
    def code(text):
        (tmp_path / "data.py").write_text(f"import torch\n{text}")
        return Code(tmp_path)

    return code
