"""How settings combine with each other, with the strategy and with the model."""

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from splitrt import InputError, strategies
from splitrt._job.combinations import PRESETS, TABLE, Fact, approximations, settle, strategy_facts
from splitrt._job.load import SECTIONS, load_job
from splitrt._job.settings import STRATEGIES
from splitrt._runs.flat_settings import changes_in_sweep
from splitrt._runs.resume import changes, stored_settings
from tests.live import tiny
from tests.live.harness import assert_weights, initial_model, plain_fedavg, run_job, splitrt, summary, write_job
from tests.live.harness import settings as as_options
from tests.own_code.harness import InProcess

FAST = "train.preset=fast"
PRIVATE = 'train.strategy={name = "DPFedAvg", clip = 1, noise = 1}'
V2, STALE, LOSSY = 'train.variant = "v2"', "train.staleness = 1", 'wire.codec = "lossy"'
TAIL, SPIKES = "train.tail_average = true", "train.clip_spikes = true"
SEQUENTIAL, REPLAY = 'train.sequential = "auto"', 'train.replay = "auto"'


class Median(strategies.FedMedian):
    pass


class Private(strategies.DPFedAvg):
    pass


class Declared(strategies.Strategy):
    needs_separate_models = True


class FedMedian(strategies.Strategy):
    """It only has the name."""


@pytest.fixture
def job(tmp_path):
    return write_job(tmp_path / "job")


@pytest.mark.parametrize(
    ("settings", "turned_on"),
    [
        ([], [V2, TAIL, SPIKES, SEQUENTIAL, REPLAY, STALE, LOSSY]),
        (["train.variant=v1", "train.replay=0", "train.staleness=0", "wire.codec=none"], []),
        (["train.pace=lockstep", "train.round_deadline_s=9"], [LOSSY]),
        (["train.accumulate=2", "plan.order=fcfs"], [V2, TAIL, SPIKES, STALE, LOSSY]),
        (["train.strategy=FedMedian"], [REPLAY, STALE, LOSSY]),
        ([PRIVATE], []),
    ],
)
def test_the_preset_gives_way_to_the_job_and_to_what_the_job_excludes(job, settings, turned_on):
    assert approximations(load_job(job)) == []
    assert approximations(load_job(job, [FAST, *settings])) == ['train.preset = "fast"'] * bool(turned_on) + turned_on


@pytest.mark.parametrize(
    ("kind", "turned_on"),
    [
        (Median, [REPLAY, STALE, LOSSY]),
        (Declared, [REPLAY, STALE, LOSSY]),
        (Private, []),
        (FedMedian, [V2, TAIL, SPIKES, SEQUENTIAL, REPLAY, STALE, LOSSY]),
    ],
)
def test_a_strategy_of_ones_own_is_taken_by_what_it_declares(job, kind, turned_on):
    own = f"train.strategy=mine.py:{kind.__name__}"
    assert approximations(settle(load_job(job, [FAST, own]), strategy_facts(kind)))[1:] == turned_on
    if V2 not in turned_on:
        with pytest.raises(InputError, match=f"{kind.__name__}, which needs each client's own model"):
            settle(load_job(job, [FAST, own, "train.variant=v2"]), strategy_facts(kind))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["train.variant=v2", "train.round_deadline_s=9"], 'one late client.*"v1", or remove train.round_deadline_s'),
        (["train.variant=v2", "train.strategy=FedTrimmedMean"], "each client's own model.*another train.strategy"),
        (["train.staleness=1", "train.pace=lockstep"], 'lockstep forbids.*staleness = 0, or set train.pace = "free"'),
        (["train.balance=true", "train.pace=lockstep"], "waits for the slowest.*train.balance = false"),
        (["train.staleness=2"], "train.staleness"),
        ([PRIVATE, "train.variant=v2"], "share one part-2"),
        ([PRIVATE, "train.balance=true"], "DPFedAvg.*train.balance = false"),
        ([PRIVATE, "train.round_deadline_s=9"], "DPFedAvg.*make others late.*remove train.round_deadline_s"),
        ([PRIVATE, "train.gradient_rule=r.py:Mine"], "DPFedAvg.*one part at a time.*remove train.gradient_rule"),
        ([PRIVATE, "train.staleness=1"], "DPFedAvg.*depend on the plan.*train.staleness = 0"),
        ([PRIVATE, "model.local=['1']"], "DPFedAvg.*without noise.*remove model.local"),
        (["train.balance=true", "model.local=['1']"], "distort a client's own.*remove model.local"),
        ([PRIVATE, "train.cpu_bfloat16=true"], "DPFedAvg.*train.cpu_bfloat16 = false"),
        *(([PRIVATE, f"wire.codec={codec}"], 'DPFedAvg.*codec = "auto"') for codec in ("lossy", "int8", "c.py:Mine")),
    ],
)
def test_a_pair_that_cannot_work_is_refused_with_its_reason_and_its_fix(job, settings, words):
    with pytest.raises(InputError, match=words):
        load_job(job, settings)


@pytest.mark.parametrize(
    ("before", "now", "refused", "refused_in_sweep"),
    [
        ([FAST], [FAST, "train.round_deadline_s=9"], [], ["train.round_deadline_s"]),
        ([FAST, "train.pace=lockstep"], [FAST], [], ["train.pace"]),
        ([FAST, "train.variant=v1"], [FAST], ["train.variant"], ["train.variant"]),
        ([FAST], [FAST, "train.staleness=0"], ["train.staleness"], ["train.staleness"]),
        ([], ["train.rounds=9", "fleet.dead_after_s=3", "wire.codec=int8"], [], ["wire.codec"]),
        ([], ["train.optimizer.lr=1"], ["train.optimizer"], ["train.optimizer.lr"]),
    ],
)
def test_a_resume_is_judged_by_what_the_user_changed(job, before, now, refused, refused_in_sweep):
    before, now = (stored_settings(load_job(job, settings)) for settings in (before, now))
    assert [change.setting for change in changes(before, now)] == refused
    assert [change.setting for change in changes_in_sweep(before, now)] == refused_in_sweep


def test_a_run_that_did_not_store_what_its_preset_gave_takes_a_deadline(job):
    before = stored_settings(load_job(job, [FAST]))
    del before["left_to_preset"]
    assert list(changes(before, stored_settings(load_job(job, [FAST, "train.round_deadline_s=9"])))) == []


def clamp(module, _):
    with torch.no_grad():
        module.weight.clamp_(-5, 5)


def clamp_data(module, _):
    module.weight.data.clamp_(min=-5)


def assign_data(module, _):
    module.weight.data = module.weight.data.clamp(-5, 5)


def shrink_if_large(module, _):
    if module.weight.max() > 5:
        module.weight.data /= 2


def decay_in_backward(module, inputs):
    def decay(_, weight=module.weight):
        weight.data.mul_(0.99)

    if inputs[0].requires_grad:
        inputs[0].register_hook(decay)


def constrained(hook, layer):
    model = tiny.build()
    model[layer].register_forward_pre_hook(globals()[hook])
    return model


class Checkpointed(nn.BatchNorm2d):
    def forward(self, inputs):
        return checkpoint(super().forward, inputs, use_reentrant=True)


def checkpointed():
    model = tiny.build()
    model[1], model[2] = Checkpointed(4), nn.ReLU()
    return model


def cut(job, build, *settings):
    return InProcess(load_job(job, [f"model.build={__name__}:{build}", "model.weights=", *settings]))


@pytest.mark.parametrize("hook", ["clamp", "clamp_data", "assign_data", "shrink_if_large", "decay_in_backward"])
def test_a_weight_that_the_model_changes_is_never_shared_even_if_it_starts_within_bounds(job, hook):
    model = "constrained", f'model.args={{hook = "{hook}", layer = 9}}', "plan.pipeline=false"
    with pytest.raises(InputError, match=r'changes 9\.weight itself.*train\.variant = "v1".*plan\.cuts'):
        cut(job, *model, "train.variant=v2")
    assert cut(job, *model, FAST).job.train.variant == "v1"


class Scaled(nn.Module):
    """It takes no large inputs, as a layer that makes a distribution of them does not."""

    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def forward(self, inputs):
        torch.distributions.Normal(0.0, inputs.exp().reciprocal(), validate_args=True)
        return inputs * (self.factor.dequantize() if self.factor.is_quantized else self.factor)


def scaled(factor):
    model = constrained("shrink_if_large", 9)
    column, packed = torch.ones(1, 4, dtype=torch.long)[:, 0], torch.ones(16)
    model[10] = Scaled(column if factor == "column" else torch.quantize_per_tensor(packed, 0.1, 0, torch.qint8))
    return model


@pytest.mark.filterwarnings("ignore:torch.quantize_per_tensor")
@pytest.mark.parametrize("factor", ["column", "quantized"])
def test_a_change_is_found_beside_an_odd_tensor_and_in_a_step_that_then_fails(job, factor):
    with pytest.raises(InputError, match=r"changes 9\.weight itself"):
        cut(job, "scaled", f"model.args.factor={factor}", "plan.pipeline=false", "train.variant=v2")


@pytest.mark.parametrize(("layer", "cuts"), [(0, "auto"), (9, "[2, 8]")])
def test_a_weight_that_stays_on_the_clients_may_change_under_v2(job, layer, cuts):
    model = "constrained", f'model.args={{hook = "clamp", layer = {layer}}}', f"plan.cuts={cuts}"
    assert cut(job, *model, FAST, "fleet.admit_unlisted=true").job.train.variant == "v2"


def test_a_stale_layer_that_changes_its_weights_takes_whole_batches(job):
    layers = cut(job, "constrained", 'model.args={hook = "clamp_data", layer = 3}', "train.staleness=1").outline.layers
    assert (layers[9].per_sample, layers[3].per_sample) == (True, False)


def test_part_1_is_not_stale_if_its_backward_pass_changes_it(job):
    with pytest.raises(InputError, match=r"backward pass changes .*1\.running_mean.*train\.staleness = 0"):
        cut(job, "checkpointed", "train.staleness=1")
    assert approximations(cut(job, "checkpointed", FAST).job)[1:] == [V2, TAIL, SPIKES, SEQUENTIAL, REPLAY, LOSSY]
    assert cut(job, "checkpointed", "train.staleness=1", "plan.cuts=[1, 9]").job.train.staleness == 1


CLAMPED = """
def clamp(module, _):
    with torch.no_grad():
        module.weight.clamp_(-0.1, 0.1)

def clamped():
    model = build()
    model[3].register_forward_pre_hook(clamp)
    return model

def counted_load(client, path=None):
    with open(__file__ + ".loads", "a") as file:
        file.write(client)
    return load(client)
"""


def test_a_live_fleet_trains_without_the_v2_that_its_preset_gave_and_its_model_excludes(tmp_path):
    job, out = write_job(tmp_path / "job", code=CLAMPED), tmp_path / "out"
    settings = (
        FAST,
        "train.replay=0",
        "train.staleness=0",
        "wire.codec=none",
        "model.build=tiny.py:clamped",
        "plan.cuts=[2, 9]",
    )
    settings += ("data.load=tiny.py:counted_load",)
    output = run_job(job, out, *settings, "train.rounds=1").stdout
    assert sorted((job.parent / "tiny.py.loads").read_text()) == ["a", "b", "c"]
    resumed = splitrt("run", job, "--out", out, "--resume", *as_options(*settings, "train.round_deadline_s=200"))
    assert resumed.returncode == 0, resumed.stdout

    names = {"torch": torch, "build": initial_model}
    exec(CLAMPED, names)
    assert_weights(out, plain_fedavg(["abc", "abc"], names["clamped"]()))
    assert summary(out)["approximations"] == []
    assert f"The preset leaves out {V2} for a model that changes 3.weight itself" in " ".join(output.split())


def only_a_loss(model, batch):
    return model(batch[0]).square().mean()


def test_an_accuracy_to_stop_at_is_refused_if_the_step_gives_none(job):
    with pytest.raises(InputError, match=r"no test accuracy.*Set train\.metric.*or remove train\.stop_at"):
        InProcess(load_job(job, ["train.stop_at=0.9", f"train.step={__name__}:only_a_loss"]))


def test_the_table_names_only_what_there_is():
    settings = {f"{name}.{key}" for name, section in SECTIONS.items() for key in section.__struct_fields__}
    named = {*TABLE, *(other for row in TABLE.values() for other in (*row.excludes, *row.requires))}
    assert named.union(*PRESETS.values()) - {*Fact, *SECTIONS} <= settings
    assert set(STRATEGIES) == set(strategies.__all__) - {"Strategy", "Update", "uses_only_mean"}
