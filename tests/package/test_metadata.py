import importlib.metadata
import shutil
import sys

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

from scripts.lower_bounds import lower_bounds, mismatches
from splitrt._launch.installer import BOARD_TORCH
from splitrt._planning.solvers import REQUIREMENTS
from splitrt._version import __version__, version_of
from tests.package.environments import PROJECT, ROOT, run

PYPROJECT = """
[project]
name = "splitrt"
dependencies = ["rich>=13", "tomli>=2; python_version < '3'"]
optional-dependencies = { exact = ["splitrt[equid]", "ortools>=9.10,!=9.12.*"], flower = ["flwr>=1.2"], dev = ["ruff"] }
"""


def test_the_advice_installs_the_solvers_that_the_extras_declare():
    extras = PROJECT["optional-dependencies"]
    assert {*extras["equid"], *extras["exact"]} == {"splitrt[equid]", *REQUIREMENTS.values()}
    assert not REQUIREMENTS.keys() & {Requirement(line).name for line in PROJECT["dependencies"]}


def test_the_lower_bounds_are_read_from_the_dependencies_and_every_extra():
    assert lower_bounds(PYPROJECT, flower=False) == {"rich": Version("13"), "ortools": Version("9.10")}
    assert lower_bounds(PYPROJECT, flower=True) == {"flwr": Version("1.2")}
    with pytest.raises(SystemExit, match="rich has no lower bound"):
        lower_bounds(PYPROJECT.replace("rich>=13", "rich<20"), flower=False)
    assert lower_bounds((ROOT / "pyproject.toml").read_text(), flower=False)["torch"] == Version("2.3")


def test_the_check_of_the_bounds_names_each_other_release():
    bounds = {"rich": Version(importlib.metadata.version("rich")), "typer": Version("0.1"), "absent": Version("1")}
    assert [line.split()[0] for line in mismatches(bounds)] == ["typer", "absent"]


def test_the_version_follows_the_sources_and_nothing_else(tmp_path):
    copy = shutil.copytree(ROOT / "splitrt", tmp_path / "elsewhere", ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "_version.py~").write_text("a backup")
    (copy / ".#_version.py").symlink_to("an editor's lock")
    (copy / "_errors.py").write_text((copy / "_errors.py").read_text(), newline="\r\n")
    versions = [version_of(copy)]
    assert versions == [__version__] == [str(Version(__version__))]
    for name in ("_planning/round/search.py", "_report/assets/gantt.js", "_cli/template/job.toml"):
        (copy / name).write_bytes((copy / name).read_bytes() + b"\n")
        versions.append(version_of(copy))
    assert len(set(versions)) == 4


def test_the_pis_script_and_install_choose_the_same_torch():
    assert BOARD_TORCH in (ROOT / "launch/setup-raspberry-pi.sh").read_text()


def test_help_imports_nothing_heavy(tmp_path):
    output = run(sys.executable, "-X", "importtime", "-m", "splitrt", "--help", cwd=tmp_path)
    imported = {line.rpartition("|")[2].strip() for line in output.splitlines() if line.startswith("import time:")}
    assert "typer" in imported and "launch" in output
    assert not imported & {"torch", "torchvision", "ortools", "highspy", "pulp", "networkx", "matplotlib"}
