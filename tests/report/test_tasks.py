"""Every task's times, and the problem file that is made of them, against timelines written out by hand."""

import csv
import json
import random
import shutil
from pathlib import Path

import msgspec
import pytest
from msgspec.structs import replace

import splitrt
from splitrt._algorithm.plan import ClientPlan
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.predict import dispatch_by
from splitrt._planning.round.simulation import Simulation
from splitrt._report.build import write_report
from splitrt._runs.folder import RunFolder
from splitrt._runs.measured_problem import measured_problem
from splitrt._runs.tasks import TasksFile, task_rows
from splitrt._types.profiles import Concurrency, Link, SharedMedium
from splitrt._types.spans import Span
from tests.planning.validator import validate
from tests.report.folders import AWKWARD, STRETCH, made_up_fleet, write_run

TIMES = ("start_ms", "end_ms", "busy_ms", "predicted_start_ms", "predicted_end_ms", "predicted_busy_ms")


def lines_of(folder):
    with folder.tasks_file.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    return write_run(tmp_path_factory.mktemp("run"), rounds=1, batches=1).record(1)


def times_of(record, measured, *waves, **plan):
    plans = [replace(record.plans[0], spans=spans, predicted_ms=100.0, **plan) for spans in waves]
    rows = task_rows(replace(record, spans=measured, plans=plans))
    return [(row["task"], row["attempt"], *(row[name] for name in TIMES)) for row in rows]


def weights(device, start_ms):
    return Span("weights", device, start_ms, start_ms + 1, sender="coordinator")


def test_each_batch_has_its_five_tasks_in_python_and_in_the_csv(tmp_path):
    folder = write_run(tmp_path, clients=AWKWARD[:2], rounds=2, batches=3)
    write_report(folder, hurry=True)
    run = splitrt.read_run(tmp_path)
    rows = run.tasks(2)
    for client in AWKWARD[:2]:
        own = [row for row in rows if row["client"] == client and row["task"] in ("t1", "t2", "t3", "t4", "t5")]
        expected = [(2, batch, f"t{n}", client if n % 2 else "h") for batch in range(3) for n in range(1, 6)]
        assert [(row["round"], row["batch"], row["task"], row["device"]) for row in own] == expected
    for row in rows:
        assert row["end_ms"] == pytest.approx(STRETCH * row["predicted_end_ms"], abs=0.01)
    as_text = [
        {name: "" if cell is None else "'=1+1" if cell == "=1+1" else str(cell) for name, cell in row.items()}
        for row in (*run.tasks(1), *rows)
    ]
    assert lines_of(folder) == as_text


@pytest.mark.parametrize("number", [0, -1, 2, "1", 0.5, None])
def test_a_round_that_the_run_does_not_have_is_named(tmp_path, number):
    with pytest.raises(splitrt.InputError, match=f"no round {number!r}: .* holds 1 finished"):
        splitrt.read_run(write_run(tmp_path, rounds=1, batches=1).path).tasks(number)


def test_micro_batches_are_one_task_and_deferred_work_is_another(record):
    sends = [Span("send1", "h", start, end, "a", 0, "a", 10) for start, end in ((0, 4), (1, 6), (8, 9))]
    work = [Span("t4", "h", 10, 12, "a", 0), Span("t4", "h", 15, 16, "a", 0), Span("t4", "h", 20, 27, "a", 0)]
    work[-1].deferred = True
    assert times_of(record, sends + work, [Span("t4", "h", 5, 9, "a", 0)]) == [
        ("send1", 1, 0, 9, 7, None, None, None),
        ("t4", 1, 10, 16, 3, 5, 9, 4),
        ("t4_deferred", 1, 20, 27, 7, None, None, None),
    ]


def test_a_client_that_starts_again_has_rows_of_its_own_without_a_prediction(record):
    first = [weights("a", 0), weights("a", 1), Span("train", "a", 2, 5, "a", 0)]
    assert times_of(record, [*first, weights("a", 50), Span("train", "a", 52, 54, "a", 0)], first) == [
        ("weights", 1, 0, 2, 2, 0, 2, 2),
        ("train", 1, 2, 5, 3, 2, 5, 3),
        ("weights", 2, 50, 51, 1, None, None, None),
        ("train", 2, 52, 54, 2, None, None, None),
    ]


def test_a_second_wave_is_predicted_to_follow_the_first(record):
    def wave(client, start_ms):
        return [weights("h", start_ms), Span("t2", "h", start_ms + 2, start_ms + 5, client, 0)]

    plans = [replace(record.plans[0], spans=wave(name, 0), predicted_ms=100, assignment={name: "h"}) for name in "ab"]
    rows = task_rows(replace(record, spans=wave("a", 0) + wave("b", 90), plans=plans))
    assert [(row["start_ms"], row["predicted_start_ms"]) for row in rows] == [(0, 0), (2, 2), (90, 100), (92, 102)]


def test_a_prediction_that_was_cut_short_gives_no_half_task(record):
    spans = [
        Span("t1", "a", start, start + 1, "a", batch) for batch in range(3) for start in (9 * batch, 9 * batch + 2)
    ]
    rows = times_of(record, spans, spans[:3], spans_complete=False, micro_batches={"a": 2})
    assert [row[-3:] for row in rows] == [(0, 3, 2), (None, None, None), (None, None, None)]


def test_the_csv_reads_each_record_once_and_mends_itself_wherever_a_kill_cut_it(tmp_path, monkeypatch):
    folder, read = write_run(tmp_path, clients=["a"], rounds=11, batches=1), []
    monkeypatch.setattr(folder, "record", lambda number: read.append(number) or RunFolder.record(folder, number))
    file, versions = TasksFile(folder.tasks_file, folder.record), []
    for rounds in (*range(12), 11):
        file.update(rounds)
        versions.append(folder.tasks_file.read_bytes())
    assert read == list(range(1, 12))
    assert list(dict.fromkeys(int(line["round"]) for line in lines_of(folder))) == read
    whole = versions[-1]
    for size in (0, 20, *(len(versions[n]) + more for n in (0, 1, 9) for more in (-9, 0, 1, 2, 30)), len(whole)):
        for rounds in (0, 1, 3, 11):
            folder.tasks_file.write_bytes(whole[:size])
            TasksFile(folder.tasks_file, folder.record).update(rounds)
            assert folder.tasks_file.read_bytes() == versions[rounds], (size, rounds)
    file.update(2)
    assert folder.tasks_file.read_bytes() == versions[2]


@pytest.mark.parametrize("edit", [Path.unlink, lambda path: path.write_text("round;batch\n1;0")])
def test_a_csv_that_was_deleted_or_saved_by_a_spreadsheet_during_the_run_is_written_again(tmp_path, edit):
    folder = write_run(tmp_path, clients=["a"], rounds=3, batches=1)
    file = TasksFile(folder.tasks_file, folder.record)
    file.update(2)
    edit(folder.tasks_file)
    file.update(3)
    assert [line["round"] for line in lines_of(folder) if line["task"] == "t2"] == ["1", "2", "3"]


def test_rounds_that_were_rolled_back_while_the_csv_could_not_be_written_leave_it(tmp_path, record):
    path, client = tmp_path / "tasks.csv", "old"

    def trained(number):
        return replace(record, summary=replace(record.summary, round=number), spans=[Span("t1", client, 0, 1)])

    file = TasksFile(path, trained)
    file.update(3)
    aside = path.rename(tmp_path / "aside")
    path.mkdir()
    with pytest.raises(splitrt.InputError, match=r"Cannot write .*tasks\.csv"):
        file.update(1)
    path.rmdir()
    aside.rename(path)
    client = "new"
    file.update(2)
    assert [line["device"] for line in lines_of(RunFolder(tmp_path))] == ["old", "new"]


@pytest.mark.parametrize("blocked", ["problem.json", "tasks.csv"])
def test_a_file_that_cannot_be_written_is_named_and_costs_no_other(tmp_path, blocked):
    folder = write_run(tmp_path, rounds=1, batches=1)
    (tmp_path / blocked).mkdir()
    with pytest.raises(splitrt.InputError, match=f"Cannot write .*{blocked}"):
        write_report(folder, hurry=True)
    assert all((tmp_path / name).exists() for name in ("report.html", "problem.json", "tasks.csv"))


def test_an_earlier_rounds_problem_does_not_outlast_a_round_without_split_clients(tmp_path):
    folder = write_run(tmp_path, clients=["a"], rounds=1, batches=1)
    write_report(folder, hurry=True)
    assert folder.problem_file.exists()
    stored = json.loads(folder.round_file(1).read_text())
    stored["summary"] |= {"cuts": {"a": None}, "assignment": {"a": None}}
    folder.round_file(1).write_text(json.dumps(stored))
    write_report(folder, hurry=True)
    assert not folder.problem_file.exists()


def test_a_run_of_the_first_release_gets_both_files(tmp_path):
    folder = RunFolder(Path(shutil.copytree(Path(__file__).parents[1] / "formats/1/run", tmp_path / "run")))
    write_report(folder, hurry=True)
    stored = [span[2:4] for span in json.loads(folder.round_file(1).read_text())["spans"] if span[0] == "t2"]
    rows = [line for line in lines_of(folder) if line["task"] == "t2"]
    assert [[float(row["start_ms"]), float(row["end_ms"])] for row in rows] == stored != []
    assert float(rows[0]["predicted_start_ms"]) == 2.736
    assert splitrt.plan(folder.problem_file).assignment == {"a": "h1"}


# The problem file


def batch(client, helper, start_ms, number=0, wait_ms=0, queue_ms=0):
    """Its five times are 12, 4, 36, 8 + 3 + 1 and 22. A transfer takes 2 ms, and by the profile 1 ms."""
    spans, up, down = [], (helper, client), (client, helper)
    for kind, (device, sender), length_ms, before_ms in (
        ("t1", (client, ""), 10, 0),
        ("send1", up, 2 + queue_ms, 0),
        ("t2", (helper, ""), 4, wait_ms),
        ("send2", down, 2, 0),
        ("t3", (client, ""), 32, 0),
        ("send3", up, 2, 0),
        ("t4", (helper, ""), 8, wait_ms),
        ("send4", down, 2, 0),
        ("t5", (client, ""), 20, 0),
    ):
        start_ms += before_ms + length_ms
        spans.append(Span(kind, device, start_ms - length_ms, start_ms, client, number, sender, 1000 * bool(sender)))
    return [
        *spans,
        Span("t4", helper, start_ms, start_ms + 3, client, number, deferred=True),
        Span("step", helper, start_ms + 3, start_ms + 4, client, number),
        Span("step", client, start_ms, start_ms + 7, client, number),
    ]


@pytest.fixture
def fleet():
    """At cuts [2, 4], the profile gives h and g 2 and 4 ms, and `slow` 6 and 12."""
    fleet = made_up_fleet(["a", "b"], ["h", "g", "slow"], batches=1)
    fleet.helpers[2].forward_ms, fleet.helpers[2].backward_ms = [3.0] * 8, [6.0] * 8
    for client in fleet.clients:
        client.up_mbit = client.down_mbit = 8
    return fleet


def problem_of(record, fleet, spans, **assignment):
    cuts = {client: helper and (2, 4) for client, helper in assignment.items()}
    summary = replace(record.summary, cuts=cuts, assignment=assignment)
    problem = json.loads(json.dumps(measured_problem(replace(record, summary=summary, spans=spans), fleet)))
    if problem:
        plan = json.loads(msgspec.json.encode(splitrt.plan(problem, planner="balanced-greedy")))
        assert plan.pop("cuts") == problem["cuts"]
        validate(problem, plan)
    return problem


def five_times(problem, client, helper):
    own, other = problem["clients"][client], problem["helpers"][helper]
    return own["t1"], other["t2"][client], own["t3"], other["t4"][client], own["t5"]


def test_the_five_times_leave_out_the_waits_for_the_helper(record, fleet):
    problem = problem_of(record, fleet, batch("a", "h", 0) + batch("b", "h", 5, wait_ms=200), a="h", b="h")
    assert five_times(problem, 0, 0) == five_times(problem, 1, 0) == (12, 4, 36, 12, 22)
    assert problem["cuts"] == {"a": [2, 4], "b": [2, 4]}
    assert [client["memory"] for client in problem["clients"]] == [2e6, 2e6]


@pytest.mark.parametrize(("helper", "shared", "times"), [("h", False, 11), ("g", True, 11), ("g", False, 15)])
def test_a_transfer_that_met_another_counts_as_it_would_alone(record, fleet, helper, shared, times):
    fleet.networks = [SharedMedium(name="wifi", clients=["a", "b"])] * shared
    spans = batch("a", "h", 0) + batch("b", helper, 0, wait_ms=200, queue_ms=3)
    assert problem_of(record, fleet, spans, a="h", b=helper)["clients"][1]["t1"] == times


def test_another_helper_gets_its_profile_scaled_by_what_its_own_clients_took(record, fleet):
    slower = [replace(span, start_ms=5 * span.start_ms, end_ms=5 * span.end_ms) for span in batch("b", "g", 900)]
    problem = problem_of(record, fleet, batch("a", "h", 0) + slower, a="h", b="g")
    assert [(helper["t2"], helper["t4"]) for helper in problem["helpers"]] == [
        ([4, 4], [12, 12]),
        ([20, 20], [60, 60]),
        ([6, 6], [12, 12]),
    ]


def test_a_helper_that_a_client_cannot_use_has_no_times_for_it(record, fleet):
    fleet.clients[0].links = dict.fromkeys(["h", "slow"], Link(8, 8))
    fleet.helpers[2].forward_ms[3] = None
    problem = problem_of(record, fleet, batch("a", "h", 0), a="h", b=None)
    assert [helper["t2"] for helper in problem["helpers"]] == [[4], [None], [None]]
    assert problem["cuts"] == {"a": [2, 4], "b": None}
    assert problem_of(record, fleet, [], a=None, b=None) is None


def test_only_the_full_batches_of_the_last_attempt_count(record, fleet):
    fleet.clients[0].batches = [(1, 1.0), (1, 0.25)]
    spans = [
        *batch("a", "g", 0, queue_ms=90),
        weights("a", 500),
        *batch("a", "h", 600),
        *batch("a", "h", 800, 1, 0, -1),
    ]
    assert five_times(problem_of(record, fleet, spans, a="h"), 0, 0) == (12, 4, 36, 12, 22)


def test_workers_clipping_and_frozen_weights_are_put_in_the_papers_terms(record, fleet):
    fleet.round.clips_norm, fleet.helpers[0].concurrency = True, Concurrency(workers=2, slowdown=2)
    fleet.helpers[0].memory_bytes = 2.5e6
    for layer in fleet.layers:
        layer.frozen_bytes = 0.75e6
    plan = record.plans[0]
    record = replace(record, plans=[replace(plan, dispatch={"h": replace(plan.dispatch["h"], workers={"a": 0})})])
    problem = problem_of(record, fleet, batch("a", "h", 0) + batch("b", "h", 500), a="h", b="h")
    assert five_times(problem, 0, 0) == (12, 2, 36, 6, 29)
    assert (problem["clients"][0]["memory"], problem["helpers"][0]["memory"]) == (0.5e6, 1e6)


@pytest.mark.parametrize("seed", range(30))
def test_under_drawn_settings_the_five_times_are_the_profiles_whatever_the_order(record, seed):
    """A simulated round stands in for the measured one, with queues at the helper, its link and a shared medium."""
    rng, names = random.Random(seed), list("abcd")
    fleet = made_up_fleet(names, ["h"], batches=4)
    pace = rng.choice(["free", "lockstep"])
    drawn = {name: rng.random() < 0.4 for name in ("pipeline", "clips_norm", "shares_part2")}
    stale = pace == "free" and not drawn["clips_norm"] and rng.random() < 0.5
    fleet.round = replace(fleet.round, pace=pace, accumulate=rng.choice([1, 2]), stale=stale, **drawn)
    fleet.helpers[0].up_mbit = fleet.helpers[0].down_mbit = 50
    fleet.helpers[0].deferred_ms = [0.5] * 8
    fleet.networks = [SharedMedium(name="wifi", clients=names, up_mbit=50, down_mbit=50)] * rng.randrange(2)
    for layer in fleet.layers:
        layer.per_sample = layer.divisible = True
    micro_batches = {name: rng.choice([1, 2]) if drawn["pipeline"] else 1 for name in names}
    costs, choices = (
        Costs(fleet, {}),
        {name: ClientPlan((2, 4), "h", micro_batches=micro_batches[name]) for name in names},
    )
    dispatch = dispatch_by(costs, choices, rng.choice(["release", "algorithm1", "remaining"]))
    spans, _ = Simulation(costs, choices, dispatch).timeline()
    summary = replace(record.summary, codecs=dict.fromkeys(names, "none"), micro_batches=micro_batches)
    record = replace(record, summary=summary, spans=spans, plans=[replace(record.plans[0], spans=spans)])

    assert all(row["busy_ms"] == row["predicted_busy_ms"] and row["attempt"] == 1 for row in task_rows(record))
    problem = problem_of(record, fleet, spans, **dict.fromkeys(names, "h"))
    for index, client in enumerate(fleet.clients):
        layer_ms, (first_ms, second_ms) = client.forward_ms[0], (8 * kb / client.up_mbit for kb in (100, 50))
        expected = (2 * layer_ms + first_ms, 2, 12 * layer_ms + 2 * second_ms, 4, 4 * layer_ms + first_ms)
        assert five_times(problem, index, 0) == pytest.approx(expected, abs=0.01)
