"""What a device sends at the end of a wave, and what it lets go of when a wave is given up."""

import gc
import weakref
from collections import deque

import pytest
import torch
from torch import nn

from splitrt._algorithm.dispatch import Dispatch
from splitrt._training.optimizers import Optimizers
from splitrt._transport import messages as m
from splitrt._types.spans import COORDINATOR
from splitrt.codecs._wire import decode, plain
from tests.machines.simulation import tell
from tests.stepping.fleet import BOTH, Fleet, job_of


class Centring(nn.Linear):
    """It keeps a running mean in a parameter that needs no gradient, with the rate as that parameter's attribute."""

    def __init__(self):
        super().__init__(6, 8)
        self.mean = nn.Parameter(torch.zeros(6), requires_grad=False)
        self.mean.rate = 0.1

    def forward(self, values):
        self.mean.data.lerp_(values.mean(0), self.mean.rate)
        return super().forward(values - self.mean)


def centring():
    return nn.Sequential(Centring(), nn.Tanh(), nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 3))


def weights_of(fleet):
    return [plain(tensor.clone(), name) for name, tensor in fleet.state.items()]


def serving(fleet):
    helper = fleet._machine("h")
    order = m.Serve(1, 1, [fleet._placement(client) for client in BOTH], Dispatch("release", {}), precise=False)
    list(helper.handle(COORDINATOR, order, weights_of(fleet), 0))
    return helper


@pytest.fixture
def stepped(monkeypatch):
    """For each optimizer that is made, a weak reference to one of its weights, and how many earlier ones then lived."""
    made, make = [], Optimizers.make_grouped

    def noting(self, named):
        if named:
            made.append((weakref.ref(named[0][1]), sum(weight() is not None for weight, _ in made)))
        return make(self, named)

    monkeypatch.setattr(Optimizers, "make_grouped", noting)
    gc.disable()  # Memory must come back at once.
    yield made
    gc.enable()


@pytest.mark.parametrize("variant", ["v1", "v2"])
def test_the_mean_of_weights_that_took_no_step_is_those_weights(variant):
    fleet = Fleet(job_of(variant=variant))
    (update,) = serving(fleet).handle(COORDINATOR, m.Collect(1, list(BOTH)), (), 0)
    assert update.blobs
    for blob in update.blobs:
        torch.testing.assert_close(decode(blob).tensor, fleet.state[blob.layout.name])


@pytest.mark.parametrize("variant", ["v1", "v2"])
def test_a_helper_keeps_no_weights_once_all_its_clients_are_cancelled(variant, stepped):
    fleet = Fleet(job_of(variant=variant))
    stepped.clear()
    helper = serving(fleet)
    for client in BOTH:
        list(helper.handle(COORDINATOR, m.Cancel(1, client), (), 0))
    assert stepped
    assert not any(weight() is not None for weight, _ in stepped)
    (update,) = helper.handle(COORDINATOR, m.Collect(1, ["a"]), (), 0)
    assert list(update.message.rejected) == ["a"]


def test_a_client_drops_an_unfinished_wave_before_it_installs_the_next(stepped):
    fleet = Fleet(job_of())
    client = fleet._machine("a")
    stepped.clear()
    for wave in (1, 2):
        tell(client, COORDINATOR, m.Train(wave, 1, fleet._placement("a"), False, None), weights_of(fleet))
    assert [living for _, living in stepped] == [0, 1, 0, 1]


def test_a_stale_part_1_keeps_a_parameter_that_the_model_moves_itself():
    stale, fresh = (Fleet(job_of(f"{__name__}:centring", staleness=steps)).run() for steps in (1, 0))
    torch.testing.assert_close(stale["0.mean"], fresh["0.mean"])


def shared_update(mishap, **train):
    """The helper's update under v2, when b's first gradients are NaN, or b is cancelled in their place."""
    fleet = Fleet(job_of(variant="v2", **train))
    helper, clients, under_way = serving(fleet), {name: fleet._machine(name) for name in BOTH}, deque()
    for name, client in clients.items():
        order = m.Train(1, 1, fleet._placement(name), False, None)
        under_way += [(name, send) for send in tell(client, COORDINATOR, order, weights_of(fleet))]
    while under_way:
        sender, (to, message, blobs) = under_way.popleft()
        if sender == "b" and isinstance(message, m.Gradients) and message.batch == 0:
            blobs = [plain(torch.full(blob.layout.shape, torch.nan), blob.layout.name) for blob in blobs]
            if mishap == "cancelled":
                sender, message = COORDINATOR, m.Cancel(1, "b")
        if to == "h":
            under_way += [("h", send) for send in helper.handle(sender, message, blobs, 0)]
            while task := helper.next_task(0):
                under_way += [("h", send) for send in helper.run(task)]
        elif to in clients:
            under_way += [(to, send) for send in tell(clients[to], sender, message, blobs)]
    (update,) = helper.handle(COORDINATOR, m.Collect(1, list(BOTH)), (), 0)
    return update.message, {blob.layout.name: decode(blob).tensor for blob in update.blobs}


@pytest.mark.parametrize("train", [{}, {"accumulate": 2}, {"staleness": 1}], ids=str)
def test_a_client_that_sends_nan_counts_for_a_shared_part_as_one_that_is_lost(train):
    (spoilt, weights), (lost, expected) = (shared_update(mishap, **train) for mishap in ("nan", "cancelled"))
    assert spoilt.rejected == {"b": "its gradient holds NaN or infinity"}
    assert lost.rejected == {"b": "its helper lost its part-2"}
    assert spoilt.steps == lost.steps == (3 if "accumulate" in train else 5)
    assert weights
    torch.testing.assert_close(weights, expected, atol=0, rtol=0)
