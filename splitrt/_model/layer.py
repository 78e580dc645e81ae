"""A training step as a row of layers. The first takes the batch, and the last ends in the loss."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from splitrt._model.parts.suspended_step import SuspendedStep


class Outcome(NamedTuple):
    """What a step makes of a batch. All but the loss is for evaluation, and None where the step does not tell it."""

    loss: Tensor
    #: What `train.metric` gets, and what `train.metrics` get.
    output: Any = None
    scores: Any = None
    targets: Any = None
    #: How many labels were named rightly, of how many.
    counted: tuple[int, int] | None = None
    #: The loss is a mean over those labels, and not over the samples.
    per_label: bool = False
    #: The step passed the batch over. Its loss is then a constant, and counts nowhere.
    skipped: bool = False


class SkippedBatchError(Exception):
    """Unwinds the first layer, when the step has passed its batch over without calling the model."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__("the step passes the batch over")
        self.outcome = outcome


Step = Callable[[nn.Module, Any], Outcome]


class Loop(Protocol):
    """The user's training loop, as far as cutting needs it."""

    #: The user's functions that the step runs, beside the model's own code.
    functions: list[Callable[..., Any]]
    #: The job has a `train.step`.
    has_own_step: bool

    def step(self, model: nn.Module, batch: Any) -> Outcome: ...

    def evaluate(self, model: nn.Module, batch: Any) -> Outcome: ...

    def optimizer(self, parameters: Iterable[nn.Parameter]) -> Optimizer | None: ...


@dataclass
class BatchInFlight:
    """What a client keeps of a batch between its first layer and its last. None of it passes the helper."""

    device: torch.device
    batch: Any = None
    #: The user's step, which waits for the layers.
    step: SuspendedStep | None = None
    #: What the step handed over when it stopped.
    handed: Any = None
    #: Called with all that the step has handed to the layers, before any of them has used it.
    on_entry: Callable[[list[Any]], None] | None = None

    def begin(self, batch: Any) -> None:
        self.end()
        self.batch = batch

    def enter(self, values: list[Any]) -> list[Any]:
        if self.on_entry:
            self.on_entry(values)
        return values

    def end(self) -> None:
        step, self.batch, self.step, self.handed = self.step, None, None, None
        if step is not None:
            step.close()


@dataclass(frozen=True)
class Layer:
    name: str
    #: From the values that cross the cut before it, to those that cross the cut after it.
    #: The first layer gets no values, and the last one yields the step's outcome alone.
    run: Callable[[list[Any], BatchInFlight], list[Any]]
    modules: Sequence[nn.Module] = ()
    #: It reads the batch, which only the client has.
    reads_batch: bool = False
    #: For a block that is a function, the attributes that its code mentions, also in branches that it did not take.
    mentions: frozenset[str] = frozenset()


def is_built_in(module: nn.Module) -> bool:
    return type(module).__module__.startswith("torch.nn.")


def distinct(names: Sequence[str]) -> list[str]:
    """relu, relu, relu become relu, relu#2, relu#3."""
    counts: dict[str, int] = {}
    result = []
    for name in names:
        counts[name] = counts.get(name, 0) + 1
        result.append(name if counts[name] == 1 else f"{name}#{counts[name]}")
    return result
