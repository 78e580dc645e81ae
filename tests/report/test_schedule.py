import json
import subprocess
import sys

import pytest

from splitrt._planning.offline import OfflinePlanning
from splitrt._planning.paper.problem import Problem, ProblemClient, ProblemHelper
from splitrt._report.schedule import batch_spans
from tests.report.folders import made_up_fleet


def test_a_problems_schedule_is_drawn_with_all_five_tasks():
    problem = Problem([ProblemClient("c", 9, 4, 12, 1)], [ProblemHelper("h", 1, [3], [15])])
    spans = batch_spans(problem, OfflinePlanning(problem, "equid", 1, None).plan, None)
    assert sorted((span.kind, span.device, span.start_ms, span.end_ms) for span in spans) == [
        ("t1", "c", 0, 9),
        ("t2", "h", 9, 12),
        ("t3", "c", 12, 16),
        ("t4", "h", 16, 31),
        ("t5", "c", 31, 43),
    ]


@pytest.mark.parametrize("cuts", [None, (2, 5)])
def test_a_fleets_drawing_ends_at_its_makespan(cuts):
    fleet = made_up_fleet(["a", "b", "c"], ["h", "g"], 1)
    fleet.round = None
    fleet.clients[0].allowed_cuts = [(1, 7), (2, 5)]
    plan = OfflinePlanning(fleet, "auto", 0.2, cuts).plan
    assert max(span.end_ms for span in batch_spans(fleet, plan, cuts)) == pytest.approx(plan.makespan)


def test_the_page_is_written_beside_clean_json(tmp_path):
    client = {"name": "c", "t1": 9, "t3": 4, "t5": 12, "memory": 1}
    problem = {"clients": [client], "helpers": [{"name": "h", "memory": 1, "t2": [3], "t4": [15]}]}
    (tmp_path / "problem.json").write_text(json.dumps(problem))
    command = [sys.executable, "-m", "splitrt", "plan", "problem.json", "--json", "--html"]
    result = subprocess.run([*command, "plan.html"], cwd=tmp_path, capture_output=True, text=True)
    assert json.loads(result.stdout)["makespan"] == 43
    assert '"makespan_ms":43' in (tmp_path / "plan.html").read_text()

    result = subprocess.run([*command, "./problem.json"], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 2 and "overwrite" in result.stderr
    assert json.loads((tmp_path / "problem.json").read_text()) == problem
