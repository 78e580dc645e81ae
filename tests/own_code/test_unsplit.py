"""Each kind of user's code, trained by an unsplit client, against its owner's plain loop."""

import pytest

from splitrt._client.installer import ClientInstaller
from splitrt._client.machine import ClientMachine
from splitrt._clock import Clock, monotonic_ms
from splitrt._device.context import TrainingContext
from splitrt._device.recorder import Recorder
from splitrt._training.part_optimizer import PartOptimizers
from splitrt._transport import messages as m
from splitrt._types.spans import COORDINATOR
from splitrt.codecs._wire import decode, plain
from tests.machines.simulation import tell
from tests.own_code.harness import CPU, InProcess, assert_same_weights
from tests.own_code.test_kinds import EXACT, job_of, owners_model

pytestmark = pytest.mark.filterwarnings("ignore")


class Unsplit(InProcess):
    def _train_client(self, client_device, helper_device, batches, number, cuts):
        skeleton, objective = client_device
        recorder = Recorder("client", CPU, Clock(), monotonic_ms)
        context = TrainingContext(skeleton, objective, PartOptimizers(objective.optimizers), None, CPU, recorder)

        class Data:
            def training_batches(self, classes):
                return batches

        machine = ClientMachine(ClientInstaller(context, Data()), context.algorithm)
        placement = m.Placement(
            (len(self.layers),) * 2, "", client="client", batches=len(batches.sizes()), samples=batches.samples
        )
        weights = [plain(tensor.clone(), name) for name, tensor in self.state.items()]
        sent = tell(machine, COORDINATOR, m.Train(1, number, placement, False, None), weights)
        return {blob.layout.name: decode(blob).tensor for blob in sent[-1].blobs}


@pytest.mark.parametrize("kind", EXACT, ids=lambda kind: kind.__name__)
def test_a_kind_of_code_gives_its_owners_weights(kind):
    assert_same_weights(Unsplit(job_of(kind)).train(), owners_model(kind))
