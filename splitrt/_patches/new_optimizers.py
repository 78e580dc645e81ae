"""Seeing each optimizer that the user's code makes, before a scheduler has touched it."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from torch.optim import Optimizer

from splitrt._patches.replacing import replaced


def on_new_optimizers(look: Callable[[Optimizer], None]) -> AbstractContextManager[None]:
    construct = Optimizer.__init__

    def constructed(optimizer: Optimizer, *args: Any, **kwargs: Any) -> None:
        construct(optimizer, *args, **kwargs)
        look(optimizer)

    return replaced(Optimizer, "__init__", constructed)
