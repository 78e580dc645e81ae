"""What a device may not claim. The figures here would crash the planner or the learner, or spoil the average."""

import math

import pytest
import torch
from msgspec.structs import replace

from splitrt._coordinator.fleet.plausibility import message_flaw
from splitrt._coordinator.fleet.registry import Registry
from splitrt._job.settings import TrainSettings
from splitrt._model.batch.describe import describe
from splitrt._transport import messages as m
from splitrt._types.batch import SequenceSpec, TensorSpec
from splitrt._types.profiles import DeviceTimes, Link
from splitrt._types.spans import COORDINATOR, Span

EXAMPLE = describe([torch.ones(8, 4), torch.arange(8)], 8)
DATASET = m.DataSummary(21, [(2, 8), (1, 5)], EXAMPLE, None, 1.0)
PROFILE = DeviceTimes(forward_ms=[1.0, None], backward_ms=[0.0, None], update_ms=[1.0, None])
SPAN = Span("t1", "a", 0.0, 1.0, "a", 0)


def described(**changes):
    return m.Described(replace(DATASET, **changes))


def measured(**changes):
    return m.Measured(replace(PROFILE, **changes), {}, 4 << 40, "a server with 4 TiB")


def traced(**changes):
    return m.Trace(1, [replace(SPAN, **changes)], 0.0, 0.0)


def objection(message):
    return message_flaw(message, "client", Registry(None, None), TrainSettings(batch_size=8), layers=2)


@pytest.mark.parametrize("message", [described(), measured(), traced(), m.Probed("h", None), m.Probed("h", Link(1, 1))])
def test_sound_messages_pass(message):
    assert objection(message) is None


@pytest.mark.parametrize(
    "message",
    [
        described(batches=[]),
        described(samples=0),
        described(batches=[(3, 0)]),
        described(samples=8 << 40, batches=[(1 << 40, 8)]),
        described(load_ms=math.nan),
        described(example=replace(EXAMPLE, batch=SequenceSpec([]))),
        described(example=replace(EXAMPLE, batch=TensorSpec((8, 1 << 39), "float32"))),
        described(example=replace(EXAMPLE, batch=TensorSpec((8, 4), "load"))),
        measured(forward_ms=[1.0]),
        measured(backward_ms=[-1.0, None]),
        measured(task_ms=math.inf),
        replace(measured(), size_factors={"packed": [(0.5, math.nan)]}),
        m.Probed("h", Link(0.0, 1.0)),
        m.Probed("h", Link(1.0, math.nan)),
        m.Probed(COORDINATOR, None),
        traced(end_ms=math.nan),
        traced(kind="t2"),
        traced(kind="send2"),
        traced(client=""),
        traced(client=COORDINATOR),
    ],
)
def test_impossible_messages_are_named(message):
    assert objection(message)
