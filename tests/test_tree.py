"""Every walk over nested values opens the same containers, and gives them back in their own classes."""

import enum
from collections import OrderedDict, UserDict, defaultdict, namedtuple
from collections.abc import MutableMapping
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType, SimpleNamespace

import pytest
import torch

from splitrt._data.contents import tensor_bytes
from splitrt._model.batch.describe import describe
from splitrt._training.concatenate import UnjoinableError, concatenate, detached
from splitrt._tree import flatten, map_leaves, tensors, unflatten

Pair = namedtuple("Pair", "x name")


@dataclass(frozen=True)
class Frozen:
    x: torch.Tensor


class Slotted:
    __slots__ = ("__weakref__", "unset", "x")

    def __init__(self, x):
        self.x = x


class MoreSlotted(Slotted):
    __slots__ = "name"


class OwnTuple(tuple):
    def __new__(cls, x, name):
        return super().__new__(cls, (x, name))


class Wrapper(MutableMapping):
    """Keeps its items in an attribute, which copy.copy shares."""

    def __init__(self, **items):
        self.held = items

    def __getitem__(self, key):
        return self.held[key]

    def __setitem__(self, key, item):
        self.held[key] = item

    def __delitem__(self, key):
        del self.held[key]

    def __iter__(self):
        return iter(self.held)

    def __len__(self):
        return len(self.held)


#: How to put a tensor into each kind of container, and how to get it out.
CONTAINERS = {
    "list": (lambda x: [x], lambda held: held[0]),
    "namedtuple": (lambda x: Pair(x, "a"), lambda held: held.x),
    "own tuple": (lambda x: OwnTuple(x, "a"), lambda held: held[0]),
    "OrderedDict": (lambda x: OrderedDict(x=x), lambda held: held["x"]),
    "defaultdict": (lambda x: defaultdict(list, x=x), lambda held: held["x"]),
    "UserDict": (lambda x: UserDict(x=x), lambda held: held["x"]),
    "read-only mapping": (lambda x: MappingProxyType({"x": x}), lambda held: held["x"]),
    "own mapping": (lambda x: Wrapper(x=x), lambda held: held["x"]),
    "frozen dataclass": (Frozen, lambda held: held.x),
    "slots": (Slotted, lambda held: held.x),
    "inherited slots": (MoreSlotted, lambda held: held.x),
    "object": (lambda x: SimpleNamespace(x=x), lambda held: held.x),
}


@pytest.mark.parametrize(("wrap", "unwrap"), CONTAINERS.values(), ids=CONTAINERS)
def test_a_container_is_opened_by_every_walk_and_keeps_its_class(wrap, unwrap):
    x = torch.tensor([1.0, 2.0, 3.0])
    held = wrap(x)
    assert [each is x for each in tensors(held)] == [True]
    assert tensor_bytes(held) == describe(held, 3).size_bytes == 12
    negated, joined = map_leaves(torch.neg, held), concatenate([detached(held), wrap(x + 3)], [3, 3])
    assert type(negated) is type(joined) is type(held)
    assert unwrap(negated).tolist() == [-1, -2, -3]
    assert unwrap(joined).tolist() == [1, 2, 3, 4, 5, 6]
    assert unwrap(held) is x


def test_torchs_own_tuples_keep_their_classes():
    size, largest = map_leaves(torch.neg, [torch.Size([2]), torch.tensor([1.0, 5.0]).max(0)])
    assert (size.numel(), largest.values, largest.indices) == (2, -5, -1)


def test_a_path_is_no_container():
    assert concatenate([Path("a/b"), Path("a/b")], [2, 2]) == Path("a/b")
    assert flatten(Path("a/b")) is None


def test_items_that_are_not_named_stay():
    assert unflatten(Pair(1, "a"), {0: 2}) == Pair(2, "a")
    assert unflatten({"x": 1, "y": 2}, {"y": 3}) == {"x": 1, "y": 3}


def test_an_object_without_tensors_of_its_own_is_passed_on_as_it_is():
    settings = SimpleNamespace(depth=3)
    settings.owner = settings
    assert map_leaves(torch.neg, [settings])[0] is settings
    assert tensor_bytes([settings, torch.zeros(2)]) == 8


def test_members_of_an_enum_that_differ_between_batches_are_not_joined():
    mode = enum.Enum("Mode", "A B")
    with pytest.raises(UnjoinableError, match="Mode that differs"):
        concatenate([mode.A, mode.B], [1, 1])
