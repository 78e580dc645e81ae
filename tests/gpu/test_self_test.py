import re
import subprocess
import sys

import pytest

from splitrt._doctor.self_test import run_self_test
from splitrt._helper.training import PerClientPart2

ON_A_BOARD = """
import sys
sys.modules.update(dict.fromkeys(["highspy", "ortools", "pulp", "torchvision"]))
from splitrt._doctor.self_test import run_self_test
passed, report = run_self_test("cpu")
print(report)
assert passed and "torch._dynamo" not in sys.modules
"""


def memory_mib(report):
    return map(float, re.search(r"Memory: ([\d.]+) MiB predicted, ([\d.]+) MiB used", report).groups())


def test_it_passes_on_a_device_install_and_never_loads_the_compiler():
    done = subprocess.run([sys.executable, "-c", ON_A_BOARD], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Device: cpu" in done.stdout
    assert done.stdout.endswith("The self-test passed.\n")


def test_wrong_weights_an_error_and_a_missing_device_each_fail_it(monkeypatch):
    monkeypatch.setattr("splitrt._doctor.self_test.return_freed_memory", lambda: None)  # It would outlast the test.
    monkeypatch.setattr(PerClientPart2, "step", lambda *_: None)
    passed, report = run_self_test("cpu")
    assert not passed
    assert "from plain PyTorch's" in report

    monkeypatch.setattr(PerClientPart2, "step", lambda *_: 1 / 0)
    for device, words in (("cpu", "ZeroDivisionError"), ("cuda:99", "--device cuda:99")):
        passed, report = run_self_test(device)
        assert not passed
        assert words in report
        assert report.endswith("FAILED.")


def check_the_second_gpu():
    passed, report = run_self_test("cuda:1")
    print(report)
    assert passed


@pytest.mark.system
def test_it_passes_on_a_gpu_within_the_memory_predicted(stand_in):
    report = stand_in.call(check_the_second_gpu, mb0=1)
    predicted_mib, used_mib = memory_mib(report)
    assert "Device: cuda:1, Stand-in GPU" in report
    assert used_mib == pytest.approx(predicted_mib, rel=0.1)
