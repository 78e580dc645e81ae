"""Datasets that live in memory as arrays, and the options that shape their images."""

from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
import torch
from msgspec import Meta, Struct
from torch.nn import functional
from torch.utils.data import Dataset

from splitrt._errors import InputError

Side = Annotated[int, Meta(ge=1, le=4096)]
Spread = Annotated[float, Meta(gt=0)]
_LUMA = (0.299, 0.587, 0.114)  # ITU-R 601, as in Pillow


class ReaderOptions(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """What every reader takes."""

    # Not a tuple: in a union with a constrained int, msgspec 0.23 crashes the garbage collector.
    size: Side | list[Side] | None = None
    channels: Annotated[int, Meta(ge=1, le=3)] | None = None
    mean: float | list[float] | None = None
    std: Spread | list[Spread] | None = None
    limit: Annotated[int, Meta(ge=1)] | None = None

    def __post_init__(self) -> None:
        if self.channels == 2:
            raise ValueError("channels must be 1 or 3")
        if isinstance(self.size, list) and len(self.size) != 2:
            raise ValueError("size must be one number, or [height, width]")

    @property
    def height_width(self) -> tuple[int, int] | None:
        if self.size is None:
            return None
        return (self.size, self.size) if isinstance(self.size, int) else (self.size[0], self.size[1])

    def keep(self, count: int) -> np.ndarray:
        """The rows within `limit`. They are spread over the whole set, which may be sorted by class."""
        if self.limit is None or self.limit >= count:
            return np.arange(count)
        return np.sort(np.random.RandomState(0).permutation(count)[: self.limit])

    def prepare(self, images: torch.Tensor) -> torch.Tensor:
        """A batch of images (N, C, H, W), as bytes or floats, in the form that the model takes."""
        images = images.float().div_(255) if images.dtype == torch.uint8 else images.float()
        if self.channels and images.shape[1] not in (1, 3):
            raise InputError(f"channels cannot be set for images with {images.shape[1]} channels. Leave it out.")
        if self.channels == 1 and images.shape[1] == 3:
            images = (images * torch.tensor(_LUMA).view(3, 1, 1)).sum(1, keepdim=True)
        if self.height_width not in (None, images.shape[2:]):
            shrinks = any(new < old for new, old in zip(self.height_width or (), images.shape[2:], strict=True))
            images = functional.interpolate(images, self.height_width, mode="bilinear", antialias=shrinks)
        if self.channels == 3:
            images = images.expand(-1, 3, -1, -1)
        if self.mean is not None:
            images = images - _per_channel("mean", self.mean, images.shape[1])
        if self.std is not None:
            images = images / _per_channel("std", self.std, images.shape[1])
        # With one channel, contiguous() can keep channels-last strides. They would spread, and break a model's view().
        return images.reshape(-1).view(images.shape)


def _per_channel(name: str, value: float | list[float], channels: int) -> torch.Tensor:
    values = torch.tensor(value).view(-1, 1, 1)
    if len(values) not in (1, channels):
        raise InputError(f"{name} has {len(values)} values for {channels} channel(s). Give one, or set channels.")
    return values


class ArrayDataset(Dataset[tuple[torch.Tensor, Any]]):
    """Samples kept as they are stored. `prepare` converts a batch when it is taken, so bytes stay bytes till then."""

    def __init__(
        self,
        inputs: np.ndarray,
        targets: np.ndarray,
        classes: list[str] | None,
        prepare: Callable[[torch.Tensor], torch.Tensor] | None,
    ) -> None:
        self._inputs = inputs
        self._prepare = prepare
        self.targets = targets
        self.classes = classes

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, index: int) -> tuple[torch.Tensor, Any]:
        inputs, targets = self.take(np.array([int(index)]))
        return inputs[0], int(targets[0]) if targets.dim() == 1 and targets.dtype == torch.int64 else targets[0]

    def take(self, rows: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
        inputs = torch.from_numpy(self._inputs[rows])
        return self._prepare(inputs) if self._prepare else inputs, torch.from_numpy(self.targets[rows])


def image_dataset(
    images: np.ndarray, targets: np.ndarray, classes: list[str] | None, options: ReaderOptions
) -> ArrayDataset:
    """`images` is (N, C, H, W)."""
    if options.limit is not None:
        rows = options.keep(len(targets))
        images, targets = images[rows], targets[rows]
    dataset = ArrayDataset(images, targets, classes, options.prepare)
    if len(dataset):
        dataset[0]  # Options that do not suit these images fail now, not in a round.
    return dataset
