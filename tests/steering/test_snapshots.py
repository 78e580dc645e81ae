"""Snapshots and going back to one, on run folders written without devices."""

import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from splitrt import InputError, read_run
from splitrt._coordinator.evaluation.stopping import early_stop
from splitrt._job.load import load_job
from splitrt._model.building.stamp import read_stamp
from splitrt._runs.client_states import StateFiles
from splitrt._runs.folder import RunFolder
from splitrt._runs.occupancy import check_folder
from splitrt._runs.records import RoundRecord
from splitrt._runs.writer import RunWriter
from tests.coordinator.test_checkpoints import finished

ACCURACIES = [0.5, 0.7, 0.6, 0.6, 0.9, 0.8, 0.8]
FROZEN = torch.arange(100_000.0)


@pytest.fixture
def open_run(job, out):
    opened = []

    def open_run(*settings, resume=True, from_round=None, path=out, begins=True):
        for run in opened:
            run.release()
        opened[:] = [RunWriter(path, load_job(job, ["train.snapshot_every=2", *settings]), resume, from_round)]
        if begins:
            opened[0].begin()
        return opened[0]

    yield open_run
    for run in opened:
        run.release()


def commit(run, accuracy, *, frozen=False, mark=0):
    """Client a trains in each round, and b only in the first."""
    number = len(run.rounds) + 1
    summary, value = finished(number, test_accuracy=accuracy), torch.tensor(number + mark)
    record = RoundRecord(summary=summary, plans=[], spans=[], usage={}, events=[], planning_ms=0, coordinator_cpu_ms=0)
    run.mark_sound()
    own = {"a": StateFiles(run.path).write(number, {"own": value})}
    own["b"] = run.saved_states().get("b") or StateFiles(run.path).write(number, {"own": FROZEN})
    model = {"round": value} | ({"frozen": FROZEN} if frozen else {})
    run.commit(record, model, b"state %d" % value, clients=own)


def trained(open_run, **options):
    run = open_run(resume=False)
    for accuracy in ACCURACIES:
        commit(run, accuracy, **options)
    return run


def where(path):
    """The rounds that the summary, the model, the best model, the strategy's state and a client's state are of."""
    run = RunFolder(path)
    model, best = (load_file(file)["round"].item() for file in (run.model_file, run.best_file))
    strategy = (path / "checkpoints" / f"{len(run.summary().rounds):04}.strategy").read_bytes()
    own = StateFiles(path).read(read_stamp(run.model_file).clients["a"])["own"].item()
    return len(run.summary().rounds), model, best, int(strategy.split()[1]), own


def contents(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file() and file.name != ".lock"}


@pytest.mark.parametrize("frozen", [False, True])
def test_a_copied_run_goes_back_to_all_that_it_had_then_and_keeps_the_rest_aside(open_run, out, tmp_path, frozen):
    trained(open_run, frozen=frozen).release()
    copy = shutil.copytree(out, tmp_path / "copy")
    shutil.rmtree(out)

    run = open_run("train.patience=2", path=copy, from_round=4)

    assert where(copy) == (4, 4, 2, 4, 4)
    assert early_stop(load_job(run.info().job_file, ["train.patience=2"]).train, run.rounds, run.ranked_from)
    assert not frozen or torch.equal(run.saved_model()["frozen"], FROZEN)
    assert len((copy / "rounds.csv").read_text().splitlines()) == 1 + 4
    for accuracy in (0.1, 0.2):
        commit(run, accuracy, frozen=frozen, mark=100)
    assert where(copy) == (6, 106, 2, 106, 106)
    aside = copy / "set-aside" / "1"
    assert where(aside) == (7, 7, 5, 7, 7)
    assert [each.test_accuracy for each in read_run(aside).rounds] == ACCURACIES

    open_run(path=copy, from_round=6)
    assert where(copy) == (6, 106, 2, 106, 106) and not (copy / "set-aside" / "2").exists()
    open_run(path=copy, from_round=2)
    assert (where(copy), where(copy / "set-aside" / "2")) == ((2,) * 5, (6, 106, 2, 106, 106))
    open_run(path=aside, from_round=6)
    assert where(aside) == (6, 6, 5, 6, 6)


def test_frozen_weights_and_a_resting_clients_state_are_stored_once(open_run, out):
    run = open_run("train.snapshot_every=1", resume=False)
    for accuracy in ACCURACIES * 2:
        commit(run, accuracy, frozen=True)

    sizes = {file.stat().st_ino: file.stat().st_size for file in (out / "snapshots").rglob("*") if file.is_file()}
    assert 2 * FROZEN.nbytes < sum(sizes.values()) < 2.5 * FROZEN.nbytes


def test_a_kill_at_any_step_of_going_back_leaves_the_run_here_or_there_and_loses_nothing(
    open_run, out, tmp_path, monkeypatch
):
    trained(open_run, frozen=True)
    moments = []

    def copying_first(step):
        def call(*arguments, **options):
            moments.append(shutil.copytree(out, tmp_path / "killed" / str(len(moments))))
            return step(*arguments, **options)

        return call

    run = open_run(from_round=4, begins=False)
    with monkeypatch.context() as patch:
        for name in ("replace", "rename", "unlink"):
            patch.setattr(Path, name, copying_first(getattr(Path, name)))
        run.begin()

    outcomes = set()
    for moment in moments:
        open_run(path=moment)
        outcomes.add(now := where(moment))
        kept = moment if now[0] == 7 else moment / "set-aside" / "1"
        assert where(kept) == (7, 7, 5, 7, 7) and (kept / "snapshots" / "0006").exists()
        assert (moment / "snapshots" / "0006").exists() == RunFolder(moment).round_file(5).exists() == (now[0] == 7)
    assert outcomes == {(7, 7, 5, 7, 7), (4, 4, 2, 4, 4)}


def test_a_snapshot_that_a_kill_came_before_is_made_up_for(open_run, out):
    run = open_run(resume=False)
    commit(run, 0.5)
    commit(run, 0.6)
    (out / "snapshots" / "0002").rename(out / "snapshots" / ".unfinished")

    commit(open_run(), 0.7)

    open_run(from_round=2)
    assert where(out) == (2,) * 5


def test_a_run_whose_models_are_lost_can_still_go_back(open_run, out, job):
    run = trained(open_run, frozen=True)
    run.release()
    run.model_file.unlink()
    run.best_file.write_bytes(b"")

    check_folder(RunFolder(out), load_job(job), True, 6)
    open_run(from_round=6)
    assert where(out) == (6, 6, 5, 6, 6)


@pytest.mark.parametrize(
    "name", ["base.safetensors", "0006/model.changes", "0006/best.changes", "0006/strategy", "0006/clients/*"]
)
@pytest.mark.parametrize(
    "harm", [lambda data: data[:-3], lambda data: data[:-20] + bytes(each ^ 1 for each in data[-20:])]
)
def test_a_damaged_snapshot_is_refused_and_nothing_changes(open_run, out, name, harm):
    trained(open_run, frozen=True).release()
    file = next((out / "snapshots").glob(name))
    data = file.read_bytes()
    file.unlink()
    file.write_bytes(harm(data))
    before = contents(out)

    with pytest.raises(InputError, match=r"snapshots.* damaged.*another round"):
        open_run(from_round=6)
    assert contents(out) == before


def test_a_job_that_is_refused_before_it_begins_has_not_gone_back(open_run, out):
    trained(open_run).release()
    before = contents(out)

    open_run(from_round=6, begins=False).release()

    assert contents(out) == before


def test_a_round_without_a_snapshot_is_refused_with_those_that_there_are(open_run, out, job):
    run = open_run(resume=False)
    commit(run, 0.5)
    with pytest.raises(InputError, match=r"nor of any other. Set train.snapshot_every"):
        open_run(from_round=1)
    run = open_run()
    for accuracy in ACCURACIES:
        commit(run, accuracy)
    run.release()

    with pytest.raises(InputError, match=r"no snapshot of round 3\..* these: 2, 4, 6, 8\."):
        check_folder(RunFolder(out), load_job(job), True, 3)


def test_the_snapshot_of_a_round_that_diverged_is_set_aside_with_it(open_run, out):
    run = open_run(resume=False)
    commit(run, 0.5)
    commit(run, 0.6)
    run.roll_back()
    commit(run, 0.7, mark=100)
    commit(run, 0.8)

    open_run(from_round=2)
    assert where(out) == (2, 102, 102, 102, 102)
    open_run(path=out / "set-aside" / "1", from_round=2)
    assert where(out / "set-aside" / "1") == (2,) * 5


def test_a_lower_rate_after_a_warning_loses_no_snapshot(open_run, out):
    run = open_run(resume=False)
    commit(run, 0.5)
    commit(run, 0.9)
    run.store_diverged(True)
    (run.adapter_folder).mkdir()
    (run.adapter_folder / "adapter_config.json").write_text("{}")

    aside = open_run("train.optimizer.lr=0.00123").set_aside

    assert (where(out), where(aside)) == ((1,) * 5, (2,) * 5)
    assert (aside / "snapshots" / "0002").exists() and (aside / "adapter" / "adapter_config.json").exists()
    assert not (out / "snapshots" / "0002").exists() and not (out / ".going-back").exists()
