"""A user's own DataLoader: splitrt reads the samples itself, in the batches that the loader would make."""

import copy
import operator
from typing import Any

import numpy as np
import torch
from msgspec.structs import replace
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    RandomSampler,
    SequentialSampler,
    Subset,
    SubsetRandomSampler,
    default_collate,
)

from splitrt._data.collate import Collate
from splitrt._data.seeds import derive_seed, generators_in, seeded
from splitrt._data.stream import Stream
from splitrt._errors import InputError
from splitrt._job.code import describe_failure
from splitrt._job.settings import TrainSettings

#: A sampler of the user's is taken for endless after so many samples, or so many times the dataset's.
_MOST_SAMPLES, _MOST_REPEATS = 1_000_000, 10


def check_loader(loader: DataLoader[Any], where: str) -> None:
    if type(loader).__iter__ is not DataLoader.__iter__:
        raise InputError(
            f"{where} returned a {type(loader).__name__} with an __iter__ of its own, which would not be run. "
            "Return a plain DataLoader, and change its batches in its collate_fn or in train.step."
        )
    if loader.batch_sampler is None:
        raise InputError(
            f"{where} returned a DataLoader with batch_size=None, which does not tell how many samples a batch has. "
            "Let its dataset give single samples, and give it a batch_size or a batch_sampler."
        )


def with_settings_of(loader: DataLoader[Any], train: TrainSettings, owner: str) -> TrainSettings:
    """The job's settings for batches, as the loader adds to them."""
    if has_own_batches(loader):
        if train.drop_last:
            raise InputError(f"{owner}: the DataLoader's batch_sampler makes its batches. Remove train.drop_last.")
        return train
    if (size := _batcher(loader).batch_size) != train.batch_size:
        raise InputError(
            f"{owner}: the DataLoader has batches of {size}, and the job's batch size is {train.batch_size}. "
            f"Set train.batch_size = {size}, or that as this client's own batch_size, or change the loader."
        )
    return replace(train, drop_last=train.drop_last or _batcher(loader).drop_last)


def collate_of(loader: DataLoader[Any], named: Collate | None, owner: str) -> Collate:
    """The loader's collate_fn or the job's `data.collate`, which is `named`. Two different ones are refused."""
    if named in (None, default_collate, loader.collate_fn):
        return loader.collate_fn
    if loader.collate_fn is not default_collate:
        raise InputError(f"{owner}: the DataLoader has a collate_fn, and the job names another. Remove data.collate.")
    assert named is not None
    return named


def has_own_batches(loader: DataLoader[Any]) -> bool:
    return type(loader.batch_sampler) is not BatchSampler


def _batcher(loader: DataLoader[Any]) -> Any:
    return loader.batch_sampler


class Sampled(Dataset[Any]):
    """A DataLoader's dataset, with the order in which the loader takes from it. Any pass can be had again."""

    def __init__(self, loader: DataLoader[Any], owner: str) -> None:
        self.loader, self._owner = loader, owner
        self.dataset: Any = loader.dataset
        #: A loader that was made anew for a later round takes its seeds and `set_epoch` on from this pass.
        self.first_pass = 0
        self._drawing: DataLoader[Any] | None = None
        self._next_epoch = 0
        samplers = [loader.batch_sampler, getattr(loader.batch_sampler, "sampler", None)]
        #: Whether a pass may depend on those before it. torch's own samplers have no state but their generator.
        self._remembers = any(
            not type(each).__module__.startswith("torch.") or getattr(each, "generator", None) for each in samplers
        )

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, index: int) -> Any:
        return self.dataset[index]

    def draw(self, epoch: int, seed: int) -> list[np.ndarray]:
        """The rows of each batch in a pass, with a short last one. A sampler with a state is played up to the pass."""
        try:
            if self._drawing is None or not self._remembers or epoch < self._next_epoch:
                self._rewind()
            for earlier in range(self._next_epoch, epoch) if self._remembers else ():
                self._pass(earlier, seed)
            batches = [np.array(rows) for rows in self._pass(epoch, seed)]
        except Exception as error:
            raise InputError(f"{self._owner}: the DataLoader's sampler failed: {describe_failure(error)}") from error
        if not all(rows.ndim == 1 and rows.dtype.kind in "iu" for rows in batches):
            raise InputError(f"{self._owner}: the DataLoader's sampler must give each batch as one or more integers.")
        return batches

    def plain(self, why: str) -> tuple[Any, bool]:
        """The samples that the loader reads once in each pass, and whether it shuffles them.

        `why` says what rules out any other sampler.
        """
        sampler = _batcher(self.loader) if has_own_batches(self.loader) else _batcher(self.loader).sampler
        if type(sampler) is SubsetRandomSampler:
            return Subset(self.dataset, sampler.indices), True
        shuffles = type(sampler) is RandomSampler and not sampler.replacement
        if (shuffles or type(sampler) is SequentialSampler) and len(sampler) == len(self):
            return self.dataset, shuffles
        raise InputError(f"{self._owner}: the DataLoader has a {type(sampler).__name__}, and {why}")

    def over(self, dataset: Any, shuffle: bool) -> "Sampled":
        """A loader with the settings of this plain one, for other samples."""
        batcher = _batcher(self.loader)
        loader = DataLoader(
            dataset,
            batcher.batch_size,
            shuffle and len(dataset) > 0,
            collate_fn=self.loader.collate_fn,
            drop_last=batcher.drop_last,
        )
        return Sampled(loader, self._owner)

    def _rewind(self) -> None:
        """Only copies of the sampler and its generator are ever advanced. They share the dataset."""
        own = self.loader.batch_sampler, self.loader.generator
        shared = [self.dataset, *getattr(self.dataset, "__dict__", {}).values()]
        copies = {id(each): each for each in shared if hasattr(each, "__len__")}
        for found in generators_in(own, known=copies):
            if isinstance(found, torch.Generator):  # Torch 2.3 cannot copy one by itself.
                copies[id(found)] = torch.Generator(found.device).set_state(found.get_state())
        batcher, generator = copy.deepcopy(own, copies)
        if isinstance(batcher, BatchSampler) and not has_own_batches(self.loader):
            batcher.drop_last = False
        # A loader draws from its generator too, so only a loader leaves that as the user's own loop would.
        self._drawing = DataLoader(_Rows(), batch_sampler=batcher, collate_fn=list, generator=generator)
        self._next_epoch = 0

    def _pass(self, epoch: int, seed: int) -> list[list[Any]]:
        assert self._drawing is not None
        batcher = self._drawing.batch_sampler
        for sampler in (batcher, getattr(batcher, "sampler", None)):
            if set_epoch := getattr(sampler, "set_epoch", None):
                set_epoch(self.first_pass + epoch)
        self._next_epoch = epoch + 1
        sampler = getattr(batcher, "sampler", None)
        # An endless sampler may state any length, but torch's own are true to theirs.
        stated = operator.length_hint(sampler) if type(sampler).__module__.startswith("torch.") else 0
        most = max(_MOST_SAMPLES, _MOST_REPEATS * len(self), stated)
        batches, samples = [], 0
        with seeded(derive_seed(seed, self.first_pass + epoch)):
            for rows in self._drawing:
                batches.append(rows)
                if (samples := samples + max(len(rows), 1)) > most:
                    raise InputError(f"It had not ended after {most:,} samples. Make it end after each pass.")
        return batches


class _Rows(Dataset[Any]):
    """Each sample is its own index."""

    def __getitems__(self, indices: Any) -> list[Any]:
        return indices.tolist() if hasattr(indices, "tolist") else list(indices)


def loader_of(dataset: Any) -> DataLoader[Any] | None:
    return dataset.loader if isinstance(dataset, Sampled | Stream) else None


def samples_of(dataset: Any) -> Any:
    """The dataset itself, without a loader around it."""
    return dataset.dataset if isinstance(dataset, Sampled) else dataset
