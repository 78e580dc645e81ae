import json

import openpyxl
import pytest
from typer.testing import CliRunner

from splitrt._cli.main import app
from tests.planning.cases import problem_of, random_fleet
from tests.planning.validator import validate


@pytest.fixture
def plan(tmp_path):
    def run(source, *flags):
        path = tmp_path / "input.json"
        path.write_text(json.dumps(source), encoding="utf-16")
        return CliRunner().invoke(app, ["plan", str(path), *flags], catch_exceptions=False).stdout

    return run


def line(text, start):
    return next(each for each in text.splitlines() if each.startswith(start)).split()


def test_json_is_a_valid_plan_and_nothing_else(plan):
    fleet = random_fleet(0, clients=3, helpers=2, plain=True)
    result = json.loads(plan(fleet, "--json", "--cuts", "1, 3"))
    validate(fleet, result)
    assert result["cuts"]["c2"] == [1, 3]


def test_the_text_names_a_busy_helper_the_baselines_and_the_gain_of_another(plan):
    source = problem_of([(0, 0, 0, 1)] * 4, [(9, [10] * 4, [15] * 4)])
    source["helpers"][0]["name"] = "[bold]:smile:"
    text = plan(source)
    assert "Makespan 100 ms: proven optimal" in text and "Helper [bold]:smile: limits it" in text
    assert line(text, "balanced-greedy")[1:] == ["100", "ms", "+0.0%"]
    assert line(text, "One more helper")[-3:] == ["50", "ms", "-50.0%"]


def test_the_text_names_a_slow_client(plan):
    text = plan(problem_of([(0, 0, 0, 1), (900, 0, 0, 1)], [(9, [1, 1], [1, 1])]), "--planner", "equid")
    assert "Client c1 limits it" in text and line(text, "One more helper")[-1] == "+0.0%"


def test_the_text_names_a_slow_link(plan):
    fleet = random_fleet(0, clients=3, helpers=1, plain=True)
    fleet["clients"][1]["up_mbit"] = 1e-6
    assert "The link of c1 limits it" in plan(fleet)


def test_a_fleet_with_a_round_is_planned_for_all_its_batches(plan):
    device = {"memory_bytes": 9, "forward_ms": [1, 1, 1], "backward_ms": [2, 2, 2]}
    fleet = {
        "layers": [{"name": f"l{index}", "output_bytes": 0, "memory_bytes": 1} for index in range(3)],
        "clients": [{"name": "c0", "up_mbit": 1, "down_mbit": 1, "batches": [[4, 1.0]], **device}],
        "helpers": [{"name": "h0", **device}],
        "round": {"pace": "free"},
    }
    result = json.loads(plan(fleet, "--json"))
    assert result["makespan"] == pytest.approx(4 * 9)
    assert [task["task"] for task in result["schedule"]["h0"]] == ["t2", "t4"] * 4
    assert plan(fleet, "--cuts", "1,2").startswith("Round 36 ms")


def convert(tmp_path, board, *flags):
    book = openpyxl.Workbook()
    sheets = {
        "memory": [("activation", "weights"), *[(2, 1)] * len(board), (None, None)],
        "pi": board,
        "unmeasured": [(0, 0, 0)] * len(board),
        "VM": [(0, 0, 0), *[(1, 1, 0)] * (len(board) - 1)],
    }
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    return CliRunner().invoke(app, ["workbook", str(tmp_path / "book.xlsx"), *flags])


def test_a_workbook_becomes_a_fleet(tmp_path, plan):
    fleet = json.loads(convert(tmp_path, [(1, 2, 0.5), ("3", 4, 0), (5, 6, 0)], "--client", "PI:2@1MB/s").stdout)
    assert fleet["layers"][0] == {"name": "layer1", "output_bytes": 2048, "memory_bytes": 3072}
    client = fleet["clients"][1]
    assert (client["forward_ms"], client["backward_ms"], client["up_mbit"]) == ([1, 3, 5], [2.5, 4, 6], 8)
    validate(fleet, json.loads(plan(fleet, "--json")))


def test_rows_of_zeros_are_never_free_work_for_a_client(tmp_path):
    board = [(measured, measured, 0) for measured in (1, 0, 1, 0, 0, 0, 0, 1, 1, 1, 0)]
    (client,) = json.loads(convert(tmp_path, board).stdout)["clients"]
    assert client["allowed_cuts"] == [[1, 8], [1, 9], [3, 8], [3, 9]]


@pytest.mark.parametrize(
    ("board", "flags", "message"),
    [
        ([(1, 1, 1), (1, "n/a", 1), (1, 1, 1)], [], "sheet pi: row 2, column 2 holds 'n/a'"),
        ([(1, 1, 1)] * 3, ["--client", "unmeasured"], "only zeros"),
        ([(1, 1, 1)] * 3, ["--helper", "unmeasured"], "only zeros"),
        ([(1, 1, 1)] * 3, ["--helper", "server"], "no sheet 'server'"),
    ],
)
def test_a_bad_workbook_is_refused_with_its_place(tmp_path, board, flags, message):
    assert message in str(convert(tmp_path, board, *flags).exception)
