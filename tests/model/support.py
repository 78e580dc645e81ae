"""Cutting the models in nets.py."""

from pathlib import Path

import msgspec
import torch

from splitrt._job.code import Code
from splitrt._job.settings import ModelSettings, TrainSettings
from splitrt._model.batch.describe import describe
from splitrt._model.checks.plain_model import copy_of
from splitrt._model.parts.part import as_received
from splitrt._model.parts.skeleton import Skeleton
from splitrt._model.whole import WholeModel
from splitrt._training.objective import Objective
from splitrt._tree import tensors
from splitrt._types.outline import Outline

FOLDER = Path(__file__).parent
CODE = Code(FOLDER)
#: A loss that takes any output, and to which every tensor in it contributes.
SQUARES = Objective(TrainSettings(loss="nets.py:squares"), CODE)
CROSS_ENTROPY = Objective(TrainSettings(), CODE)


def vectors(count):
    return torch.randn(count, 6)


def images(count):
    return torch.randn(count, 1, 8, 8)


def tokens(count):
    return torch.randint(20, (count, 5 if count == 4 else 7))  # The length differs from the example's too.


def masked(count):
    ids = tokens(count)
    return {"tokens": ids, "mask": (torch.arange(ids.shape[1]) < torch.randint(1, 5, (count, 1))).long()}


def whole_model(build, folder=FOLDER, **settings):
    return WholeModel(ModelSettings(build=build if ":" in build else f"nets.py:{build}", **settings), CODE, folder, 0)


def labelled(inputs):
    return [inputs, torch.arange(len(next(tensors(inputs)))) % 3]


def cut(build, inputs, loop=SQUARES, **settings):
    """The coordinator's model, and a device's skeleton from the outline as it arrives over the wire."""
    whole = whole_model(build, **settings)
    batch = labelled(inputs(4))
    outline = whole.cut(loop, describe(batch, len(batch[1])))
    received = msgspec.msgpack.decode(msgspec.msgpack.encode(outline), type=Outline)
    return whole, Skeleton(whole.skeleton.model, CODE, loop, received)


def names(skeleton):
    return [layer.name for layer in skeleton.outline.layers]


def legal_cuts(skeleton):
    return skeleton.outline.legal_cuts()


def three_parts(skeleton, state, a, b, device="cpu"):
    first, last = skeleton.parts([(0, a), (b, len(skeleton.outline.layers))], state, device)
    return first, *skeleton.parts([(a, b)], state, device), last


def train_pass(parts, inputs, seed):
    return pass_batch(parts, labelled(copy_of(inputs)), seed)


def pass_batch(parts, batch, seed):
    """Forward and backward through three parts, with only values crossing the cuts. Returns the model's output."""
    first, middle, last = parts
    sent_up = first(batch, seed)
    at_helper = as_received(sent_up)
    sent_down = middle(at_helper, seed)
    at_client = as_received(sent_down)
    outcome = last(at_client, seed)
    last.backward_from(outcome.loss)
    middle.backward(sent_down, [tensor.grad for tensor in at_client])
    first.backward(sent_up, [tensor.grad for tensor in at_helper])
    return outcome.output
