import pytest
from packaging.requirements import Requirement

from splitrt._launch.installer import constraints


def test_a_jetson_keeps_its_own_torch_and_numpy():
    installed = {"torch": "2.5.0a0+872d972e41.nv24.8", "torchvision": "0.20.0", "numpy": "1.21.5", "rich": "12"}
    pins = constraints(installed, jetson=True, arm_without_gpu=False)
    assert pins == ["torch==2.5.0a0+872d972e41.nv24.8", "torchvision==0.20.0", "numpy<2"]


def test_a_jetson_without_torch_is_not_given_a_wrong_one():
    with pytest.raises(SystemExit, match="NVIDIA's torch"):
        constraints({}, jetson=True, arm_without_gpu=True)


@pytest.mark.parametrize(
    ("version", "allowed"), [("2.6.0", False), ("2.9.1", True), ("2.10.0", False), ("2.11", False)]
)
def test_a_pi_gets_a_cpu_build_that_it_can_run(version, allowed):
    (pin,) = constraints({}, jetson=False, arm_without_gpu=True)
    assert (version in Requirement(pin).specifier) == allowed


def test_a_server_gets_the_default_torch():
    assert constraints({}, jetson=False, arm_without_gpu=False) == []
