"""The manual says what the product does."""

import ast
import importlib
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import fields
from pathlib import Path
from types import SimpleNamespace

import msgspec
import pytest
import typer

import splitrt
from splitrt._cli.main import app
from tests.launch.support import free_port
from tests.live import harness
from tests.live.harness import summary
from tests.planning.validator import validate

ROOT = Path(__file__).parents[2]
SOURCE = ROOT / "splitrt"
DOCS = sorted(ROOT.glob("docs/*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *DOCS, *sorted(ROOT.glob("[a-z]*/README.md"))]
COMMANDS = typer.main.get_command(app).commands
PUBLIC_MODULES = sorted(path.stem for path in SOURCE.glob("[a-z]*") if path.is_dir() or path.suffix == ".py")


def text_of(page):
    return (ROOT / page).read_text()


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text_of(page), re.MULTILINE | re.DOTALL)


def shell_commands(page):
    """Each command as its words, without the files that a block writes and without where its output goes."""
    for block in blocks(page, "sh"):
        script = re.sub(r"<<'END'\n.*?^END$", "", block, flags=re.MULTILINE | re.DOTALL).replace("\\\n", "")
        yield from filter(
            None, (shlex.split(re.split(" [|>] ", line)[0], comments=True) for line in script.splitlines())
        )


def test_every_command_in_the_manual_is_taken_as_written():
    taken = set()
    for words in (words for page in PAGES for words in shell_commands(page)):
        if words[0].endswith("splitrt"):
            COMMANDS[words[1]].make_context(words[1], words[2:])
            taken.add(words[1])
        elif words[:2] == ["python", "-m"]:
            script = (ROOT / words[2].replace(".", "/")).with_suffix(".py").read_text()
            parsers = script + text_of("benchmarks/live.py")
            assert all(f'"{word}"' in parsers for word in words if word.startswith("--")), words
        elif words[0] == "make":
            assert f"\n{words[1]}:" in text_of("Makefile")
    assert len(taken) >= 10


def test_the_reference_has_every_public_name_and_field():
    assert set(splitrt.Round.__struct_fields__) - set(re.findall(r"`(\w+)`", text_of("docs/files.md"))) == set()
    names = {*splitrt.__all__, *(field.name for field in fields(splitrt.Run))}
    for module in PUBLIC_MODULES:
        names |= {f"splitrt.{module}", *importlib.import_module(f"splitrt.{module}").__all__}
    assert names - set(re.findall(r"`([\w.]+)[`(]", text_of("docs/python-api.md"))) == set()


def test_the_readmes_lead_to_every_page_and_example():
    assert [page.name for page in DOCS if f"(docs/{page.name})" not in text_of("README.md")] == []
    for page in ("examples/README.md", "docs/extending.md"):
        assert [file.name for file in ROOT.glob("examples/*.py") if f"{file.name})" not in text_of(page)] == []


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
    problem, fleet = map(json.loads, blocks("docs/files.md", "json"))
    for source in (problem, fleet):
        validate(source, json.loads(msgspec.json.encode(splitrt.plan(source))))


def test_the_first_extension_prints_only_a_round_that_was_predicted_badly(capsys):
    names = {}
    exec(blocks("docs/extending.md", "python")[0], names)
    callback = names["Surprises"](share=0.2)
    callback.on_round(SimpleNamespace(round=1, predicted_ms=90, measured_ms=100))
    callback.on_round(SimpleNamespace(round=2, predicted_ms=70, measured_ms=100))
    assert capsys.readouterr().out == "The prediction for round 2 was off by 30%.\n"


def imported_by(file):
    """The dotted names that a file imports, also inside its functions."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down_the_table_of_packages():
    table = text_of("docs/architecture.md").partition("## Packages")[2].partition("\n## ")[0]
    order = re.findall(r"^\| `(\w+)` \|", table, re.MULTILINE)
    assert set(order) == {*PUBLIC_MODULES, *(file.parent.name for file in SOURCE.glob("*/__init__.py"))}

    small_modules = [file.stem for file in SOURCE.glob("_[a-z]*.py")]
    places = {name: place for place, name in enumerate(order)} | dict.fromkeys(small_modules, len(order))
    upward = set()
    for file in set(SOURCE.rglob("*.py")) - set(SOURCE.glob("__*.py")):
        package = file.relative_to(SOURCE).with_suffix("").parts[0]
        targets = [name.split(".")[1] for name in imported_by(file) if name.startswith("splitrt.")]
        # A name of `splitrt` itself lies above the whole table.
        upward |= {(package, target) for target in targets if places.get(target, -1) < places.get(package, 0)}
    assert not upward


def test_every_path_on_the_architecture_page_exists():
    text = text_of("docs/architecture.md") + text_of("CONTRIBUTING.md")
    paths = re.findall(r"`([\w/]+/|[\w/]+\.py)`", text)
    assert len(paths) > 30
    for path in paths:
        assert (ROOT / path).exists() or any(SOURCE.glob(f"**/{path}")), path


def follow(page, folder, changes=None, until="\0"):
    """Runs each block of shell or Python in turn, and returns what the last one printed."""
    text = text_of(page).partition(until)[0]
    for old, new in (changes or {}).items():
        assert old in text
        text = text.replace(old, new)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    programs = {"sh": ["bash", "-ec"], "python": [sys.executable, "-c"]}
    for language, block in re.findall(r"^```(sh|python)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        command = [*programs[language], block]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        print(done.stdout)
    return done.stdout


@pytest.mark.system
@pytest.mark.timeout(900)
def test_the_tutorial_can_be_followed_from_top_to_bottom(tmp_path):
    follow("docs/tutorial.md", tmp_path, until="## 6. Move to real boards")
    first, second = (summary(tmp_path / "runs" / name) for name in ("first", "second"))
    assert (len(first["rounds"]), first["emulated"], first["warnings"]) == (4, False, [])
    assert (len(second["rounds"]), second["emulated"], second["warnings"]) == (1, True, [])

    commands = [words[1:] for words in shell_commands("docs/tutorial.md") if words[0] == "splitrt"]
    keys, helper, client, *from_the_second_terminal = commands[[words[0] for words in commands].index("keys") :]
    assert harness.splitrt(*keys[:-1], f"127.0.0.1:{free_port()}", cwd=tmp_path).returncode == 0
    names = ["client-0", "client-1", "client-2"]
    with harness.Processes(tmp_path) as processes:
        devices = [processes.start(*helper, cwd=tmp_path)]
        for name in names:
            shutil.copytree(tmp_path / "mine", tmp_path / name / "mine")
            shutil.copy(tmp_path / "fleet/client.ticket", tmp_path / name)
            devices.append(processes.start(*(word.replace(names[0], name) for word in client), cwd=tmp_path / name))
        harness.wait_for(lambda: all("Waiting for a run" in each.output for each in devices), "the devices")
        for words in from_the_second_terminal:
            done = harness.splitrt(*words, cwd=tmp_path)
            assert done.returncode == 0 and all(name in done.stdout for name in names), done.stdout
    assert [each["clients"] for each in summary(tmp_path / "runs/boards")["rounds"]] == [names] * 3


@pytest.mark.system
def test_a_reader_of_the_paper_gets_from_a_planner_to_a_figure_and_round_the_loop(tmp_path):
    shorter = {"--seeds 0,1,2": "--seeds 0", "rounds = 3, batches_per_round = 10": "rounds = 1, batches_per_round = 3"}
    without_the_testbed = {"```sh\ngit clone": "```text\ngit clone"}
    follow("docs/paper.md", tmp_path, shorter | without_the_testbed)
    rows = splitrt.compare(tmp_path / "runs/planners").table()
    assert [row["plan.planner"] for row in rows] == ["mine.py:Mine", "equid", "balanced-greedy"]
    for row in rows:
        assert row["order"] == "algorithm-1"
        assert min(row[f"{name}_ms_mean"] for name in ("batch_measured", "batch_predicted", "planning")) > 0
    assert (tmp_path / "runs/planners/figures/batch_makespan.pdf").read_bytes().startswith(b"%PDF")

    problem, plan = (json.loads((tmp_path / name).read_text()) for name in ("problem.json", "plan.json"))
    assert plan.pop("cuts") == {name: [2, 8] for name in ("slow-0", "slow-1", "fast-0", "fast-1")}
    validate(problem, plan)
    solved = splitrt.read_run(min(tmp_path.glob("runs/solved/file-plan.json_*")))
    ran = [
        [row["device"], row["client"], row["task"]]
        for row in solved.tasks(round=1)
        if row["batch"] == 1 and row["task"] in ("t2", "t4")
    ]
    assert len(ran) == 8
    for helper, tasks in plan["schedule"].items():
        assert [each[1:] for each in ran if each[0] == helper] == [[task["client"], task["task"]] for task in tasks]
    assert [row["order"] for row in splitrt.compare(tmp_path / "runs/solved").table()] == ["algorithm-1", "given"]
