"""Which tensors are the batch itself, or were made of it without any weights. Those must not reach a helper."""

from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from splitrt._partition.example import private_tensors
from splitrt._patches.tensors import base_of
from splitrt._tree import tensors
from splitrt._types.batch import Example

#: Their results take a shape or a type from their operands, but no values.
_SHAPE_ONLY = {
    *("zeros_like", "ones_like", "full_like", "empty_like", "rand_like", "randn_like", "randint_like"),
    *("new_zeros", "new_ones", "new_full", "new_empty", "new_tensor"),
}
#: These take values from their first operand alone.
_FIRST_ONLY = {"to", "type_as", "view_as", "expand_as", "reshape_as"}
#: Comparing tokens with one number is how a padding mask is made.
_MASKING = {"eq", "ne", "__eq__", "__ne__"}
#: These pick values of their first operand, and those put their operands side by side. Neither hides a value.
_SELECTING = {"__getitem__", "index_select", "gather", "take_along_dim", "masked_select", "masked_fill"}
_JOINING = {"cat", "concat", "concatenate", "stack", "hstack", "vstack"}
#: Their results hold nothing of the batch but its sizes.
_BLANK = {"zeros", "ones", "full", "arange", "eye", *_SHAPE_ONLY} - {"new_tensor", "empty_like", "new_empty"}


class Provenance:
    """Follows one batch through a pass. Whoever watches the operations calls `note` for each."""

    def __init__(self, example: Example, batch: Any, parameters: Iterable[Tensor]) -> None:
        self._raw, self._public, self._learned = WeakIdKeyDictionary(), WeakIdKeyDictionary(), WeakIdKeyDictionary()
        for tensor, private in zip(tensors(batch), private_tensors(example), strict=True):
            (self._raw if private else self._public)[tensor] = True
        for parameter in parameters:
            self._learned[parameter] = True

    def is_raw(self, tensor: Tensor) -> bool:
        return tensor in self._raw

    def is_public(self, tensor: Tensor) -> bool:
        """Whether this is a mask or a length of the batch, or was made of nothing but those and constants."""
        return tensor in self._public

    def note(self, operation: str, operands: Sequence[Tensor], results: Sequence[Tensor]) -> None:
        is_mask = operation in _MASKING and len(operands) == 1 and not operands[0].is_floating_point()
        sources = operands[:1] if operation in _FIRST_ONLY else operands
        if operation == "__setitem__":
            results = operands[:1]
        marks_padding = is_mask and operands[0].ndim == 2  # Any other shape may be that of labels.
        is_public = operation in _BLANK or marks_padding or (bool(sources) and all(map(self.is_public, sources)))
        for result in results:
            if is_public:
                self._public[result] = True
            else:
                self._public.pop(result, None)
                if (base := base_of(result)) is not None:  # It may have been written to through this view.
                    self._public.pop(base, None)
        if operation in _SHAPE_ONLY or is_mask:
            return
        copied = operands[:1] if operation in _SELECTING else operands if operation in _JOINING else ()
        if not any(map(self.is_raw, copied)) and any(source in self._learned for source in sources):
            for result in results:
                self._learned[result] = True
                self._raw.pop(result, None)
        elif any(source in self._raw for source in sources):
            for result in results:
                self._raw[result] = True
                self._learned.pop(result, None)
