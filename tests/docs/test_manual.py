"""The manual says what the product does."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import msgspec
import pytest
import typer

import splitrt
from splitrt._cli.main import app
from tests.live.harness import summary
from tests.scheduling.validator import validate

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "models/README.md", ROOT / "launch/README.md"]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)


def test_every_command_in_the_manual_is_taken_as_written():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line.partition(" | ")[0], comments=True) for line in lines]
    group, taken = typer.main.get_command(app), set()
    for words in commands:
        if words[0].endswith("splitrt"):
            group.commands[words[1]].make_context(words[1], words[2:])
            taken.add(words[1])
        elif words[:2] == ["python", "-m"]:
            assert (ROOT / words[2].replace(".", "/")).with_suffix(".py").is_file()
        elif words[0] == "make":
            assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text()
    assert len(taken) > 10


def test_every_command_and_public_name_is_in_the_manual():
    manual = "".join(page.read_text() for page in PAGES)
    for command in typer.main.get_command(app).commands:
        assert re.search(rf"splitrt (systemd )?{command}\b|splitrt slurm {command}\b", manual), command
    for name in set(splitrt.__all__) - {"__version__"}:
        assert re.search(rf"`{name}[`(]", manual), name


def test_every_link_leads_somewhere():
    links = [(page, target) for page in PAGES for target in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text())]
    assert len(links) > 30
    for page, target in links:
        name, _, anchor = target.partition("#")
        file = page.parent / name if name else page
        assert file.exists(), (page, target)
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], target


def test_the_example_problem_and_fleet_can_be_planned():
    problem, fleet = map(json.loads, blocks("docs/planning.md", "json"))
    for source in (problem, fleet):
        validate(source, json.loads(msgspec.json.encode(splitrt.plan(source))))


def test_imports_point_down_the_table_of_packages():
    order = re.findall(r"^\| `(_\w+)` \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    assert set(order) == {file.parent.name for file in ROOT.glob("splitrt/*/__init__.py")}
    for place, package in enumerate(order):
        for file in (ROOT / "splitrt" / package).rglob("*.py"):
            assert not set(re.findall(r"(?:from|import) splitrt\.(\w+)", file.read_text())) & {*order[:place]}, file


@pytest.mark.system
@pytest.mark.timeout(900)
def test_the_page_on_running_a_job_can_be_followed_from_top_to_bottom(tmp_path):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    steps = [["bash", "-ec", block] for block in blocks("docs/running.md", "sh")]
    steps += [[sys.executable, "-c", block] for block in blocks("docs/running.md", "python")]
    for step in steps:
        done = subprocess.run(step, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
    assert [len(summary(tmp_path / "runs" / name)["rounds"]) for name in ("first", "second")] == [4, 1]
