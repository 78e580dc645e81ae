"""The global random generators, where several threads run layers at once.

A layer that may draw is seeded and run under one lock. Any other leaves the generators alone, and needs no lock.
"""

import random
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from splitrt._patches.replacing import replaced


def generator_states() -> tuple[Any, ...]:
    _, keys, position, *_ = np.random.get_state()
    return torch.get_rng_state().numpy().tobytes(), random.getstate(), np.asarray(keys).tobytes(), position


class Draws:
    """For a thread that has the generators to itself."""

    @contextmanager
    def layer(self, index: int, seed: Callable[[], None]) -> Iterator[None]:
        """In force while that layer runs forward."""
        seed()
        yield


class SharedDraws(Draws):
    """For threads that take turns at the generators. The `quiet` layers are known never to draw."""

    def __init__(self, quiet: Collection[int]) -> None:
        self._quiet, self._lock = frozenset(quiet), threading.Lock()

    @contextmanager
    def layer(self, index: int, seed: Callable[[], None]) -> Iterator[None]:
        if index in self._quiet:
            yield
            return
        with self._lock:
            seed()
            yield


class WatchedDraws(Draws):
    """Finds out which layers draw, and whether anything uses the generators where no lock would cover it."""

    def __init__(self) -> None:
        self.ran: set[int] = set()
        self.drew: set[int] = set()
        #: A backward pass or a step drew, or set the generator back as activation checkpointing does.
        self.strayed = False
        self._states, self._in_layer = generator_states(), False

    @contextmanager
    def watching(self) -> Iterator[None]:
        set_state = torch.set_rng_state

        def note(state: torch.Tensor) -> None:
            self.strayed |= not self._in_layer
            set_state(state)

        self._states = generator_states()
        with replaced(torch, "set_rng_state", note):
            yield
        self.strayed |= self._have_changed()

    @contextmanager
    def layer(self, index: int, seed: Callable[[], None]) -> Iterator[None]:
        self.strayed |= self._have_changed()
        seed()
        self._states, self._in_layer = generator_states(), True
        try:
            yield
        finally:
            self._in_layer = False
            self.ran.add(index)
            if self._have_changed():
                self.drew.add(index)

    def _have_changed(self) -> bool:
        before, self._states = self._states, generator_states()
        return before != self._states
