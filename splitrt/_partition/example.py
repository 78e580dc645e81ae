"""What a batch looks like, without its values: enough to cut and profile a model away from the data."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from msgspec import Struct
from msgspec.structs import replace
from torch import Tensor

from splitrt._errors import InputError
from splitrt._tree import map_leaves


class TensorSpec(Struct, frozen=True, tag="tensor", omit_defaults=True):
    shape: tuple[int, ...]
    dtype: str
    #: For an integer tensor, a range that is valid everywhere in it, to make up tokens and labels from.
    low: int = 0
    high: int = 0
    requires_grad: bool = False
    #: Each row of this input is ones, with zeros at most at one end, as a padding mask's is.
    marks_padding: bool = False

    @classmethod
    def of(cls, tensor: Tensor) -> "TensorSpec":
        low, high = (int(tensor.min()), int(tensor.max())) if _has_integers(tensor) else (0, 0)
        return cls(tuple(tensor.shape), str(tensor.dtype).removeprefix("torch."), low, high, tensor.requires_grad)

    @property
    def size_bytes(self) -> int:
        return torch.Size(self.shape).numel() * dtype_named(self.dtype).itemsize

    @property
    def is_binary(self) -> bool:
        return self.dtype == "bool" or (self.low >= 0 and self.high == 1)

    def make(self, generator: torch.Generator, device: torch.device | str = "cpu") -> Tensor:
        dtype = dtype_named(self.dtype)
        if dtype.is_floating_point or dtype.is_complex:
            # Between 0 and 1, which suits images, soft labels and logarithms alike.
            values = torch.rand(self.shape, generator=generator, dtype=dtype)
        elif self.is_binary and len(self.shape) > 1 and self.shape[-1] > 1:
            # A mask, perhaps. It hides something even if the example's did not, but never a whole row.
            kept = torch.randint(1, self.shape[-1], (*self.shape[:-1], 1), generator=generator)
            values = (torch.arange(self.shape[-1]) < kept).to(dtype)
        else:
            values = torch.randint(self.low, self.high + 1, self.shape, generator=generator).to(dtype)
        return values.to(device).requires_grad_(self.requires_grad)


class SequenceSpec(Struct, frozen=True, tag="sequence"):
    items: "list[Spec]"


class MappingSpec(Struct, frozen=True, tag="mapping"):
    items: "dict[str, Spec]"


Spec = TensorSpec | SequenceSpec | MappingSpec


class Example(Struct, frozen=True):
    inputs: Spec
    targets: Spec

    @property
    def batch_size(self) -> int:
        return next(named_specs(self.inputs, "input"))[1].shape[0]

    @property
    def size_bytes(self) -> int:
        return sum(spec.size_bytes for _, spec in named_specs(SequenceSpec([self.inputs, self.targets]), ""))


def dtype_named(name: str) -> torch.dtype:
    dtype = vars(torch).get(name)
    if not isinstance(dtype, torch.dtype):
        raise InputError(f"{name!r} is not a tensor type of torch {torch.__version__}. Use one version on all devices.")
    return dtype


def describe(inputs: Any, targets: Any) -> Example:
    example = Example(_describe(inputs, "input", _input_spec), _describe(targets, "target", _target_spec))
    if not any(named_specs(example.inputs, "input")):
        raise InputError("A sample's input is empty. Make the dataset return (input, target) with a tensor as input.")
    return example


def _describe(value: Any, where: str, spec_of: Callable[[Tensor], TensorSpec]) -> Spec:
    if isinstance(value, Tensor):
        return spec_of(value.detach())
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return MappingSpec({key: _describe(item, f"{where}[{key!r}]", spec_of) for key, item in value.items()})
    if isinstance(value, (tuple, list)):
        return SequenceSpec([_describe(item, f"{where}[{index}]", spec_of) for index, item in enumerate(value)])
    raise InputError(
        f"A sample's {where} is a {type(value).__name__}. "
        "Make the dataset return tensors or numbers, alone or in tuples or dicts with text keys."
    )


def _has_integers(tensor: Tensor) -> bool:
    return tensor.numel() > 0 and not (tensor.is_floating_point() or tensor.is_complex())


def _lowest(values: Tensor) -> int:
    """Negative values tend to mark padding, and those between them and the rest to mean nothing."""
    return int(values[values >= 0].min() if values.max() >= 0 else values.max())


def _input_spec(tensor: Tensor) -> TensorSpec:
    """Each column may index a table of its own, so the range is that of the narrowest. No column's own is told."""
    spec = TensorSpec.of(tensor)
    if not _has_integers(tensor):
        return spec
    rows = tensor.long().reshape(-1, tensor.shape[-1] if tensor.ndim > 1 else 1)
    low = _lowest(rows)
    high = min(spec.high, max(low + 1, int(rows.amax(0).min())))
    marks_padding = spec.is_binary and tensor.ndim == 2 and rows.any(1).all() and rows.diff().abs().sum(1).max() <= 1
    return replace(spec, low=low, high=high, marks_padding=bool(marks_padding))


def _target_spec(tensor: Tensor) -> TensorSpec:
    """At most two labels, both of which occur: a wider range may reach to one that means "ignore", such as 255."""
    spec = TensorSpec.of(tensor)
    if not _has_integers(tensor):
        return spec
    labels = tensor.long()
    low = _lowest(labels)
    return replace(spec, low=low, high=low + 1 if (labels == low + 1).any() else low)


def unfold(spec: Spec) -> Any:
    """The plain lists and dicts that `spec` stands for, with a TensorSpec in place of each tensor."""
    if isinstance(spec, SequenceSpec):
        return [unfold(item) for item in spec.items]
    if isinstance(spec, MappingSpec):
        return {key: unfold(item) for key, item in spec.items.items()}
    return spec


def named_specs(spec: Spec, where: str) -> Iterator[tuple[str, TensorSpec]]:
    if isinstance(spec, TensorSpec):
        yield where, spec
        return
    for key, item in spec.items.items() if isinstance(spec, MappingSpec) else enumerate(spec.items):
        yield from named_specs(item, f"{where}[{key!r}]")


def synthesize(example: Example, device: torch.device | str = "cpu") -> tuple[Any, Any]:
    """A made-up batch like the example, the same every time."""
    generator = torch.Generator().manual_seed(0)
    batch = (unfold(example.inputs), unfold(example.targets))
    return map_leaves(lambda spec: spec.make(generator, device), batch, TensorSpec)


def mismatch(a: Example, b: Example) -> str | None:
    """How the samples of `a` differ from those of `b`, or None. Batch sizes and integer ranges may differ."""
    for where, first, second in (("input", a.inputs, b.inputs), ("target", a.targets, b.targets)):
        ours, theirs = dict(named_specs(first, where)), dict(named_specs(second, where))
        if ours.keys() != theirs.keys():
            return f"a sample holds {', '.join(ours)}, not {', '.join(theirs)}"
        for name, spec in ours.items():
            other = theirs[name]
            if spec.shape[1:] != other.shape[1:]:
                return f"{name} has shape {list(spec.shape[1:])}, not {list(other.shape[1:])}"
            if spec.dtype != other.dtype:
                return f"{name} is {spec.dtype}, not {other.dtype}"
    return None


def private_inputs(example: Example) -> list[bool]:
    """For each input tensor, whether it must stay on the client: all but masks and lengths beside the main input."""
    named = list(named_specs(example.inputs, ""))
    sequences = [spec.shape[:2] for _, spec in named if not spec.marks_padding]
    private = [not _is_mask_or_length(name, spec, sequences) for name, spec in named]
    return private if any(private) else [True, *private[1:]]


def _is_mask_or_length(name: str, spec: TensorSpec, sequences: list[tuple[int, ...]]) -> bool:
    """An input with a key goes by the key's last word. One without must look like the padding mask of another."""
    key = name.rpartition("[")[2].removesuffix("]")
    if key.isdigit():
        return spec.marks_padding and spec.shape in sequences
    word = "".join(re.findall(r"[A-Z]?[a-z]+|[A-Z]+", key)[-1:]).lower()
    if word in ("length", "lengths", "len", "lens"):
        return "int" in spec.dtype and torch.Size(spec.shape[1:]).numel() == 1
    return word in ("mask", "masks")
