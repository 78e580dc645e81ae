"""Making the random choices in a user's data code repeat."""

import contextlib
import hashlib
import random
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch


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
