"""Which weights of a language model a client maps, what the plan then counts, and that it trains all the same."""

import pytest
import torch
from msgspec.structs import replace
from torch import nn
from torch.nn import functional

from splitrt._job.settings import PlanSettings, WireSettings
from splitrt._model.parts.mapped_weight import MappedWeight, RepeatedRows
from splitrt._planning.cuts import CutTable, client_bytes, helper_bytes
from splitrt._planning.round.layer_sums import DeviceSums
from splitrt._profiling.memory import layer_memory
from splitrt._profiling.reach import Reach
from splitrt._types.profiles import ClientProfile, FleetProfile
from splitrt.codecs._wire import plain
from tests.own_code import language_models as models
from tests.own_code.harness import InProcess, assert_same_weights
from tests.own_code.language_models import TOKENS, WIDTH, Own
from tests.own_code.test_kinds import job_of
from tests.own_code.test_output_layer import slow, trained_plainly, widest

pytestmark = pytest.mark.filterwarnings("ignore")
MATRIX_BYTES = 4 * TOKENS * WIDTH


@pytest.fixture(autouse=True)
def small_slices(monkeypatch):
    for module in ("_model.parts.mapped_weight", "_model.checks.mapped_weights", "_profiling.memory"):
        monkeypatch.setattr(f"splitrt.{module}.SLICE_BYTES", MATRIX_BYTES // 20)
    monkeypatch.setattr("splitrt._model.parts.sliced_head._SLICE_VALUES", 100 * WIDTH)


class Mapping(InProcess):
    """Its clients have the outline's `mapped` weights as mapped ones."""

    def __init__(self, kind, **tables):
        super().__init__(replace(job_of(kind, **tables), wire=WireSettings(cache_frozen=True)))
        self.mapped = {
            name: MappedWeight.of(RepeatedRows(self.state[name], len(self.state[name]))) for name in self.outline.mapped
        }

    def _train_client(self, ours, theirs, *rest):
        ours.hold([], self.mapped.items())
        theirs.hold([], [(name, self.state[name]) for name in self.mapped])
        return super()._train_client(ours, theirs, *rest)

    def _weights(self):
        return [plain(tensor.clone(), name) for name, tensor in self.state.items() if name not in self.mapped]


@pytest.mark.parametrize("offload", [False, True])
@pytest.mark.parametrize("kind", [Own, *map(slow, [models.Llama, models.Qwen2, models.GPT2, models.T5])])
def test_no_client_loads_the_table_or_the_output_layer(kind, offload):
    run = Mapping(kind, plan={"offload_head": offload})
    assert run.mapped.keys() >= {name for name, each in run.state.items() if each.shape == (TOKENS, WIDTH)}
    assert client_bytes(FleetProfile(layers=run.cutting.layers, clients=[], helpers=[]), widest(run)) < MATRIX_BYTES
    assert_same_weights(run.train(cuts=widest(run)), trained_plainly(kind))
    assert not any(weight.loaded is not None for weight in run.mapped.values())


def test_a_client_that_keeps_an_offloaded_head_pays_for_its_weights_no_second_time():
    run = Mapping(Own, plan={"offload_head": True})
    layers, (a, b) = run.cutting.layers, widest(run)
    fleet, keeping = FleetProfile(layers=layers, clients=[], helpers=[]), (a, run.outline.head_layer)
    table, memory = CutTable(fleet, keeping), layer_memory(run.whole.skeleton, run.job.train)
    assert client_bytes(fleet, keeping) == table.client_bytes[0] < MATRIX_BYTES
    assert Reach(run.outline, memory, 0).client_bytes(keeping) == table.client_bytes[0]
    assert helper_bytes(fleet, (a, b)) > MATRIX_BYTES
    assert Reach(run.outline, memory, 0, on_helper=True).bytes_for((a, b)) > MATRIX_BYTES

    times = [1.0] * len(layers)
    client = ClientProfile(name="a", memory_bytes=0, forward_ms=times, backward_ms=times, up_mbit=1, down_mbit=1)
    sent = DeviceSums(client, layers, ()).frozen
    assert sent.ends(*keeping) == sent.ends(a, b)
    assert_same_weights(run.train(cuts=keeping), trained_plainly(Own))
    assert not any(weight.loaded is not None for weight in run.mapped.values())


class _Transposed(models._Own):
    def forward(self, tokens):
        return self.norm(self.blocks(self.embed(tokens))) @ self.embed.weight.T + self.head.bias


class Transposed(Own):
    build = staticmethod(_Transposed)


def test_a_table_that_the_model_needs_whole_is_counted_whole():
    run = Mapping(Transposed)
    assert "embed.weight" not in run.mapped
    assert run.cutting.layers[0].memory_bytes + run.cutting.layers[1].memory_bytes > MATRIX_BYTES


class _Adapted(nn.Module):
    def __init__(self):
        super().__init__()
        self.base = nn.Sequential(nn.Linear(512, 2048), nn.Tanh(), nn.Linear(2048, 512)).requires_grad_(False)
        self.adapter = nn.Sequential(nn.Linear(512, 4, bias=False), nn.Linear(4, 512, bias=False))

    def forward(self, values):
        return self.base(values) + self.adapter(values)


class Adapted:
    @staticmethod
    def build():
        return nn.Sequential(nn.Linear(3, 512), _Adapted(), _Adapted(), nn.Linear(512, 3))

    @staticmethod
    def load(client, path=None):
        return [(torch.randn(3), index % 3) for index in range(8)]

    @staticmethod
    def blocks(model):
        return list(model)


def test_an_adapter_too_small_to_put_its_gradients_off_is_given_no_room_for_that():
    run = InProcess(job_of(Adapted, {"blocks": f"{__name__}:Adapted.blocks"}))
    skeleton, train = run.whole.skeleton, run.job.train
    assert any({"1.base.0.weight", "1.adapter.0.weight"} <= set(layer.state) for layer in run.outline.layers)
    assert layer_memory(skeleton, train) == layer_memory(skeleton, train, PlanSettings(pipeline=False))


def test_a_clients_profile_makes_up_no_whole_table():
    skeleton = Mapping(Own).whole.skeleton
    indices, on_helper = torch.tensor([0, 100, TOKENS - 1]), skeleton.made_up_state(["embed.weight"])["embed.weight"]
    skeleton.maps = True
    on_client = skeleton.made_up_state(["embed.weight"])["embed.weight"]
    assert torch.equal(functional.embedding(indices, on_client), on_helper[indices])
    assert on_client.loaded is None
    assert type(on_helper) is nn.Parameter
