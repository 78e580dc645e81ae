"""Tells from a layer's code and operations that it can never mix samples or draw, whatever the data and the step.

Trying a layer shows only what it does on that data, at that time. So it must also run no code that could take
another way later, and no operation that joins samples, even if its result has no effect yet.
"""

import dis
import functools
import gc
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import CodeType, FrameType
from typing import Any

from torch import Size, Tensor

from splitrt._patches.computing import is_in_backward
from splitrt._patches.dispatch import Operation, OperationLog

#: Their layers branch on settings and shapes. Where they branch on values, that shows among the operations.
_LIBRARIES = frozenset({"splitrt", "torch", "torchvision", "timm", "transformers", "peft", "numpy"})
_STORES = ("STORE_ATTR", "STORE_GLOBAL", "STORE_NAME", "STORE_SUBSCR")
_PURE_BUILTINS = frozenset({"len", "isinstance", "getattr", "abs", "sum", "divmod", "__new__", "append", "items"})
_LEAVING_TORCH = frozenset({"numpy", "tolist", "item"})
#: These take only a type or a shape from their argument, or give scratch space beside their result.
_ANY_SHAPE = ("new_", "mkldnn_rnn_layer")


class Inspection:
    """What some passes through a layer ran."""

    def __init__(self) -> None:
        #: Some of the user's own code could run otherwise for another batch, or at another time.
        self.may_vary = False
        #: Some of it ran in a backward pass, where it may well scale a gradient by its norm.
        self.has_own_backward = False
        self._log = OperationLog()

    @contextmanager
    def forward(self) -> Iterator[None]:
        with self._log, self.code():
            yield

    @contextmanager
    def code(self) -> Iterator[None]:
        """For a backward pass, whose operations do sum over samples."""
        before, collects = sys.getprofile(), gc.isenabled()
        gc.disable()  # A collection would run other objects' finalizers in the middle of the layer.
        sys.setprofile(self._note)
        try:
            yield
        finally:
            sys.setprofile(before)
            if collects:
                gc.enable()

    def restart(self) -> None:
        self.may_vary = False
        self._log.operations.clear()

    @property
    def may_draw(self) -> bool:
        return self.may_vary or any(map(_may_draw, self._log.operations))

    def keeps_samples_apart(self, larger: "Inspection", samples: int, more_samples: int) -> bool:
        """`larger` saw the same layers on more samples, so what grew between the two holds samples."""
        ours, theirs = self._log.operations, larger._log.operations
        return (
            not (self.may_draw or larger.may_draw)
            and [each.name for each in ours] == [each.name for each in theirs]
            and all(_keeps_apart(*pair, samples, more_samples) for pair in zip(ours, theirs, strict=True))
        )

    def _note(self, frame: FrameType, event: str, called: Any) -> None:
        if event == "c_call" and _is_users(frame):
            self.may_vary |= not _is_pure(called)
        elif event == "call" and _is_users(frame):
            self.has_own_backward |= is_in_backward()
            self.may_vary |= self.has_own_backward or not _is_straight(frame.f_code)
        elif event == "call" and frame.f_back and _is_users(frame.f_back):
            # A dropout whose rate is zero today runs no operation at all.
            is_dropout = "dropout" in frame.f_code.co_name
            self.may_vary |= is_dropout or _package(frame) in ("numpy", "random", "secrets", "os")


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def _is_users(frame: FrameType) -> bool:
    return _package(frame) not in _LIBRARIES and _package(frame) not in sys.stdlib_module_names


@functools.lru_cache(maxsize=256)
def _is_straight(code: CodeType) -> bool:
    """Whether a function has no condition but `is None`, and stores nothing beyond its own variables."""
    instructions = list(dis.get_instructions(code))
    for before, each in zip([None, *instructions], instructions, strict=False):
        tests_identity = "NONE" in each.opname or (before is not None and before.opname == "IS_OP")
        is_outer = each.opname == "STORE_DEREF" and each.argval in code.co_freevars
        if ("_IF_" in each.opname and not tests_identity) or each.opname in _STORES or is_outer:
            return False
    return True


def _is_pure(function: Any) -> bool:
    """Whether a compiled function keeps no state, as a clock, a counter or a generator does."""
    if isinstance(getattr(function, "__self__", None), Tensor):
        return function.__name__ not in _LEAVING_TORCH
    package = str(function.__module__).partition(".")[0]
    return package in ("torch", "math") or function.__name__ in _PURE_BUILTINS


def _may_draw(operation: Operation) -> bool:
    """Attention and recurrent kernels are all marked as random, for the dropout that they could be given."""
    return operation.may_draw and operation.settings.get("dropout_p", operation.settings.get("dropout")) != 0


def _keeps_apart(small: Operation, large: Operation, samples: int, more_samples: int) -> bool:
    """Whether it makes a result for each sample from whatever holds samples, and does not work along their axis."""
    grown = [(one, other) for one, other in zip(small.inputs, large.inputs, strict=False) if one != other]
    if not grown or small.name.startswith(_ANY_SHAPE):
        return True
    if small.reads_values or small.settings.get("scale_grad_by_freq") or len(small.outputs) != len(large.outputs):
        return False
    results = zip(small.outputs, large.outputs, strict=True)
    if any(one.numel() * more_samples != other.numel() * samples for one, other in results):
        return False
    return small.is_view or not any(_has_grown(small, *shapes) for shapes in grown)


def _has_grown(operation: Operation, small: Size, large: Size) -> bool:
    """Whether one of the axes along which it works differs between these shapes."""
    axes = operation.settings.get("dim", operation.settings.get("dims"))
    if axes is None or operation.name == "stack":  # That axis is a new one.
        return False
    named: Sequence[int] = [axes] if isinstance(axes, int) else axes or range(len(small))
    return len(small) != len(large) or any(small[axis] != large[axis] for axis in named)
