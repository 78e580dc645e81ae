"""The lower bounds that pyproject.toml declares, for scripts/compat.sh.

    lower_bounds.py pin [flower]     prints them as exact requirements
    lower_bounds.py check [flower]   fails unless this Python has exactly those releases

Flower has a list of its own, since it refuses the oldest releases of several of splitrt's dependencies.
"""

import importlib.metadata
import sys
from collections.abc import Iterator
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib


def lower_bounds(pyproject: str, *, flower: bool) -> dict[str, Version]:
    """Only the developers' tools may lack one."""
    project, bounds = tomllib.loads(pyproject)["project"], {}
    for group, lines in {"": project["dependencies"], **project["optional-dependencies"]}.items():
        for requirement in map(Requirement, lines):
            applies = not requirement.marker or requirement.marker.evaluate()
            if requirement.name == project["name"] or not applies or (group == "flower") != flower:
                continue
            if least := [each.version for each in requirement.specifier if each.operator == ">="]:
                bounds[requirement.name] = Version(least[0])
            elif group != "dev":
                sys.exit(f"{requirement.name} has no lower bound in pyproject.toml.")
    return bounds


def mismatches(bounds: dict[str, Version]) -> Iterator[str]:
    for name, bound in bounds.items():
        try:
            installed = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            yield f"{name} is not installed."
        else:
            if Version(Version(installed).public) != bound:  # torch has builds such as 2.3.0+cpu.
                yield f"{name} is {installed}, and its lower bound is {bound}."


if __name__ == "__main__":
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text()
    declared = lower_bounds(text, flower=sys.argv[2:] == ["flower"])
    match sys.argv[1:2]:
        case ["pin"]:
            print(*(f"{name}=={bound}" for name, bound in declared.items()), sep="\n")
        case ["check"]:
            sys.exit("\n".join(mismatches(declared)) or None)
        case _:
            sys.exit(__doc__)
