"""Cutting the models in nets.py."""

from pathlib import Path

import msgspec
import torch

from splitrt._job.code import Code
from splitrt._job.settings import ModelSettings
from splitrt._partition.example import describe
from splitrt._partition.skeleton import Skeleton
from splitrt._partition.whole import WholeModel
from splitrt._tree import tensors
from splitrt._types.outline import Outline

FOLDER = Path(__file__).parent
CODE = Code(FOLDER)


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


def cut(build, inputs, **settings):
    """The coordinator's model, and a device's skeleton from the outline as it arrives over the wire."""
    whole = whole_model(build, **settings)
    batch = inputs(4)
    outline = whole.cut(describe(batch, torch.arange(len(next(tensors(batch)))) % 3))
    received = msgspec.msgpack.decode(msgspec.msgpack.encode(outline), type=Outline)
    return whole, Skeleton(whole.skeleton.model, CODE, received)


def names(skeleton):
    return [layer.name for layer in skeleton.outline.layers]


def legal_cuts(skeleton):
    count = len(skeleton.outline.layers)
    return [(a, b) for a in range(count) for b in range(count) if skeleton.outline.allows(a, b)]


def three_parts(skeleton, state, a, b, device="cpu"):
    first, last = skeleton.parts([(0, a), (b, len(skeleton.outline.layers))], state, device)
    return first, *skeleton.parts([(a, b)], state, device), last
