import copy
import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from splitrt._errors import InputError, NoPlanError
from splitrt._job.settings import PLANNERS
from tests.planning.cases import checked, problem_of, random_fleet, random_problem
from tests.planning.validator import validate

DATA = Path(__file__).parents[3] / "shared" / "data"
#: Greedy packing fails here: only 3 + 2 + 2 on each helper fits.
TIGHT = problem_of([(1, 1, 1, memory) for memory in (3, 3, 2, 2, 2, 2)], [(7, [1] * 6, [1] * 6), (7, [9] * 6, [9] * 6)])


def order(result):
    return [(task["client"], task["task"], task["start"]) for task in result["schedule"]["h0"]]


def test_algorithm_1_runs_t2_by_longest_t3_then_t4_by_longest_t5():
    source = problem_of([(0, 0, 1, 1), (0, 1, 5, 1), (3, 0, 9, 1)], [(3, [2, 2, 2], [1, 1, 1])])
    expected = [("c1", "t2", 0), ("c0", "t2", 2), ("c2", "t2", 4), ("c2", "t4", 6), ("c1", "t4", 7), ("c0", "t4", 8)]
    assert order(checked(source, "equid")) == order(checked(source, "approx5")) == expected


def test_first_come_runs_tasks_in_order_of_release():
    source = problem_of([(0, 0, 1, 1), (1, 1, 5, 1), (3, 0, 9, 1)], [(3, [2, 2, 2], [1, 1, 1])])
    expected = [("c0", "t2", 0), ("c1", "t2", 2), ("c0", "t4", 4), ("c2", "t2", 5), ("c1", "t4", 7), ("c2", "t4", 8)]
    assert order(checked(source, "ed-fcfs")) == order(checked(source, "balanced-greedy")) == expected


def test_auto_keeps_a_helper_idle_for_an_urgent_client():
    source = problem_of([(0, 0, 0, 1), (1, 50, 50, 1)], [(2, [10, 1], [10, 1])])
    assert (checked(source)["makespan"], checked(source, "equid")["makespan"]) == (103, 112)


def test_balanced_greedy_fails_on_the_papers_example_without_calling_it_infeasible():
    source = problem_of([(1, 1, 1, 1), (1, 1, 1, 2)], [(2, [1, 1], [1, 1]), (1, [1, 1], [1, 1])])
    with pytest.raises(NoPlanError, match=r"c1\. A plan may still exist"):
        checked(source, "balanced-greedy")
    assert checked(source, "equid")["assignment"] == {"c0": "h1", "c1": "h0"}


@pytest.mark.parametrize("planner", PLANNERS)
def test_zero_times_and_a_helper_without_clients(planner):
    result = checked(problem_of([(0, 0, 0, 0)] * 2, [(0, [0, 0], [0, 0]), (5, [None] * 2, [None] * 2)]), planner)
    assert (result["makespan"], result["optimal"], result["schedule"]["h1"]) == (0, True, [])


@pytest.mark.parametrize("planner", ["auto", "exact", "equid", "balanced-greedy"])
def test_fractional_memory_that_adds_up_exactly_fits(planner):
    assert checked(problem_of([(0, 0, 0, 0.1), (0, 0, 0, 0.2)], [(0.3, [1, 1], [1, 1])]), planner)["makespan"] == 4


@pytest.mark.parametrize("planner", ["auto", "exact", "equid"])
def test_one_byte_too_many_does_not_fit(planner):
    source = problem_of(
        [(0, 0, 0, 8 * 10**9), (0, 0, 0, 8 * 10**9 + 1)], [(16 * 10**9, [t] * 2, [t] * 2) for t in (1, 9)]
    )
    assert checked(source, planner)["makespan"] == 18


def test_a_time_out_is_not_called_infeasible_or_optimal():
    source = problem_of(
        [(1, 1, 1, memory) for memory in (3, 3, 2, 2, 2, 2)], [(7, [1] * 6, [1] * 6), (7, [99] * 6, [9] * 6)]
    )
    assert checked(source, "equid")["assignment"]["c0"] != checked(source, "equid")["assignment"]["c1"]
    with pytest.raises(NoPlanError, match=r"time limit.*may still exist"):
        checked(source, time_limit_s=1e-9)
    for planner in ("auto", "exact", "equid"):
        result = checked(random_problem(0, clients=60, helpers=4, roomy=True), planner, 1e-9)
        assert result["timed_out"] and not result["optimal"]


@pytest.mark.parametrize(
    ("demands", "helpers", "message"),
    [
        ((1, 9), [(5, [1, 1])], "c1 needs 9 of a helper's memory, and the largest helper has 5"),
        ((1, 1), [(5, [1, None])], "c1 has no link"),
        ((3, 3, 1), [(5, [1, 1, 1]), (9, [None, None, 1])], r"c0, c1 need 6 of memory, and there is 5 .*\(h0\)"),
        ((2, 2, 2), [(3, [1] * 3), (3, [1] * 3)], "c0, c1, c2 can use only h0, h1"),
        ((4, 4, 4, 1, 1), [(7, [1] * 5), (7, [1] * 5)], "no division"),
    ],
)
def test_an_infeasible_problem_names_its_cause(demands, helpers, message):
    with pytest.raises(NoPlanError, match=message):
        checked(problem_of([(1, 1, 1, demand) for demand in demands], [(memory, t, t) for memory, t in helpers]))


def test_approx5_refuses_unequal_demands_without_client_limits():
    with pytest.raises(InputError, match="max_clients"):
        checked(TIGHT, "approx5")


@pytest.mark.parametrize(
    ("change", "cuts", "message"),
    [
        (lambda f: f["clients"][1].update(memory_bytes=0), None, "c1 has 0 B"),
        (lambda f: f["clients"][1].update(forward_ms=[None] * 6), None, "c1 cannot hold.*layer l0"),
        (lambda f: f["clients"][1].update(allowed_cuts=[[1, 2]]), (2, 4), "allowed_cuts of c1"),
        (lambda f: f.update(min_client_layers=2), (1, 4), "min_client_layers = 2"),
        (lambda f: f.update(min_client_layers=3), None, "need 7"),
        (lambda f: f.update(min_client_layers=[5, 1]), None, "need 7"),
        (lambda f: f.update(ties=[[0, 2]]), (1, 4), "l0 and l2 share weights"),
        (lambda f: f["layers"][3].update(can_cut_after=False), (1, 4), "cannot be cut after layer l3"),
        (lambda f: None, (4, 6), "0 < a < b < 6"),
    ],
)
def test_impossible_cuts_name_their_cause(change, cuts, message):
    fleet = random_fleet(1, clients=2, layers=6, plain=True)
    change(fleet)
    with pytest.raises(NoPlanError, match=message):
        checked(fleet, cuts=cuts)


@pytest.mark.parametrize("planner", PLANNERS)
def test_every_planner_keeps_the_cuts_asked_for(planner):
    result = checked(random_fleet(2, clients=4, helpers=2, layers=6, plain=True), planner, cuts=(2, 5))
    assert list(result["cuts"].values()) == [[2, 5]] * 4


def test_clients_keep_the_least_number_of_layers():
    fleet = random_fleet(2, clients=3, layers=7, plain=True) | {"min_client_layers": 3}
    assert list(checked(fleet)["cuts"].values()) == [[3, 4]] * 3


@pytest.mark.parametrize(("least", "cuts"), [([5, 1], [5, 6]), ([1, 5], [1, 2])])
def test_each_end_has_its_own_least_number_of_layers(least, cuts):
    fleet = random_fleet(2, clients=3, layers=7, plain=True) | {"min_client_layers": least}
    assert list(checked(fleet)["cuts"].values()) == [cuts] * 3


def test_auto_is_no_worse_than_the_papers_planners():
    source = random_problem(3, clients=30, helpers=3, unit=True, roomy=True)
    others = [checked(source, planner, 1)["makespan"] for planner in PLANNERS[2:]]
    assert checked(source, time_limit_s=2)["makespan"] <= min(others)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda source, result: result.update(makespan=result["makespan"] - 1),
        lambda source, result: result["schedule"]["h0"].pop(),
        lambda source, result: source["helpers"][0].update(memory=6),
        lambda source, result: source["clients"][0].update(t1=99),
        lambda source, result: result["schedule"]["h0"][1].update(start=1, end=2),
    ],
)
def test_the_validator_catches_a_spoilt_plan(spoil):
    source, result = copy.deepcopy(TIGHT), checked(TIGHT, "equid")
    spoil(source, result)
    with pytest.raises(AssertionError):
        validate(source, result)


@pytest.mark.skipif(not DATA.exists(), reason="needs the shared problems in ../shared/data")
def test_the_reference_makespans_are_reproduced():
    for name, known in json.loads((DATA / "problems.json").read_text()).items():
        source = json.loads((DATA / "problems" / name).read_text())
        assert checked(source, "balanced-greedy")["makespan"] == known["balanced_greedy"]
        if len(source["clients"]) <= 15:
            assert checked(source, "exact")["makespan"] == known["best_known"]


@pytest.mark.parametrize("imports", ["highspy, ortools.sat.python.cp_model", "ortools.sat.python.cp_model, highspy"])
def test_both_solvers_work_silently_in_either_import_order(imports):
    code = (
        f"import sys, {imports}\nfrom splitrt._api.plan import plan\n"
        f"equid, exact = (plan({TIGHT}, planner=name) for name in ('equid', 'exact'))\n"
        "print(equid.timed_out, exact.optimal, 'torch' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("False True False\n", "")


@pytest.mark.system
@pytest.mark.parametrize("planner", ["auto", "exact", "equid"])
def test_ctrl_c_interrupts_a_running_solver(planner, tmp_path):
    path = tmp_path / "hard.json"
    source = random_problem(5, clients=120, helpers=8, roomy=True)
    for place, helper in enumerate(source["helpers"]):
        helper["t2"] = helper["t4"] = [1 + (0.37 * j * j) % 5.3 + 1e-3 * (j * place % 7) for j in range(120)]
    path.write_text(json.dumps(source))
    code = f"""
import signal, threading, time
from splitrt._api.plan import plan
def announce():
    while not any(thread.name == "splitrt-solver" for thread in threading.enumerate()):
        time.sleep(0.01)
    time.sleep(0.5)
    print("solving", flush=True)
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Thread(target=announce, daemon=True).start()
plan({str(path)!r}, planner={planner!r}, time_limit_s=200)
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"solving\n"
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=30)[1]
        finally:
            process.kill()
