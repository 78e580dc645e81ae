"""Records the code between a model's layers with torch.fx.

Only opened modules are traced. Layers are called as they are, so whatever they do inside stays exact.
"""

import inspect
import itertools
import operator
from collections.abc import Callable, Iterator
from types import TracebackType
from typing import Any

import torch
from torch import fx, nn

from splitrt._errors import InputError
from splitrt._job.code import describe_failure
from splitrt._model.batch.synthesize import build_from
from splitrt._model.parts.random_draws import generator_states
from splitrt._patches.modes import is_cpu_autocast_on
from splitrt._patches.placement import OnDevice
from splitrt._patches.tracing import length, traceable
from splitrt._tree import leaves
from splitrt._types.batch import TensorSpec, ValueSpec
from splitrt._types.outline import RootRoute

#: A loop that tests a shape more often than this is taken never to end.
_MAX_BRANCHES = 500
_MAX_DIMENSIONS = 8


class UntraceableError(Exception):
    """The code of the module at `path` cannot be recorded. `branches_seen` tests on shapes came before the failure."""

    def __init__(self, path: str, reason: str, branches_seen: int = 0) -> None:
        super().__init__(reason)
        self.path = path
        self.branches_seen = branches_seen


class OtherBranchError(InputError):
    """A test on a shape came out otherwise than when the model was traced."""

    def __init__(self, path: str, index: int) -> None:
        super().__init__(
            f"The forward method of {path or 'the model'} takes another branch for this batch than for the one that "
            "it was cut with. Give all batches one shape, or list the model's blocks yourself with model.blocks."
        )
        self.index = index


def guard(condition: Any, expected: bool, path: str, index: int, place: str) -> None:
    """Stands in the graph for an `if`, so that a batch for which the graph is wrong never passes silently."""
    if isinstance(condition, torch.Tensor):
        raise UntraceableError(path, f"it branches on the values in a tensor{place}")
    if bool(condition) != expected:
        raise OtherBranchError(path, index)


def _place(frames: TracebackType | None) -> str:
    """The last line of the user's own code among `frames`, to end a sentence with."""
    return describe_failure(InputError("").with_traceback(frames))


def _traced_frames() -> TracebackType | None:
    frames, frame = None, inspect.currentframe()
    while frame is not None and frame.f_code is not Root.forward.__code__:
        frames, frame = TracebackType(frames, frame, frame.f_lasti, frame.f_lineno), frame.f_back
    return frames


class Root(nn.Module):
    """Gives every model one signature: tensors in, values out. fx also leaves the constants that it finds here."""

    def __init__(self, model: nn.Module, route: RootRoute) -> None:
        super().__init__()
        self.model = model
        self.route = route
        #: The model's output in its own classes, with the proxies that `forward` returned in it.
        self.output: Any = None

    def forward(self, inputs: Any) -> list[Any]:
        places = itertools.count()

        def leaf(spec: TensorSpec | ValueSpec) -> Any:
            if isinstance(spec, ValueSpec):
                return spec.value
            proxy = inputs[next(places)]
            proxy.node.meta["input"] = True
            return proxy

        args, kwargs = build_from(self.route.arguments, leaf)
        self.output = self.model(*args, **kwargs)
        return list(leaves(self.output, fx.Proxy))


class _Tracer(fx.Tracer):
    """Follows the code of the opened modules, takes the guessed branch at each test on a shape, and guards it."""

    proxy_buffer_attributes = True

    def __init__(self, model: nn.Module, route: RootRoute) -> None:
        super().__init__()
        self._root_model = model
        self._opened = {id(model.get_submodule(path)): path for path in route.opened}
        self._guesses = route.branch_guesses
        self.branches_seen = 0
        #: The opened modules whose code is running, innermost last. A failure leaves it as it was.
        self.inside = [""]

    def is_leaf_module(self, m: nn.Module, module_qualified_name: str) -> bool:
        return id(m) not in self._opened

    def call_module(self, m: nn.Module, forward: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        if id(m) not in self._opened:
            try:
                self.path_of_module(m)
            except NameError:  # Made on the spot, as in nn.ReLU()(x).
                return forward(*args, **kwargs)
            return super().call_module(m, forward, args, kwargs)
        self.inside.append(self._opened[id(m)])
        before = generator_states()
        if m is self._root_model:
            forward = m.forward  # Its hooks run in the step.
        result = _stack_forward(m, *args, **kwargs) if _is_torch_stack(m) else forward(*args, **kwargs)
        if before != generator_states():
            raise RuntimeError("it draws random numbers that a trace would fix for ever")
        self.inside.pop()
        return result

    def create_node(self, *args: Any, **kwargs: Any) -> fx.Node:
        if is_cpu_autocast_on():
            raise RuntimeError("it uses torch.autocast")
        node = super().create_node(*args, **kwargs)
        node.meta["inside"] = self.inside[-1]
        node.meta["no_grad"] = not torch.is_grad_enabled()
        return node

    def to_bool(self, obj: fx.Proxy) -> bool:
        index = self.branches_seen
        if index >= _MAX_BRANCHES:
            raise RuntimeError("it loops for as long as a test on a tensor holds")
        self.branches_seen += 1
        outcome = index < len(self._guesses) and self._guesses[index]
        self.create_proxy("call_function", guard, (obj, outcome, self.inside[-1], index, _place(_traced_frames())), {})
        return outcome

    def iter(self, obj: fx.Proxy) -> Iterator[fx.Proxy]:
        """A loop over a shape is unrolled. Whether there is a further dimension is a test like any other."""
        if not _is_shape(obj.node):
            raise RuntimeError("it loops over a tensor, or over what a layer returns")
        shape: Any = obj
        count = length(shape)
        self.create_proxy("call_function", torch._assert, (count <= _MAX_DIMENSIONS, "too many dimensions"), {})
        for index in range(_MAX_DIMENSIONS):
            if not self.to_bool(count > index):
                return
            yield shape[index]


def _is_shape(node: Any) -> bool:
    if node.target is operator.getitem:
        return isinstance(node.args[1], slice) and _is_shape(node.args[0])
    return node.target == "size" or (node.target is getattr and node.args[1] == "shape")


def _is_torch_stack(module: nn.Module) -> bool:
    return type(module) in (nn.TransformerEncoder, nn.TransformerDecoder)


def _stack_forward(stack: Any, *args: Any, **kwargs: Any) -> Any:
    """Their own forward methods test tensors for the sake of inference shortcuts. In training this is all they do."""
    renamed = {"mask": "src_mask"}
    options = {renamed.get(key, key): value for key, value in kwargs.items()}
    value, *rest = args or [options.pop("src" if "src" in options else "tgt")]
    for layer in stack.layers:
        value = layer(value, *rest, **options)
    return value if stack.norm is None else stack.norm(value)


def trace(model: nn.Module, route: RootRoute, casts: tuple[type, ...] = ()) -> tuple[Root, fx.Graph]:
    """The graph of `model` in its present mode. Its targets are paths from the root."""
    root, tracer = Root(model, route), _Tracer(model, route)
    opened = [model.get_submodule(path) for path in route.opened]
    try:
        with traceable(opened, tracer, casts), OnDevice("cpu"), torch.enable_grad():
            return root, tracer.trace(root)
    except Exception as error:
        reason = str(error).partition("\n")[0] or type(error).__name__
        if not casts and reason.startswith(("int() argument", "float() argument")):
            return trace(model, route, (int, float))  # A last resort, as stand-ins for these break `dtype=int`.
        if isinstance(error, fx.proxy.TraceError) or any(sign in reason for sign in ("Proxy", "'Attribute'", "fx.")):
            reason = "it hands a tensor or its size to plain Python or NumPy"
        raise UntraceableError(tracer.inside[-1], reason + _place(error.__traceback__), tracer.branches_seen) from error
