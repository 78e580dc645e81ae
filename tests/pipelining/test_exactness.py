"""Micro-batches and deferred weight gradients give the weights of the owner's plain loop."""

import copy
import functools
import itertools
import random

import pytest
import torch
from msgspec.structs import replace
from torch.utils.data import DataLoader

from splitrt._errors import InputError
from splitrt._model.parts.micro_batches import divide, join
from splitrt._types.batch import TensorSpec
from splitrt._types.outline import LayerOutline
from tests.own_code import kinds, mixtures, test_kinds
from tests.own_code.harness import InProcess, OwnersLoop, assert_same_weights
from tests.pipelining import models
from tests.pipelining.devices import Pipelined, job_of
from tests.transport import test_repeats

#: Those whose draws and counts a plain loop repeats.
REPEATABLE = [*models.INDEPENDENT, "batch norm", "attention across samples", "hook on a parameter"]


def plain_weights(build, **options):
    return OwnersLoop(build, models.load, models.step, **options).train()


@pytest.mark.parametrize("kind", [*models.INDEPENDENT, *models.BARRIERS])
def test_only_layers_that_treat_samples_independently_are_marked(kind):
    layers = InProcess(job_of(args={"kinds": [kind]})).cutting.layers

    assert [layer.per_sample for layer in layers] == [False, True, kind in models.INDEPENDENT, True, True, False]


@pytest.mark.parametrize("seed", range(8))
def test_pairs_of_layers_train_as_in_plain_pytorch_at_any_cuts(seed):
    chosen = random.Random(seed).sample(REPEATABLE, 3)
    run = Pipelined(job_of(args={"kinds": chosen}))
    expected = plain_weights(functools.partial(models.build, chosen))

    for run.micro_batches in (2, 3, 8):
        assert_same_weights(run.train(seed + run.micro_batches), expected)
    assert {count for _, count in run.sent} == {1, 2, 3, 5, 8}


def test_heavy_layers_wait_for_all_micro_batches_and_change_no_weight():
    kinds = list(models.INDEPENDENT)[:3]
    run, expected = Pipelined(job_of(args={"kinds": kinds})), plain_weights(functools.partial(models.build, kinds))
    spans = []

    for run.heavy_layers in ([], [3], range(8)):
        run.spans.clear()
        assert_same_weights(run.train(1), expected)
        spans.append(len(run.spans))
    assert spans[0] < spans[-1], "A part that joins its pieces takes each in and gives it out in separate spans."


@pytest.mark.parametrize("build", ["sequence_first", "Positioned"])
def test_samples_on_another_axis_and_tensors_that_they_share_cross_in_micro_batches(build):
    run, expected = Pipelined(job_of(build)), plain_weights(getattr(models, build))

    for seed in range(5):
        assert_same_weights(run.train(seed), expected)
    assert all(layer.divisible for layer in run.outline.layers[:-2])
    assert sum(layer.per_sample for layer in run.outline.layers) >= 4


@pytest.mark.parametrize(
    "features",
    list(itertools.combinations([("accumulate", 2), ("clip_grad_norm", 0.05), ("proximal_mu", 0.5)], 2)),
    ids=str,
)
def test_dropout_accumulation_and_clipping_give_what_they_give_without_pipelining(features):
    run = Pipelined(job_of(args={"kinds": ["wide", "dropout", "in place", "wide"]}, **dict(features)))
    deferred = set()
    for seed in range(3):
        run.pipeline, run.spans = False, []
        expected = run.train(seed)
        assert not any(span.deferred for span in run.spans)
        run.pipeline = True

        torch.testing.assert_close(run.train(seed), expected, atol=1e-6, rtol=1e-4)
        deferred |= {span.kind for span in run.spans if span.deferred}
    assert deferred


@pytest.mark.skipif(not test_repeats.TORCH_TELLS, reason="this version of torch sends a pooling's repeats")
@pytest.mark.parametrize("micro_batches", [1, 3])
@pytest.mark.parametrize("train", [{}, {"staleness": 1}, {"accumulate": 2, "clip_grad_norm": 0.05}], ids=str)
def test_leaving_out_a_poolings_repeats_changes_no_bit_of_the_weights(micro_batches, train):
    run = Pipelined(job_of("stem", **train))
    run.cuts, run.micro_batches = models.AFTER_STEM, micro_batches
    packed, run.codec = run.train(), "none"

    assert "pooled" in run.kept
    torch.testing.assert_close(packed, run.train(), atol=0, rtol=0)
    if not train:
        assert_same_weights(packed, plain_weights(models.stem))


def test_staleness_passes_a_batch_back_through_the_buffer_that_it_met_going_forward():
    run = Pipelined(job_of("tracking", staleness=1))
    run.cuts = 2, 5
    torch.manual_seed(0)
    whole = models.tracking()
    for _ in range(2):
        states = []
        for client in models.SAMPLES:
            model = copy.deepcopy(whole)
            first, optimizer = model[0].weight, torch.optim.SGD(model.parameters(), 0.1)
            older = first.detach().clone()
            for batch in DataLoader(models.load(client), 8):
                now, first.data = first.data, older
                models.step(model, batch).backward()
                older, first.data = now.clone(), now
                optimizer.step()
                optimizer.zero_grad()
            states.append({name: models.SAMPLES[client] * each for name, each in model.state_dict().items()})
        samples = sum(models.SAMPLES.values())
        whole.load_state_dict({name: sum(each[name] for each in states) / samples for name in states[0]})

    assert_same_weights(run.train(), whole)


def test_a_lossy_codec_stays_close_in_micro_batches():
    run = Pipelined(job_of(args={"kinds": ["in place", "linear"]}))
    exact, run.codec = run.train(), "int8"
    rounded = run.train()

    torch.testing.assert_close(rounded, exact, atol=5e-3, rtol=0)
    assert not torch.equal(rounded["0.weight"], exact["0.weight"])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seeds", [range(12), pytest.param(range(12, 500), marks=pytest.mark.sweep)], ids=str)
def test_random_models_with_side_channels_and_hooks_stay_exact(seeds):
    job, in_micro_batches = test_kinds.job_of(kinds.LastBatchOfOne), 0
    for seed in seeds:
        model = replace(job.model, build=f"{mixtures.__name__}:Mixture", args={"seed": seed})
        try:
            run = Pipelined(replace(job, model=model, train=replace(job.train, step=f"{mixtures.__name__}:step")))
        except InputError:
            continue
        loop = OwnersLoop(functools.partial(mixtures.Mixture, seed), kinds.vectors, mixtures.step, drop_last=True)
        assert_same_weights(run.train(seed), loop.train(), tolerance=2e-4)
        in_micro_batches += run.sent["h", 3] > 0
    assert in_micro_batches >= len(seeds) / 4


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", test_kinds.EXACT, ids=lambda kind: kind.__name__)
def test_each_kind_of_ordinary_code_stays_exact(kind):
    assert_same_weights(Pipelined(test_kinds.job_of(kind)).train(), test_kinds.owners_model(kind))


def test_a_batch_of_an_untested_form_goes_whole_and_micro_batches_that_disagree_are_refused():
    specs = [TensorSpec((4, 2), "float32"), TensorSpec((2,), "float32")]
    layer = LayerOutline(name="block", state=[], output=specs, sample_axes=[0, None])
    samples, shared = torch.randn(4, 2), torch.ones(2)

    assert [len(micro_batch[0]) for micro_batch in divide([samples, shared], layer, 3)] == [1, 1, 2]
    assert len(divide([samples, shared, samples], layer, 3)) == len(divide([samples, samples], layer, 3)) == 1
    with pytest.raises(InputError, match=r"layer block do not fit together.*plan\.pipeline = false"):
        join([[samples, shared], [samples, 2 * shared]], layer)
