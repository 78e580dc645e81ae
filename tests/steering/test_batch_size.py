"""A client's own batch size: in its weights, its profile, the plan, and the advice of a refusal."""

import re

import msgspec
import pytest
from msgspec.structs import replace

from splitrt import InputError
from splitrt._audit.samples import read_samples
from splitrt._job.code import Code
from splitrt._job.load import load_job
from splitrt._planning.paper.planner import plan_fleet
from splitrt._planning.read import parse_input
from splitrt._planning.round.planner import plan_round
from splitrt._profiling.overview import survey_job
from splitrt._runs.folder import RunFolder
from tests.live import tiny
from tests.live.harness import assert_weights, initial_model, run_job, settings, splitrt, summary
from tests.own_code.harness import InProcess
from tests.planning.calibration.test_learner import Run
from tests.planning.round.fleets import rich_fleet
from tests.speed_ups.plain import Rules, train_round

SHARE = 0.25


def at_a_share(seed, pace, **terms):
    """One fleet twice: with every client at a share of the full batch, and described for that smaller batch."""
    fleet = rich_fleet(seed, clients=3, layers=5, pace=pace, batches=3, jitter=0)
    fleet.round = replace(fleet.round, **terms)
    for layer in fleet.layers:
        layer.per_sample = layer.divisible = True
    for device in (*fleet.clients, *fleet.helpers):
        device.memory_bytes = 1.2e7
    small = [
        replace(
            layer,
            output_bytes=layer.output_bytes * SHARE,
            memory_bytes=layer.memory_bytes / 2,
            encoded={"packed": layer.encoded["packed"].scaled(SHARE)},
        )
        for layer in fleet.layers
    ]
    helpers = [
        replace(
            each, forward_ms=[ms * SHARE for ms in each.forward_ms], backward_ms=[ms * SHARE for ms in each.backward_ms]
        )
        for each in fleet.helpers
    ]
    memory = tuple((layer.memory_bytes, layer.scratch_bytes) for layer in small)
    own = replace(fleet, clients=[replace(each, batch_share=SHARE, layer_memory=memory) for each in fleet.clients])
    return parse_input(msgspec.json.decode(msgspec.json.encode(own)), "f"), replace(
        fleet, layers=small, helpers=helpers
    )


@pytest.mark.parametrize(
    ("planner", "pace", "terms"),
    [("auto", "free", {}), ("equid", "lockstep", {}), ("auto", "free", {"replay": 1, "unsplit": True})],
)
def test_a_smaller_batch_is_planned_as_if_the_fleet_had_been_measured_on_it(planner, pace, terms):
    own, measured = (plan_round(fleet, planner, 30) for fleet in at_a_share(1, pace, **terms))

    assert own.choices == measured.choices
    assert own.predicted_ms == pytest.approx(measured.predicted_ms)
    assert own.memory_bytes == pytest.approx(measured.memory_bytes)


def test_the_papers_problem_of_one_batch_follows_it_too():
    own, measured = (plan_fleet(replace(fleet, round=None), "exact", 30) for fleet in at_a_share(2, "lockstep"))

    assert own.makespan == pytest.approx(measured.makespan)


def test_later_rounds_learn_what_a_smaller_batch_takes_its_helper():
    fleet = rich_fleet(3, clients=3, helpers=1, layers=5, batches=6, jitter=0)
    fleet.clients[0].batch_share = SHARE
    true = replace(fleet, clients=[replace(fleet.clients[0], helper_share=0.6), *fleet.clients[1:]])
    run = Run(fleet)

    for _ in range(4):
        run.round(true)

    learnt = run.learner.adjust(fleet)
    assert [each.time_share for each in learnt.clients] == pytest.approx([0.6, 1, 1], rel=0.05)
    assert learnt.helpers[0].forward_ms == pytest.approx(fleet.helpers[0].forward_ms, rel=0.05)


def test_a_clients_outline_and_memory_are_those_of_a_job_with_its_batch_size(job):
    mixed, alone = (
        InProcess(load_job(job, [pair])).cutting for pair in ("clients.a.batch_size=4", "train.batch_size=4")
    )
    own = mixed.sized_for("a")

    assert own.outline.layers == alone.outline.layers
    assert own.layer_memory == tuple((each.memory_bytes, each.scratch_bytes) for each in alone.layers)
    assert own.batch_share == 0.5
    assert mixed.sized_for("b") == (mixed.outline, 1, None)


def test_data_that_may_grow_is_planned_for_full_batches(job):
    growing, full = (
        InProcess(load_job(job, ["data.reload=true", *pairs])).cutting
        for pairs in (["train.batch_size=4", "clients.a.batch_size=32"], ["train.batch_size=32"])
    )

    assert growing.sized_for("a").outline.layers == full.outline.layers  # It has 21 samples so far.


@pytest.mark.parametrize("size", ["0", "2.5", "10000001"])
def test_a_size_that_is_none_is_refused(job, size):
    with pytest.raises(InputError, match=r"clients\.a\.batch_size"):
        load_job(job, [f"clients.a.batch_size={size}"])


def test_a_data_loader_must_have_the_clients_own_size(job):
    with (job.parent / "tiny.py").open("a") as file:
        file.write("\ndef loader(client, path):\n")
        file.write("    return torch.utils.data.DataLoader(load(client), 5 if client == 'a' else 8)")
    given = ["data.load=tiny.py:loader"]

    assert InProcess(load_job(job, [*given, "clients.a.batch_size=5"])).datasets["a"].batches == [(4, 5), (1, 1)]
    with pytest.raises(InputError, match=r"batches of 5, .* this client's own batch_size"):
        InProcess(load_job(job, given))

    own = load_job(job, [*given, "clients.a.batch_size=5"])
    assert survey_job(own, "cpu", None, None).outline.example.samples == 5
    probed = read_samples(own, Code(own.folder, trusted=True), None, 60).batches
    assert [each.batch.size for each in probed] == [5, 8, 8] * 3


def test_clients_with_different_sizes_give_plain_fedavg_and_their_bytes_are_predicted(job, out):
    sizes = {"a": 3, "c": 16}
    own = [f"clients.{name}.batch_size={size}" for name, size in sizes.items()]
    run_job(job, out, *own, "plan.cuts=[3, 7]", "wire.codec=none")

    model, rules = initial_model(), Rules(dict.fromkeys("abc"), batch_sizes=sizes)
    assert_weights(out, [train_round(model, rules, number) for number in (1, 2)][-1])
    first = summary(out)["rounds"][0]
    assert (first["samples"], first["batches"]) == (tiny.SAMPLES, {"a": 7, "b": 5, "c": 4})
    (plan,) = RunFolder(out).record(1).plans
    sent = {span.client: span.size_bytes for span in plan.spans if (span.kind, span.batch) == ("send1", 0)}
    # What leaves the third layer for a sample is 4 channels of 8 x 8 floats.
    assert sent == pytest.approx({"a": 3 * 1024, "b": 8 * 1024, "c": 16 * 1024}, rel=0.1)
    assert plan.memory_bytes["a"] < plan.memory_bytes["b"] < plan.memory_bytes["c"]


@pytest.mark.parametrize(
    ("limit", "setting"),
    [
        pytest.param("clients.c.memory=200KiB", "clients.c.batch_size", marks=pytest.mark.system),
        pytest.param("helpers.memory=200KiB", "train.batch_size", marks=pytest.mark.system),
    ],
)
def test_the_size_that_a_refusal_suggests_fits(job, tmp_path, limit, setting):
    tight = ("train.batch_size=48", "train.rounds=1", "plan.kernels=stock", "plan.cuts=[3, 7]", limit)
    refused = splitrt("run", job, "--out", tmp_path / "refused", *settings(*tight))

    assert refused.returncode == 2, refused.stdout
    advice = re.search(
        r"Batch size (\d+) would fit, in place of 48: set (\S+) = \1\.", " ".join(refused.stdout.split())
    )
    assert advice and advice[2] == setting, refused.stdout
    run_job(job, tmp_path / "fits", *tight, f"{setting}={advice[1]}")
    assert summary(tmp_path / "fits")["rounds"][0]["clients"] == ["a", "b", "c"]
    again = splitrt("run", job, "--out", tmp_path / "fits", "--resume", *settings(*tight, "train.rounds=2"))
    assert again.returncode == 2 and advice[0] in " ".join(again.stdout.split()), again.stdout
