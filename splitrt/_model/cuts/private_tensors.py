"""Which tensors of a pass would show a helper the batch.

Whatever may come from the batch is private until it has passed weights that mix its values. The scores that meet a
target are private too, as their gradient names that target.
"""

import operator
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from splitrt._model.batch.describe import is_padding_mask
from splitrt._model.batch.fields import Field, MayCross, batch_fields
from splitrt._model.building.tensor_slots import Slots
from splitrt._model.helper_operations import function_name
from splitrt._patches.tensors import base_of
from splitrt._tree import leaves, tensors
from splitrt._types.batch import Example, TensorSpec

#: Their results take a shape or a type from their operands, but no values.
_SHAPE_ONLY = re.compile(r"(zeros|ones|full|empty|rand|randn|randint)_like|new_(zeros|ones|full|empty)")
#: These take values from their first operand alone.
_FIRST_ONLY = {"to", "type_as", "view_as", "expand_as", "reshape_as"}
#: Comparing tokens with one number is how a padding mask is made.
_MASKING = {"eq", "ne", "__eq__", "__ne__"}
#: The first pick values of their first operand. The second put their operands side by side.
_SELECTING = {"__getitem__", "index_select", "gather", "take_along_dim", "masked_select"}
_JOINING = re.compile(r"(con)?cat(enate)?|\w*stack|__setitem__|copy_|where|(masked_)?scatter_?|index_(put|copy)_?")
#: With weights as one operand, each value of their result is made of several of the other.
_MIXING = re.compile(
    r"(bi)?linear(_\w+)?|\w*conv(_transpose)?\dd|conv(olution|_tbc)|\w*(matmul|mm|mv)(__)?|einsum|tensordot|inner|cdist"
    r"|embedding_bag|(lstm|gru|rnn_tanh|rnn_relu)(_cell)?|\w*multi_head_attention\w*|_transformer_encoder_layer_fwd"
)
#: The first turn tensors into plain Python or NumPy, where nothing is followed. The second make tensors of those.
_LEAVING = {"numpy", "tolist", "item", "__array__", "__dlpack__", "__int__", "__float__", "__index__", "data_ptr"}
_RETURNING = {"tensor", "as_tensor", "asarray", "from_numpy", "frombuffer", "from_dlpack", "new_tensor", "new"}


class _Kind(IntEnum):
    #: Constants, masks, lengths, and the fields that the job releases.
    PUBLIC = 0
    #: Parameters, and whatever is made of them without the batch.
    WEIGHT = 1
    #: It has passed weights that mix its values.
    MIXED = 2
    #: What weights make of labels alone. It is equal for equal labels.
    ROW = 3
    LABEL = 4
    TOKENS = 5
    RAW = 6


class _Origin(NamedTuple):
    """Where a tensor comes from.

    Each number is a set of bits. A bit stands for a field of the batch, for one use of mixing weights, or for one
    *meeting*: an operation that combines what weights have computed with a private value, as a loss does.
    """

    kind: _Kind
    #: The fields that it still shows.
    fields: int = 0
    #: The uses of weights that it has passed last, one for each branch that leads to it; and all earlier uses.
    last: int = 0
    before: int = 0
    #: The meetings that it has passed since the last weights.
    meetings: int = 0
    #: The fields of which it is a mask.
    masks: int = 0

    @property
    def is_private(self) -> bool:
        return self.kind >= _Kind.ROW


class Exposure(NamedTuple):
    """What some tensors would show, once the loss is known."""

    is_bare: bool
    fields: int
    last: int


class Provenance:
    """Follows one batch through a pass. Whoever watches the operations calls `note` for each."""

    def __init__(self, example: Example, batch: Any, slots: Slots, may_cross: MayCross = (), unmasked: int = 0) -> None:
        """Pass on the `unmasked` of an earlier pass, which learns it too late to use it."""
        #: The fields whose masks are themselves the input of weights, as a bag of words is. Such masks are private.
        self.unmasked = unmasked
        self._origins, self._samples = WeakIdKeyDictionary(), example.samples
        self._fields = batch_fields(example, may_cross)
        self._texts = {text.lower() for text in leaves(batch, str) if text}
        for name in slots.names:
            self._origins[slots[name]] = _Origin(_Kind.PUBLIC)
        for name in slots.parameters:
            self._origins[slots[name]] = _Origin(_Kind.WEIGHT)
        found = tensors(batch)
        #: The fields whose values are at large in plain Python, where any new tensor may be made of them.
        self._loose = 0
        for place, field in enumerate(self._fields):
            if isinstance(field.spec, TensorSpec):
                self._origins[next(found)] = _Origin(_kind_of(field), 0 if field.may_cross else 1 << place)
            elif field.spec.value is not None and not field.may_cross:
                self._loose |= 1 << place
        #: Those of them that the code which runs now can get at.
        self._within_reach = self._loose
        #: How often mixing weights have been used.
        self.uses = 0
        #: What was combined at each meeting. Those that further weights follow are inside the model, and no loss.
        self._meetings: list[Exposure] = []
        self._inner_meetings = 0

    def is_public(self, tensor: Tensor) -> bool:
        return self._origin(tensor).kind == _Kind.PUBLIC

    def is_private(self, values: Any) -> bool:
        return self.exposure(values).is_bare

    def exposure(self, values: Any) -> Exposure:
        origins = [self._origin(tensor) for tensor in tensors(values)]
        plain = self._loose if self._loose and self._holds_samples(values) else 0
        is_bare = bool(plain) or any(origin.is_private for origin in origins)
        return Exposure(is_bare, plain | _union(each.fields for each in origins), _union(each.last for each in origins))

    def scores(self, loss: Tensor) -> Exposure:
        """The last uses of weights before each output that meets a target, and the fields of those targets."""
        origin = self._origin(loss)
        final = origin.meetings & ~self._inner_meetings
        met = [meeting for place, meeting in enumerate(self._meetings) if final >> place & 1]
        unseen = origin.last if self._loose else 0  # Targets in plain Python meet the scores out of sight.
        fields = _union(each.fields for each in met) or self._loose
        return Exposure(False, fields, unseen | _union(each.last for each in met))

    def names(self, fields: int = -1) -> list[str | int]:
        """The names of the private ones among these fields, by default among all."""
        private = (field for place, field in enumerate(self._fields) if fields >> place & 1 and not field.may_cross)
        return list(dict.fromkeys(field.name for field in private))

    @contextmanager
    def sealed(self, is_sealed: bool) -> Iterator[None]:
        """For code that is given nothing private. The tensors that it makes of plain Python are then constants."""
        self._within_reach = 0 if is_sealed else self._loose
        try:
            yield
        finally:
            self._within_reach = self._loose

    def note(self, func: Any, args: Any, operands: Sequence[Tensor], results: Sequence[Tensor]) -> None:
        operation = _operation(func, args)
        if _SHAPE_ONLY.fullmatch(operation):
            operands = []
        elif operation in _FIRST_ONLY:
            operands = operands[:1]
        elif operation == "embedding":  # torch's own takes the table first, and torch.nn.functional's second.
            operation, operands = "__getitem__", sorted(operands, key=lambda tensor: not tensor.is_floating_point())
        origins = [self._origin(operand) for operand in operands]
        if operation in _LEAVING:
            leaving = _union(origin.fields for origin in origins)
            self._loose, self._within_reach = self._loose | leaving, self._within_reach | leaving
            if operation == "numpy" and self._within_reach and self.is_public(operands[0]):  # It may be written to.
                self._origins[operands[0]] = _Origin(_Kind.RAW, self._within_reach)
            return
        if operation in _RETURNING and len(operands) == (1 if operation.startswith("new") else 0):
            for result in results:
                self._origin(result)
            return
        if operation == "__setitem__" or (operation == "data" and len(operands) == 2):
            results = operands[:1]
            if len(operands) == 1 and self._within_reach:
                origins.append(_Origin(_Kind.RAW if results[0].is_floating_point() else _Kind.TOKENS, self._loose))
        if results:
            origin = self._combined(operation, operands, origins, results[0])
            is_written = any(result is operand for result in results for operand in operands[:1])
            for result in results:
                self._origins[result] = origin
                if is_written and (base := base_of(result)) is not None and base in self._origins:
                    self._origins[base] = self._combined("copy_", [], [self._origins[base], origin], base)

    def _origin(self, tensor: Tensor) -> _Origin:
        if tensor not in self._origins:
            self._origins[tensor] = self._of_unseen(tensor)
        own, base = self._origins[tensor], base_of(tensor)
        written = None if base is None else self._origins.get(base)  # Since the view was taken, perhaps.
        return written if written and written.is_private and not own.is_private else own

    def _of_unseen(self, tensor: Tensor) -> _Origin:
        if (base := base_of(tensor)) is not None and base in self._origins:
            return self._origins[base]
        if not self._within_reach or tensor.numel() == 1 < self._samples or is_padding_mask(tensor):
            return _Origin(_Kind.PUBLIC)
        if tensor.is_floating_point():
            return _Origin(_Kind.RAW, self._within_reach)
        return _Origin(_Kind.LABEL if tensor.numel() == self._samples else _Kind.TOKENS, self._within_reach)

    def _combined(self, operation: str, operands: Sequence[Tensor], origins: list[_Origin], result: Tensor) -> _Origin:
        kinds = {origin.kind for origin in origins}
        before = _union(origin.before for origin in origins)
        last = _union(origin.last for origin in origins) & ~before
        fields = _union(origin.fields for origin in origins)
        meetings = _union(origin.meetings for origin in origins)
        masks = _union(origin.masks for origin in origins)
        if _Kind.WEIGHT in kinds and _MIXING.fullmatch(operation):
            weights = [each for each, origin in zip(operands, origins, strict=True) if origin.kind == _Kind.WEIGHT]
            kind = _mixed(kinds, weights)
            self.unmasked |= masks if kind == _Kind.WEIGHT else 0
            if any(map(_mixes_channels, weights)):
                self.uses += 1
                self._inner_meetings |= meetings
                return _Origin(kind, fields if kind >= _Kind.ROW else 0, 1 << self.uses - 1, before | last)
        elif operation in _MASKING and kinds == {_Kind.TOKENS} and len(operands) == 1 and not fields & self.unmasked:
            return _Origin(_Kind.PUBLIC, masks=fields) if result.squeeze().ndim <= 2 else origins[0]
        elif operation in _SELECTING and origins[0].kind == _Kind.MIXED:
            kind = _Kind.MIXED
        elif operation in _SELECTING and origins[0].kind == _Kind.WEIGHT and max(kinds) >= _Kind.TOKENS:
            # An embedding. One row for a whole sample gives its index away, but a sequence of rows counts as mixed.
            is_sequence = _distinct_places(operands[1]) > self._samples
            kind = _Kind.MIXED if is_sequence and _mixes_channels(operands[0]) else _Kind.RAW
        else:
            kind = _carried(kinds, bool(_JOINING.fullmatch(operation)), result)
        if last and max(kinds) >= _Kind.ROW:
            meetings |= 1 << len(self._meetings)
            self._meetings.append(Exposure(False, fields, last))
        fields, masks = fields if kind >= _Kind.ROW else 0, masks if kind == _Kind.PUBLIC else 0
        # No gradient passes a detached loss, so weights that read it must not make its meetings inner ones.
        return _Origin(kind, fields, last, before, 0 if operation in ("detach", "data") else meetings, masks)

    def _holds_samples(self, value: Any) -> bool:
        """Whether it has a text of the batch, or a list with plain values for each sample."""
        if isinstance(value, str):
            return any(text in value.lower() for text in self._texts)
        if isinstance(value, dict):
            return any(map(self._holds_samples, value.values()))
        if type(value) not in (list, tuple):
            return False
        is_plain = all(isinstance(each, int | float | str | list) for each in value) and not list(tensors(value))
        is_by_sample = type(value) is list and len(value) == self._samples
        return (is_plain and is_by_sample) or any(map(self._holds_samples, value))


def _operation(func: Any, args: Any) -> str:
    """Its name, or that of a plainer one that does the same with these arguments."""
    name = function_name(func)
    if name == "bool" or (name in ("gt", "__gt__") and type(args[-1]) is int and args[-1] == 0):
        return "ne"
    if name == "einsum" and isinstance(args[0], str):
        given, arrow, kept = args[0].partition("->")
        return "mul" if arrow and set(filter(str.isalpha, given)) <= set(kept) else name
    return name


def _kind_of(field: Field) -> _Kind:
    assert isinstance(field.spec, TensorSpec)
    if field.may_cross:
        return _Kind.PUBLIC
    if field.is_label:
        return _Kind.LABEL
    return _Kind.TOKENS if "int" in field.spec.dtype and not field.spec.only_bits else _Kind.RAW


def _mixed(kinds: set[_Kind], weights: Sequence[Tensor]) -> _Kind:
    if kinds <= {_Kind.PUBLIC, _Kind.WEIGHT}:
        return _Kind.WEIGHT
    if kinds.isdisjoint({_Kind.MIXED, _Kind.TOKENS, _Kind.RAW}):
        return _Kind.ROW
    return _Kind.RAW if max(kinds) >= _Kind.TOKENS and all(map(_only_scales, weights)) else _Kind.MIXED


def _only_scales(weight: Tensor) -> bool:
    """Whether it has at most one value for each output, as a diagonal has, or a 1 by 1 kernel on one channel."""
    return (int(torch.count_nonzero(weight.to_dense())) or weight.numel()) <= max(weight.shape[:2], default=1)


def _mixes_channels(weight: Tensor) -> bool:
    """Whether an output is made of several channels. If not, as in a calibration, its gradient still names labels."""
    if weight.ndim < 2 or not weight.numel() or weight.shape[1] == 1:
        return False
    return weight.layout != torch.strided or int(weight[-1].reshape(weight.shape[1], -1).any(1).sum()) != 1


def _carried(kinds: set[_Kind], joins: bool, result: Tensor) -> _Kind:
    """The kind of the result of an operation that mixes nothing."""
    most = max(kinds, default=_Kind.PUBLIC)
    if most == _Kind.TOKENS and result.is_floating_point():
        return _Kind.RAW
    if most == _Kind.ROW and _Kind.MIXED in kinds and not joins:  # The sum hides a label's embedding.
        return _Kind.MIXED
    if most in (_Kind.ROW, _Kind.LABEL) and _Kind.MIXED in kinds:
        return _Kind.RAW
    return _Kind.ROW if most == _Kind.LABEL and len(kinds - {_Kind.PUBLIC}) > 1 else most


def _distinct_places(indices: Tensor) -> int:
    return torch.Size(size for size, stride in zip(indices.shape, indices.stride(), strict=True) if stride).numel()


def _union(sets: Iterable[int]) -> int:
    return reduce(operator.or_, sets, 0)
