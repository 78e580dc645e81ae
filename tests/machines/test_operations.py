"""The order of a batch, and that the devices and the simulator both keep to it."""

import itertools

import pytest
from msgspec.structs import replace

from splitrt._algorithm.operations import Algorithm, client_operations, helper_operations
from splitrt._algorithm.plan import ClientPlan
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.predict import dispatch_by
from splitrt._planning.round.simulation import Simulation
from tests.pipelining.devices import Pipelined, job_of
from tests.planning.round.fleets import flat_fleet


def written(operations):
    """`t5.0!` is the T5 of batch 0, with its flag set."""
    return " ".join(kind + f".{batch}" * (batch >= 0) + "!" * flag for kind, batch, flag in operations)


@pytest.mark.parametrize(
    ("algorithm", "options", "expected"),
    [
        (
            Algorithm(),
            {},
            "t1.0 load.1 t3.0 weight_gradients.0 step.0 t5.0! report.0 "
            "t1.1 t3.1 weight_gradients.1 step.1 t5.1! report.1",
        ),
        (
            Algorithm(staleness=1),
            {},
            "t1.0 load.1 t3.0 weight_gradients.0 step.0 t1.1 t5.0! report.0 "
            "t3.1 weight_gradients.1 step.1 t5.1! report.1",
        ),
        (
            Algorithm(accumulate=3, clips_norm=True),
            {},
            "t1.0 load.1 t3.0 weight_gradients.0 t5.0 report.0 t1.1 t3.1 weight_gradients.1 t5.1 share_norm.1 report.1",
        ),
        (
            Algorithm(accumulate=2),
            {"unsplit": True, "lockstep": True},
            "await_go.0 unsplit.0 report.0 load.1 await_go.1 unsplit.1 step.1 report.1",
        ),
        (Algorithm(staleness=1), {"validates": True}, "t1.0 t3.0 report.0 load.1 t1.1 t3.1 report.1"),
    ],
)
def test_a_clients_two_batches(algorithm, options, expected):
    assert written(client_operations(algorithm, 2, **options)) == f"load.0 installed {expected} collect"


def test_a_helpers_two_batches():
    assert written(helper_operations(Algorithm(accumulate=2, clips_norm=True), 2)) == (
        "t2.0 t4.0 weight_gradients.0 hand_in.0 t2.1 t4.1! weight_gradients.1 await_norm.1 hand_in.1"
    )
    assert written(helper_operations(Algorithm(), 2, validates=True)) == "t2.0 t2.1"


@pytest.mark.parametrize(("accumulate", "clips", "stale"), list(itertools.product((1, 2), *[(False, True)] * 2)))
def test_each_device_works_in_the_order_that_is_predicted(accumulate, clips, stale):
    train = {"accumulate": accumulate, "clip_grad_norm": 0.5 if clips else None, "staleness": int(stale)}
    run = Pipelined(job_of(rounds=1, **train))
    run.micro_batches, run.pipeline = 1, False
    run.train()

    fleet = flat_fleet(batches=3, accumulate=accumulate, clips_norm=clips, stale=stale)
    fleet.clients = [replace(fleet.clients[0], load_ms=1.0, update_ms=[1.0] * 3)]
    fleet.helpers[0].update_ms = [1.0] * 3
    costs, choices = Costs(fleet, {}), {"c0": ClientPlan((1, 2), "h")}
    spans, _ = Simulation(costs, choices, dispatch_by(costs, choices, "release")).timeline()
    work = [span for span in spans if not span.sender]
    predicted = [(span.kind, span.batch) for device in ("c0", "h") for span in work if span.device == device]
    assert [(span.kind, span.batch) for span in run.spans] == predicted * 2  # Two clients train in turn.
