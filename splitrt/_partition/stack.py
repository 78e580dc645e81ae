"""Layers for a model whose code cannot be traced but which runs a stack of like blocks, as most transformers do.

The model's own forward method runs twice on the client with the blocks stubbed out: first up to the stack, to see
what each block is given, and later from the start to the end, with the stack's real result put in.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from splitrt._errors import InputError
from splitrt._partition.example import Example, private_inputs
from splitrt._partition.packing import UnpackableError, pack
from splitrt._partition.steps import Step
from splitrt._tree import call, tensors
from splitrt._types.outline import Stack


class _ReachedEnd(BaseException):
    """Leaves the model's forward method. Not an Exception, which that method might catch."""


class NoStackError(InputError):
    """The blocks do not simply run one after the other."""


def find_stack(model: nn.Module) -> str | None:
    """The path of the row of like blocks that has the most parameters."""
    sizes = {
        path: sum(parameter.numel() for parameter in module.parameters())
        for path, module in model.named_modules()
        if isinstance(module, (nn.ModuleList, nn.Sequential))
        and len({type(block) for block in module}) == 1
        and len(set(module)) == len(module)
    }
    return max(sizes, key=sizes.__getitem__, default=None)


def stack_steps(model: nn.Module, example: Example, stack: Stack) -> list[Step]:
    named = list(model.get_submodule(stack.path).named_children())
    blocks = [block for _, block in named]
    private = private_inputs(example)

    def enter(_: list[Any], inputs: Any) -> list[Any]:
        hidden, calls = _calls(model, blocks, inputs, stack)
        secrets = [tensor for tensor, is_private in zip(tensors(inputs), private, strict=True) if is_private]
        if any(tensor is secret for tensor in tensors([hidden, calls]) for secret in secrets):
            raise NoStackError(f"The blocks of {stack.path} read the batch's inputs, which never leave a client.")
        return [hidden, calls]

    def run_block(block: nn.Module, values: list[Any], _: Any) -> list[Any]:
        hidden, ((args, kwargs), *calls) = values
        result = block(hidden, *args, **kwargs)
        if not calls:
            return [result]
        return [result[0] if stack.returns_tuples else result, calls]

    def finish(values: list[Any], inputs: Any) -> list[Any]:
        generator_state = torch.get_rng_state()

        def stub(index: int, *args: Any, **kwargs: Any) -> Any:
            torch.set_rng_state(generator_state)  # What was drawn on the way here was drawn once before.
            return values[0]

        with _stubbed(blocks, stub):
            return [call(model, inputs)]

    return [
        Step(f"before {stack.path}", enter, reads_inputs=True),
        *(Step(f"{stack.path}.{name}", partial(run_block, block), [block]) for name, block in named),
        Step(f"after {stack.path}", finish, reads_inputs=True),
    ]


def _calls(model: nn.Module, blocks: list[nn.Module], inputs: Any, stack: Stack) -> tuple[Tensor, list[Any]]:
    """What enters the first block, and each block's other arguments."""
    entering: list[Tensor] = []
    calls: list[Any] = []

    def stub(index: int, *args: Any, **kwargs: Any) -> Any:
        entering.extend(args[:1])
        if index != len(calls) or not args or not isinstance(args[0], Tensor) or args[0] is not entering[0]:
            raise _ReachedEnd
        calls.append(([_portable(value) for value in args[1:]], {key: _portable(kwargs[key]) for key in kwargs}))
        if len(calls) == len(blocks):
            raise _ReachedEnd
        return (args[0],) if stack.returns_tuples else args[0]

    with _stubbed(blocks, stub), suppress(_ReachedEnd):
        call(model, inputs)
    if len(calls) < len(blocks):
        raise NoStackError(
            f"For this batch, the blocks of {stack.path} do not all run in a row. "
            "Turn off layer dropping, or list the model's blocks yourself with model.blocks."
        )
    return entering[0], calls


def _portable(value: Any) -> Any:
    """None for what cannot cross a cut, such as a cache for generating text. The check shows if training needs it."""
    try:
        pack([value])
    except UnpackableError:
        return None
    return value


@contextmanager
def _stubbed(blocks: list[nn.Module], stub: Callable[..., Any]) -> Iterator[None]:
    # In place of the whole call, so that a block's hooks run only with the block itself.
    for index, block in enumerate(blocks):
        vars(block)["_call_impl"] = partial(stub, index)
    try:
        yield
    finally:
        for block in blocks:
            del vars(block)["_call_impl"]
