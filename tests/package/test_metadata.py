import sys

from packaging.requirements import Requirement

from splitrt._launch.installer import BOARD_TORCH
from splitrt._launch.wheel import device_requirements
from tests.package.environments import DEPENDENCIES, DEVICE_REQUIREMENTS, ROOT, run


def test_a_device_needs_the_dependencies_but_the_solvers_and_the_accountant():
    left_out = ("highspy", "ortools", "pulp", "dp-accounting")
    expected = {each for each in map(Requirement, DEPENDENCIES) if each.name not in left_out}
    assert set(map(Requirement, DEVICE_REQUIREMENTS)) == expected
    assert set(map(Requirement, device_requirements())) == expected


def test_the_pis_script_and_install_choose_the_same_torch():
    assert BOARD_TORCH in (ROOT / "launch/setup-raspberry-pi.sh").read_text()


def test_help_imports_nothing_heavy(tmp_path):
    output = run(sys.executable, "-X", "importtime", "-m", "splitrt", "--help", cwd=tmp_path)
    imported = {line.rpartition("|")[2].strip() for line in output.splitlines() if line.startswith("import time:")}
    assert "typer" in imported and "launch" in output
    assert not imported & {"torch", "torchvision", "ortools", "highspy", "pulp", "matplotlib"}
