"""Where a model keeps its tensors, so that others can stand in for them during a call.

One module tree then serves any number of copies of the weights, and closures and hooks in it keep working.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn

from splitrt._patches.quantized import quantization_places

State = dict[str, Tensor]
#: The plain attributes to which a module's code has given other values. By id, as a module's hash may depend on them.
Attributes = dict[int, dict[str, Any]]


class Slots:
    """A model's tensors by canonical name: the first name that each has."""

    def __init__(self, model: nn.Module) -> None:
        self.parameters: list[str] = []
        self.buffers: list[str] = []
        #: Tensors that are never averaged: non-persistent buffers, sparse ones, and plain attributes.
        self.constants: list[str] = []
        #: Every name of every tensor, to its canonical name.
        self.canonical: dict[str, str] = {}
        self._places: dict[str, list[tuple[dict[str, Any], str]]] = {}
        #: The module that has each constant.
        self.owners: dict[str, nn.Module] = {}
        self._held: State | None = None
        first_names: dict[int, str] = {}
        for kind, name, holder, key in self._walk(model):
            canonical = self.canonical[name] = first_names.setdefault(id(holder[key]), name)
            if canonical == name:
                kind.append(name)
                if kind is self.constants:
                    self.owners[name] = model.get_submodule(name.rpartition(".")[0])
            places = self._places.setdefault(canonical, [])
            if not any(other is holder and other_key == key for other, other_key in places):
                places.append((holder, key))

    def _walk(self, model: nn.Module) -> Iterator[tuple[list[str], str, dict[str, Any], str]]:
        modules = [(f"{path}." if path else "", module) for path, module in model.named_modules(remove_duplicate=False)]
        constants = []
        for prefix, module in modules:
            for key, parameter in module._parameters.items():
                if parameter is not None:
                    yield self.parameters, prefix + key, module._parameters, key
            for name, holder, key in quantization_places(module):
                yield self.parameters, prefix + name, holder, key
            for key, buffer in module._buffers.items():
                if buffer is not None and (key in module._non_persistent_buffers_set or buffer.layout != torch.strided):
                    constants.append((self.constants, prefix + key, module._buffers, key))
                elif buffer is not None:
                    yield self.buffers, prefix + key, module._buffers, key
            for key, value in vars(module).items():
                # One with a grad_fn is derived from parameters on every call, as weight_norm's is.
                if isinstance(value, Tensor) and value.grad_fn is None:
                    constants.append((self.constants, prefix + key, vars(module), key))
        yield from constants  # Last, so that a mere alias of a parameter never gives it its name.

    def __getitem__(self, name: str) -> Tensor:
        holder, key = self._places[name][0]
        return holder[key]

    def __setitem__(self, name: str, tensor: Tensor) -> None:
        for holder, key in self._places[name]:
            holder[key] = tensor

    @property
    def state_names(self) -> list[str]:
        return self.parameters + self.buffers

    @property
    def names(self) -> list[str]:
        return self.parameters + self.buffers + self.constants

    def saved_as(self, state_dict: Mapping[str, Any]) -> dict[str, str]:
        """The parameter or buffer under each key that has one. A wrapper may save them under other names."""
        names = set(self.state_names)
        by_address = {self[name].data_ptr(): name for name in self.state_names if self[name].numel()}
        found = {
            key: self.canonical.get(key) or (value.layout == torch.strided and by_address.get(value.data_ptr()))
            for key, value in state_dict.items()
            if isinstance(value, Tensor)
        }
        return {key: name for key, name in found.items() if name and name in names}

    def sharing_memory(self) -> Iterator[tuple[str, str]]:
        """Pairs of parameters or buffers in which the second begins at a value of the first."""
        tensors = {name: each for name, each in self.pick(self.state_names).items() if each.numel() and each.data_ptr()}
        names = sorted(tensors, key=lambda name: (tensors[name].data_ptr(), -tensors[name].nbytes))
        for index, name in enumerate(names):
            tensor = tensors[name]
            span = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
            # The gaps of a strided one may be another's own, as with the columns of one matrix.
            end = tensor.data_ptr() + (tensor.nbytes if span == tensor.numel() else 1)
            for other in islice(names, index + 1, None):
                if tensors[other].data_ptr() >= end:
                    break
                yield name, other

    def pick(self, names: Iterable[str]) -> State:
        return {name: self[name] for name in names}

    @contextmanager
    def holding(
        self, tensors: State, assignable: Iterable[str] = (), attributes: Attributes | None = None
    ) -> Iterator[None]:
        """Put `tensors` in the place of the model's own for a while.

        What the model assigns to one of the `assignable` names meanwhile takes that name's place in `tensors`.
        A cached constant and the note of what it was made for belong together, so the other attributes of a module
        with constants are held too, and their changes go to `attributes`.
        """
        outer = self._held
        missing = {} if outer is tensors else tensors
        own, attributes = self.pick(missing), {} if attributes is None else attributes
        owners = {id(each): (vars(each), dict(vars(each))) for name, each in self.owners.items() if name in missing}
        try:
            self._held = tensors
            for module, (now, _) in owners.items():
                now.update(attributes.get(module, ()))
            for name, tensor in missing.items():
                self[name] = tensor
            yield
            for name in assignable:
                if (held := self[name]) is not tensors[name] and isinstance(held, Tensor):
                    self[name] = tensors[name] = held.detach() if type(held) is Tensor else held
        finally:
            self._held = outer
            for name, tensor in own.items():
                self[name] = tensor
            for module, (now, first) in owners.items():
                attributes[module] = {key: now[key] for key in now if key not in first or first[key] is not now[key]}
                now.clear()
                now.update(first)


class Snapshot:
    """A model's modules as they are now, but for the values in their tensors."""

    def __init__(self, model: nn.Module) -> None:
        # Hooks too: transformers adds some on a first call, and would add them again once its note of that is undone.
        self._holders: dict[int, list[tuple[dict[Any, Any], dict[Any, Any]]]] = {
            id(inner): [
                (each, dict(each)) for each in (vars(inner), inner._parameters, inner._buffers, inner._forward_hooks)
            ]
            for inner in model.modules()
        }

    def restore(self, modules: Iterable[nn.Module] | None = None) -> None:
        for module in self._holders if modules is None else map(id, modules):
            for holder, first in self._holders[module]:
                holder.clear()
                holder.update(first)
