"""Environments that hold only what some requirements ask for, linked from this one so that nothing is downloaded."""

import importlib.metadata
import os
import subprocess
import sys
from pathlib import Path

from packaging.requirements import Requirement

from splitrt._files import read_toml

ROOT = Path(__file__).parents[2]
PROJECT = read_toml(ROOT / "pyproject.toml")["project"]
DEPENDENCIES = PROJECT["dependencies"]


def link_packages(folder, requirements):
    """Fill the folder with links to these packages and to all that they need."""
    folder.mkdir(parents=True)
    waiting, seen = [(Requirement(line), "") for line in requirements], set()
    while waiting:
        requirement, extra = waiting.pop()
        if str(requirement) in seen or (requirement.marker and not requirement.marker.evaluate({"extra": extra})):
            continue
        seen.add(str(requirement))
        package = importlib.metadata.distribution(requirement.name)
        for top in {file.parts[0] for file in package.files} - {"..", "__pycache__"}:
            if not (folder / top).exists():
                (folder / top).symlink_to(package.locate_file(top))
        waiting += [(Requirement(line), each) for line in package.requires or () for each in ("", *requirement.extras)]
    return folder


def make_environment(folder, requirements):
    """A virtual environment with pip and these requirements, and without splitrt. Gives its Python."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
    packages = link_packages(folder / "linked", ["pip", *requirements])
    (next(folder.glob("lib/*/site-packages")) / "linked.pth").write_text(str(packages))
    return folder / "bin/python"


def run(*command, cwd, env=None):
    done = subprocess.run(
        command, cwd=cwd, env=os.environ | (env or {}), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    assert done.returncode == 0, done.stdout
    return done.stdout
