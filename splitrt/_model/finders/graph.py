"""Groups a traced graph into layers, and runs them."""

import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, fx

from splitrt._model.finders.trace import Root, guard
from splitrt._model.layer import BatchInFlight, Layer, distinct
from splitrt._tree import map_leaves, tensors

_SHAPE_QUERIES = {"size", "dim", "numel", "shape", "ndim", "dtype", "device"}


def graph_layers(root: Root, graph: fx.Graph) -> list[Layer]:
    placeholder, *nodes = graph.nodes
    given = [node for node in nodes if "input" in node.meta]
    inputs = [placeholder, *given]
    masks = [node for node, public in zip(given, root.route.public, strict=True) if public]
    # Each layer looks these up for itself, so they cross no cut.
    local = {node for node in nodes if node.op == "get_attr"} | (set(inputs) - set(masks))
    early = masks + [node for node in nodes if _is_shape_query(node) and node.args[0] in inputs]
    groups = _group([node for node in nodes if node not in local and node not in early], early)
    home = {node: index for index, group in enumerate(groups) for node in group}
    last_use = {node: max((home[user] for user in node.users), default=-1) for node in home}
    names = distinct([_name(group) for group in groups])
    layers = []
    entering: list[fx.Node] = []
    for index, group in enumerate(groups):
        leaving = [node for node in entering + group if last_use[node] > index or node.op == "output"]
        lookups = _lookups(group, local)
        modules = [root.get_submodule(str(node.target)) for node in group if node.op == "call_module"]
        run = _Runner(root, entering, lookups + group, leaving)
        layers.append(Layer(names[index], run, modules, reads_batch=placeholder in lookups))
        entering = leaving
    return layers


def _lookups(group: Sequence[fx.Node], local: set[fx.Node]) -> list[fx.Node]:
    found: dict[fx.Node, None] = {}
    for node in group:
        for source in node.all_input_nodes:
            if source in local:
                found.update(dict.fromkeys([*_lookups([source], local), source]))
    return list(found)


def _is_shape_query(node: fx.Node) -> bool:
    if len(node.all_input_nodes) != 1:
        return False
    if node.target is getattr:
        return node.args[1] in _SHAPE_QUERIES
    return node.target is len or (node.op == "call_method" and node.target in _SHAPE_QUERIES)


def _computes(node: fx.Node) -> bool:
    """Whether a node works on tensors, and does not merely pick them apart or reckon with their sizes."""
    if "computes" not in node.meta:
        sources = node.all_input_nodes
        on_sizes = bool(sources) and all(source.meta.get("size") for source in sources)
        arithmetic = getattr(node.target, "__module__", "") in ("_operator", "math") or node.target in (int, float)
        node.meta["size"] = _is_shape_query(node) or (on_sizes and arithmetic)
        picks = node.target is operator.getitem and isinstance(node.args[1], (int, str))
        idle = node.op == "output" or node.target in (guard, torch._assert, getattr)
        node.meta["computes"] = not (node.meta["size"] or picks or idle)
    return node.meta["computes"]


def _group(nodes: list[fx.Node], early: list[fx.Node]) -> list[list[fx.Node]]:
    """A layer is one module, or the computing between two. What precedes the first or follows the last joins it."""
    calls = [index for index, node in enumerate(nodes) if node.op == "call_module"] or [0]
    groups = [list(early)]
    for node in early:
        _computes(node)
    after_module = False
    for index, node in enumerate(nodes):
        is_module = node.op == "call_module"
        if _computes(node):
            if calls[0] < index <= calls[-1] and (is_module or after_module):
                groups.append([])
            after_module = is_module
        groups[-1].append(node)
    return groups


def _name(group: list[fx.Node]) -> str:
    for node in group:
        if node.op == "call_module":
            return str(node.target).removeprefix("model.")
    node = next((node for node in group if _computes(node)), group[0])
    operation = getattr(node.target, "__name__", str(node.target)).replace("getitem", "select")
    return ".".join(filter(None, [node.meta["inside"], operation]))


def _names_device(node: fx.Node) -> bool:
    """Whether it is given a device that the traced code read off a parameter or a buffer."""
    return any(isinstance(value, torch.device) for value in (*node.args, *node.kwargs.values()))


def _asks_for_gpu(node: fx.Node) -> bool:
    """Whether it is `x.is_cuda` or `x.device.type`. The trace holds the branch for a CPU, so the answer is a CPU's."""
    if node.target is not getattr:
        return False
    subject, name = node.args
    of_device = isinstance(subject, fx.Node) and subject.target is getattr and subject.args[1] == "device"
    return bool(name == "is_cuda" or (name == "type" and of_device))


class _Runner:
    """Evaluates the nodes of one layer."""

    def __init__(self, root: Root, entering: list[fx.Node], nodes: list[fx.Node], leaving: list[fx.Node]) -> None:
        self._root = root
        self._entering, self._nodes, self._leaving = entering, nodes, leaving
        self._modules = {node: root.get_submodule(str(node.target)) for node in nodes if node.op == "call_module"}
        self._placing = set(filter(_names_device, nodes))
        self._asking = set(filter(_asks_for_gpu, nodes))

    def __call__(self, values: list[Any], flight: BatchInFlight) -> list[Any]:
        known = dict(zip(self._entering, values, strict=True))
        for node in self._nodes:
            if node.op == "placeholder":
                known[node] = list(tensors(flight.handed))
            elif node.op == "get_attr":
                known[node] = self._attribute(str(node.target), flight.device)
            elif node in self._asking:
                known[node] = False if node.args[1] == "is_cuda" else "cpu"
            elif node.meta["no_grad"]:
                with torch.no_grad():
                    known[node] = self._evaluate(node, known, flight.device)
            else:
                known[node] = self._evaluate(node, known, flight.device)
        return [known[node] for node in self._leaving]

    def _attribute(self, path: str, device: torch.device) -> Any:
        value = operator.attrgetter(path)(self._root)
        if isinstance(value, Tensor) and not path.startswith("model."):
            # A constant that the traced code made. A copy, as it was made anew on every call and may be overwritten.
            return value.to(device, copy=True)
        return value

    def _evaluate(self, node: fx.Node, known: dict[fx.Node, Any], device: torch.device) -> Any:
        args = [map_leaves(known.__getitem__, argument, fx.Node) for argument in node.args]
        kwargs = {key: map_leaves(known.__getitem__, argument, fx.Node) for key, argument in node.kwargs.items()}
        if node in self._placing:
            args, kwargs = map_leaves(lambda _: device, (args, kwargs), torch.device)
        if node.op == "call_module":
            return self._modules[node](*args, **kwargs)
        if node.op == "call_method":
            return getattr(args[0], str(node.target))(*args[1:], **kwargs)
        if node.op == "output":
            results = iter(args[0])
            return map_leaves(lambda _: next(results), self._root.output, fx.Proxy)
        assert callable(node.target)
        return node.target(*args, **kwargs)
