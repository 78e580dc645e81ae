"""A coordinator without test data sizes the codecs on noise, and each client corrects that by its own samples."""

import pytest
from msgspec.structs import replace

from splitrt._client.own_sizes import size_factors
from splitrt._coordinator.plans.fleet_profile import _scaled_sizes
from splitrt._device.codec_profile import encoded_size
from splitrt._job.load import DEMO_JOB, load_job
from splitrt._planning.calibration.learner import Learner
from splitrt._planning.round.planner import plan_round
from splitrt._types.profiles import Encoded
from tests.pipelining.devices import Pipelined
from tests.planning.round.fleets import rich_fleet

#: The demo's first pooling.
LAYER = 3


@pytest.fixture(scope="module")
def run():
    return Pipelined(
        load_job(DEMO_JOB, ["data.test=", "data.args.limit=400", "wire.codec=auto", "plan.pipeline=false"])
    )


def test_images_with_an_even_background_are_sized_closer_to_what_training_sends(run):
    batch = next(iter(run._data.values())).example.data
    _, activations, gradients = list(run.whole.crossings(batch))[LAYER]
    sent_bytes = encoded_size(activations, gradients, "packed").output_bytes

    factors = size_factors(run._equipped(), batch, LAYER + 1, ["packed"])
    sizes, layers = _scaled_sizes(run.cutting.layers, factors, 1.0)["packed"], run.cutting.layers

    assert not run.cutting.sized_on_real_data
    assert layers[LAYER].encoded["packed"].output_bytes > 1.3 * sent_bytes
    assert sizes[LAYER].output_bytes == pytest.approx(sent_bytes, rel=0.2)
    assert sizes[LAYER + 1] == layers[LAYER + 1].encoded["packed"]


def test_a_batch_that_fails_on_made_up_weights_costs_only_the_correction(run):
    assert size_factors(run._equipped(), ["not a batch"], LAYER + 1, ["packed"]) == {}


def test_a_round_that_sent_a_clients_own_sizes_leaves_them_as_they_were():
    fleet = rich_fleet(0, clients=1, helpers=1, jitter=0.0)
    own = [Encoded(layer.output_bytes / 10, layer.output_bytes / 20) for layer in fleet.layers]
    fleet = replace(fleet, clients=[replace(fleet.clients[0], encoded={"packed": own})])
    plan, learner = plan_round(fleet, "auto", 20), Learner()
    learner.observe(fleet, plan, plan.spans)
    (client,) = learner.adjust(fleet).clients

    assert list(plan.codecs.values()) == ["packed"]
    assert [each.output_bytes for each in client.encoded["packed"]] == pytest.approx(
        [each.output_bytes for each in own]
    )
