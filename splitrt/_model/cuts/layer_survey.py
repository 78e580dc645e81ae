"""One forward pass over a full batch, which shows what each layer uses, keeps and hands on."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from splitrt._model.batch.describe import spec_of
from splitrt._model.batch.fields import as_setting, in_batch
from splitrt._model.building.tensor_slots import Slots
from splitrt._model.cuts.private_tensors import Exposure, Provenance
from splitrt._model.finders.deferred_logits import DeferredLogits
from splitrt._model.finders.pending import Pending, resolved, unknown
from splitrt._model.helper_operations import DEVICE_QUERIES, WEIGHT_QUERIES, function_name
from splitrt._model.layer import BatchInFlight, Layer, is_built_in
from splitrt._model.parts.packing import UnpackableError, pack, unpack
from splitrt._model.parts.part import run_layer, seed_layer
from splitrt._model.parts.sliced_head import log_partition, slice_bytes
from splitrt._patches.dispatch import showing_indexing
from splitrt._patches.placement import OnDevice
from splitrt._patches.quantized import quantization_places
from splitrt._patches.tensors import base_of, storage_identity, version_of, watching_saved_tensors
from splitrt._tree import size_bytes, tensors
from splitrt._types.outline import CallsRoute, LayerOutline, Outline, Route

_CPU = torch.device("cpu")


class LayerSurvey(NamedTuple):
    """Mostly the fields of `Outline` by the same names."""

    layers: list[LayerOutline]
    side_channels: list[tuple[int, int]]
    shares_graph: bool
    #: The private fields of the batch that meet the scores.
    targets: list[str | int]


def _real_tensors(tree: Any) -> list[Tensor]:
    return [tensor for tensor in tensors(tree) if not isinstance(tensor, Pending)]


class _Watch(TorchFunctionMode):
    """Sees the tensors that each layer touches, also those that it reaches through a closure or another module."""

    def __init__(self, held: dict[str, Tensor], provenance: Provenance) -> None:
        super().__init__()
        self._held = held  # So that no other tensor can come by the id of one of them.
        self._names = {id(tensor): name for name, tensor in held.items()}
        self._provenance = provenance
        #: The layer in which each tensor was made, or arrived.
        self._homes = WeakIdKeyDictionary()
        self.side_channels: set[tuple[int, int]] = set()
        self.shares_graph = False
        self.begin(0, [])

    def begin(self, layer: int, entering: Iterable[Tensor]) -> None:
        self._layer = layer
        self._homes.update((tensor, layer) for tensor in entering)
        self.used: dict[str, None] = {}
        self.widest_bytes = self.logits_bytes = 0
        self.asks_for_device = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        # Only now, as the step may have been suspended in that call, and have gone on in the last layer.
        self.note_call(func, args, result, kwargs)
        return result

    def note_call(self, func: Any, args: Any, result: Any, kwargs: Any = None) -> None:
        name, operands, results = function_name(func), _real_tensors([args, kwargs]), _real_tensors(result)
        if name in WEIGHT_QUERIES and operands and id(operands[0]) in self._names:
            self.asks_for_device |= name in DEVICE_QUERIES
            return
        self.note(operands)
        if operands and name in (log_partition.__name__, "cross_entropy"):  # No mode sees the slices inside them.
            self.widest_bytes = max(self.widest_bytes, _slice_bytes(operands[0], name))
        if not unknown([args, kwargs]):  # Else it has been put off, and is seen when it runs.
            self._provenance.note(func, args, resolved(list(tensors([args, kwargs]))), results)
        for tensor in operands:
            if (home := self._homes.get(tensor, self._layer)) != self._layer:
                self.side_channels.add((home, self._layer))
                self.shares_graph |= tensor.requires_grad
        for tensor in results:
            if id(tensor) not in self._names:
                self._homes.setdefault(tensor, self._layer)
                if isinstance(tensor, DeferredLogits):
                    self.logits_bytes = max(self.logits_bytes, size_bytes(tensor))
                elif base_of(tensor) is None and name != "data":  # Like a view, `.data` takes no memory.
                    self.widest_bytes = max(self.widest_bytes, size_bytes(tensor))

    def note(self, found: Sequence[Tensor]) -> None:
        # Torch 2.3 does not show the slicing of a parameter, only the view that comes of it.
        touched = (id(each) for tensor in found for each in (tensor, base_of(tensor)))
        self.used.update((self._names[each], None) for each in touched if each in self._names)


def _slice_bytes(first: Tensor, name: str) -> int:
    if isinstance(first, DeferredLogits):
        return slice_bytes(first.call.hidden) if first.call.logsumexp is None else size_bytes(first.call.hidden)
    return slice_bytes(first) if name == log_partition.__name__ else 0


class _Saved:
    """Adds up what autograd would keep, each storage once."""

    def __init__(self, state: Sequence[Tensor]) -> None:
        self._seen: dict[int, Any] = {}
        self.total_bytes = 0
        for tensor in state:
            self.add(tensor)
        self.total_bytes = 0

    def add(self, tensor: Tensor) -> None:
        if tensor.layout != torch.strided:
            return
        number, reference = storage_identity(tensor)
        if self._seen.setdefault(number, reference) is reference:
            self.total_bytes += tensor.untyped_storage().nbytes()


class _Crossed(NamedTuple):
    """Tells whether a tensor was overwritten since it crossed a cut, without keeping its values."""

    emptied: Tensor
    version: int
    address: int

    @classmethod
    def of(cls, tensor: Tensor) -> "_Crossed":
        emptied = tensor.detach()  # It shares the count of changes, also once its data is replaced.
        if tensor.layout != torch.strided:
            return cls(emptied, version_of(tensor), id(tensor))
        emptied.data = tensor.new_empty(0)
        return cls(emptied, version_of(tensor), tensor.untyped_storage().data_ptr())


def survey(layers: Sequence[Layer], slots: Slots, batch: Any, provenance: Provenance, route: Route) -> LayerSurvey:
    held, constants = slots.pick(slots.names), set(slots.constants)
    saved = _Saved([*held.values(), *tensors(batch)])
    watch, placement, flight = _Watch(held, provenance), OnDevice(_CPU), BatchInFlight(_CPU, batch)
    indexing = showing_indexing(watch.note_call)
    outlines, crossed = [], []
    exposures: list[Exposure] = []
    values: list[Any] = []
    try:
        for index, layer in enumerate(layers):
            watch.begin(index, tensors(values))
            placement.was_needed, saved_before = False, saved.total_bytes
            modules = [inner for module in layer.modules for inner in module.modules()]
            for module in modules:  # Also what this batch leaves unused, as another may take another branch.
                watch.note([*tensors(vars(module)), *(held[key] for _, held, key in quantization_places(module))])
            seed_layer([torch.default_generator], 0, index, python_too=True)  # As profiling will.
            sealed = provenance.sealed(not (layer.reads_batch or exposures[-1].is_bare) if index else False)
            with torch.enable_grad(), watching_saved_tensors(saved.add), sealed, placement, indexing, watch:
                values = run_layer(layer, values, flight)
            is_last = index == len(layers) - 1
            values = [values[0].loss] if is_last else values
            watch.note(list(tensors(values)))
            outline = LayerOutline(
                name=layer.name,
                state=[name for name in watch.used if name not in constants],
                constants=[name for name in watch.used if name in constants],
                names_device=placement.was_needed or watch.asks_for_device,
                python_random=index == 0 or is_last or not modules or not all(map(is_built_in, modules)),
                saved_bytes=saved.total_bytes - saved_before,
                widest_bytes=watch.widest_bytes,
                logits_bytes=watch.logits_bytes,
            )
            # The plain values in a list of calls are its own bookkeeping. Their arguments were judged when recorded.
            exposures.append(provenance.exposure(tuple(tensors(values) if isinstance(route, CallsRoute) else values)))
            values, leaving = _hand_on(outline, values, provenance)
            crossed.append([_Crossed.of(tensor) for tensor in leaving])
            outlines.append(outline)
    finally:
        flight.end()
    for outline, crossing in zip(outlines, crossed, strict=True):
        overwritten = [each.address for each in crossing if version_of(each.emptied) != each.version]
        outline.overwritten = bool(overwritten)
        if len(set(overwritten)) < len(overwritten):
            outline.can_cut_after = False  # Views of one tensor would no longer see each other's changes.
    scores = provenance.scores(values[0])
    for outline, exposure in zip(outlines[:-1], exposures, strict=False):
        if exposure.is_bare:
            outline.why_no_cut = _shows("would get {} before any weights have mixed it", provenance, exposure)
        elif exposure.last & scores.last:
            outline.why_no_cut = _shows("would read {} from the gradient of the scores", provenance, scores)
    outlines[-1].can_cut_after = True
    outlines[0].names_device |= outlines[-1].names_device  # The step keeps the modes in which it began.
    readers = {(0, index) for index, layer in enumerate(layers) if layer.reads_batch and index}
    return LayerSurvey(
        outlines, sorted(watch.side_channels | readers), watch.shares_graph, provenance.names(scores.fields)
    )


def _shows(how: str, provenance: Provenance, exposure: Exposure) -> str:
    names = provenance.names(exposure.fields)
    return f"a helper {how.format(in_batch(names))}, unless {as_setting(names)}"


def _hand_on(outline: LayerOutline, values: list[Any], provenance: Provenance) -> tuple[list[Any], list[Tensor]]:
    """Describe what leaves a layer. The next gets views of it, so that a use of the originals stands out."""
    try:
        found, layout = pack(values)
    except UnpackableError:
        found, outline.can_cut_after = list(tensors(values)), False
    else:
        if len(found) != len(values) or not all(isinstance(value, Tensor) for value in values):
            outline.layout = layout
        views = [tensor.view_as(tensor) for tensor in found]
        for tensor, view in zip(found, views, strict=True):
            provenance.note(Tensor.view_as, (), [tensor], [view])
        values = unpack(views, layout, _CPU)
    outline.output = [spec_of(tensor) for tensor in found]
    return values, found


def find_ties(outline: Outline) -> list[tuple[int, int]]:
    first_user: dict[str, int] = {}
    ties = set(outline.side_channels)
    for index, layer in enumerate(outline.layers):
        if index != outline.head_layer:
            ties.update((first_user.setdefault(name, index), index) for name in layer.state)
    return sorted((first, second) for first, second in ties if first != second)
