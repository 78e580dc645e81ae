"""Making the random choices in a user's data code repeat."""

import contextlib
import gc
import hashlib
import random
import sys
from collections.abc import Callable, Iterable, Iterator
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import torch

from splitrt._patches.replacing import replaced

_GENERATORS = (np.random.BitGenerator, np.random.RandomState, random.Random, torch.Generator)
_PASSED_OVER = (str, int, float, torch.Tensor, ModuleType, random.SystemRandom)
#: Their code is not searched for generators: it uses the global ones, or has nothing to do with data.
_LIBRARIES = {"torch", "torchvision", "numpy", "splitrt", *sys.stdlib_module_names}


def derive_seed(*parts: int | str) -> int:
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:8], "big") >> 1


def reseed(seed: int) -> None:
    torch.default_generator.manual_seed(seed)
    np.random.seed(seed & 0xFFFFFFFF)
    random.seed(seed)


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators of torch, NumPy and Python, and put them back afterwards."""
    before = _get_states()
    reseed(seed)
    try:
        yield
    finally:
        _set_states(before)


@contextlib.contextmanager
def without_chance(dataset: Any) -> Iterator[Callable[[int], Any]]:
    """A way to read a dataset's rows so that each gets the same random numbers, on any machine.

    That goes for the global generators, for those that the dataset holds, and for NumPy's that it makes without a seed.
    """
    own = generators_in(dataset)
    before = [_state_of(each) for each in own]
    fixed = [_state_of(_seeded_like(each)) for each in own]

    def read(row: int) -> Any:
        reseed(0)
        _restore(own, fixed)
        return dataset[row]

    try:
        with seeded(0), replaced(np.random.bit_generator, "randbits", lambda _: 0):
            yield read
    finally:
        _restore(own, before)


def generators_in(holder: Any, known: Iterable[int] = ()) -> list[Any]:
    """The random generators that it holds at any depth, and those that its code names as globals.

    It does not look into the objects with the `known` ids.
    """
    found, seen, waiting = [], dict.fromkeys(known), [holder]
    while waiting:
        value = waiting.pop()
        if isinstance(value, _PASSED_OVER) or id(value) in seen:
            continue
        seen[id(value)] = value
        if isinstance(value, _GENERATORS):
            found.append(value)
        elif not isinstance(value, (type, FunctionType)):
            waiting += [*gc.get_referents(value), type(value)]
        elif str(value.__module__).partition(".")[0] in _LIBRARIES:
            continue
        elif isinstance(value, type):
            waiting += [*vars(value).values(), *value.__bases__]
        else:
            waiting += [value.__closure__, value.__defaults__, *map(value.__globals__.get, value.__code__.co_names)]
    return found


def _seeded_like(generator: Any) -> Any:
    if isinstance(generator, torch.Generator):
        return torch.Generator(generator.device).manual_seed(0)
    return random.Random(0) if isinstance(generator, random.Random) else type(generator)(0)


def _state_of(generator: Any) -> Any:
    if isinstance(generator, torch.Generator | np.random.RandomState):
        return generator.get_state()
    return generator.getstate() if isinstance(generator, random.Random) else generator.state


def _restore(generators: list[Any], states: list[Any]) -> None:
    for generator, state in zip(generators, states, strict=True):
        if isinstance(generator, torch.Generator | np.random.RandomState):
            generator.set_state(state)
        elif isinstance(generator, random.Random):
            generator.setstate(state)
        else:
            generator.state = state


class RandomState:
    """A seeded state of the global generators, which goes on at each use from where the last use left it."""

    def __init__(self, seed: int | None) -> None:
        """Without a seed, it goes on from where the generators are now."""
        with contextlib.nullcontext() if seed is None else seeded(seed):
            self.states = _get_states()

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        before = _get_states()
        _set_states(self.states)
        try:
            yield
        finally:
            self.states = _get_states()
            _set_states(before)


def _get_states() -> tuple[Any, Any, Any]:
    return torch.get_rng_state(), np.random.get_state(), random.getstate()


def _set_states(states: tuple[Any, Any, Any]) -> None:
    torch.set_rng_state(states[0])
    np.random.set_state(states[1])
    random.setstate(states[2])
