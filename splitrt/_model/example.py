"""What a batch looks like, without its values: enough to cut and profile a model away from the data."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from msgspec import Struct
from torch import Tensor

from splitrt._errors import InputError
from splitrt._model.tree import map_leaves


class TensorSpec(Struct, frozen=True, tag="tensor", omit_defaults=True):
    shape: tuple[int, ...]
    dtype: str
    #: The range of an integer tensor, so that made-up tokens and labels are valid ones.
    low: int = 0
    high: int = 0
    requires_grad: bool = False

    @classmethod
    def of(cls, tensor: Tensor) -> "TensorSpec":
        whole = tensor.numel() > 0 and not (tensor.is_floating_point() or tensor.is_complex())
        low, high = (int(tensor.min()), int(tensor.max())) if whole else (0, 0)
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
    example = Example(_describe(inputs, "input"), _describe(targets, "target"))
    if not any(named_specs(example.inputs, "input")):
        raise InputError("A sample's input is empty. Make the dataset return (input, target) with a tensor as input.")
    return example


def _describe(value: Any, where: str) -> Spec:
    if isinstance(value, Tensor):
        return TensorSpec.of(value.detach())
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return MappingSpec({key: _describe(item, f"{where}[{key!r}]") for key, item in value.items()})
    if isinstance(value, (tuple, list)):
        return SequenceSpec([_describe(item, f"{where}[{index}]") for index, item in enumerate(value)])
    raise InputError(
        f"A sample's {where} is a {type(value).__name__}. "
        "Make the dataset return tensors or numbers, alone or in tuples or dicts with text keys."
    )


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
    private = [
        not (spec.is_binary or re.search(r"mask|length|\blens?\b|_lens?\b", name.lower()))
        for name, spec in named_specs(example.inputs, "")
    ]
    return private if any(private) else [True, *private[1:]]
