"""Readers for common datasets, to name in a job (`load = "splitrt.data:cifar10"`) or to call from your own data.py.

Each returns a Dataset of (input, target) with a `classes` list (None if the files name no classes). Images are float32
tensors (channels, height, width) from 0 to 1. Every reader takes `split` ("train" or "test") and these options:

    size        a side, or (height, width), to scale the images to
    channels    1 or 3
    mean, std   a number, or one per channel, to normalise with
    limit       keep at most this many samples, always the same ones

`csv` gives a float32 vector for each row. It takes no size or channels, and has a mean and std for each feature.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch.utils.data import Dataset

from splitrt._data import formats
from splitrt._data.arrays import ReaderOptions, image_dataset
from splitrt._data.download import find_or_download
from splitrt._data.formats.idx import GARMENTS
from splitrt._errors import InputError
from splitrt._schema import convert

__all__ = ["cifar10", "cifar100", "csv", "fashion_mnist", "fashion_mnist_sample", "image_folder", "mnist", "npz"]

_Path = str | os.PathLike[str] | None
_SAMPLE = Path(__file__).parent / "_demo" / "sample"
# As torchvision names them, so that its datasets and these can serve in one fleet.
_WORDS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
_DIGITS = [f"{digit} - {word}" for digit, word in enumerate(_WORDS)]


def mnist(path: _Path, *, split: str = "train", download: bool = False, **options: Any) -> Dataset[Any]:
    """MNIST, from a folder of IDX files (gzipped or not) or from torchvision's root folder."""
    return _idx("MNIST", _DIGITS, _locate(path), _split(split), download, _check(options, download))


def fashion_mnist(path: _Path, *, split: str = "train", download: bool = False, **options: Any) -> Dataset[Any]:
    """Fashion-MNIST, from a folder of IDX files (gzipped or not) or from torchvision's root folder."""
    return _idx("FashionMNIST", GARMENTS, _locate(path), _split(split), download, _check(options, download))


def fashion_mnist_sample(path: _Path = None, *, split: str = "train", **options: Any) -> Dataset[Any]:
    """The 5,400 training and 1,000 test images of Fashion-MNIST that come with splitrt. It takes no path."""
    if path is not None:
        raise InputError(f"The built-in sample does not read {path}. Give no path, or use splitrt.data:fashion_mnist.")
    return _idx("FashionMNIST", GARMENTS, _SAMPLE, _split(split), False, _check(options))


def cifar10(path: _Path, *, split: str = "train", download: bool = False, **options: Any) -> Dataset[Any]:
    """CIFAR-10, from the folder of its binary or Python version, or from the folder above that."""
    return _cifar(formats.cifar.CIFAR10, _locate(path), _split(split), download, _check(options, download))


def cifar100(path: _Path, *, split: str = "train", download: bool = False, **options: Any) -> Dataset[Any]:
    """CIFAR-100 (fine labels), from the folder of its binary or Python version, or from the folder above that."""
    return _cifar(formats.cifar.CIFAR100, _locate(path), _split(split), download, _check(options, download))


def image_folder(path: _Path, *, split: str = "train", **options: Any) -> Dataset[Any]:
    """Images in one folder per class, under `path` or its train/ and test/. By default they become 224 x 224 RGB."""
    return formats.folder.ImageFolder(_locate(path), _split(split), _check(options))


def npz(path: _Path, *, split: str = "train", **options: Any) -> Dataset[Any]:
    """Arrays x and y, or x_train, y_train, x_test and y_test, from a file or a folder's train.npz and test.npz."""
    return formats.npz.read(_locate(path), _split(split), _check(options))


def csv(
    path: _Path,
    *,
    split: str = "train",
    label: str = "label",
    features: Sequence[str] | None = None,
    ignore: Sequence[str] = (),
    regression: bool = False,
    holdout: float = 0.0,
    skip_missing: bool = False,
    decimal: str | None = None,
    growing: bool = False,
    **options: Any,
) -> Dataset[Any]:
    """The rows of a CSV file, or of a folder's train.csv and test.csv. The dataset's `columns` names the features.

    Nothing is scaled unless `mean` and `std` are given: by its own mean, each client would scale a reading otherwise.

    label         the column with the class, as a name or a whole number
    features      the columns to read, in this order; by default all others that have a heading
    ignore        columns to leave out of that default, such as a time or an id
    regression    the label is a number to predict, and each target is one float in a vector
    holdout       the share of one file's rows that is its test split; without it, either split is the whole file
    skip_missing  leave out the rows that lack a value, and do not refuse them
    decimal       "." or ",", if the file's numbers do not show which is its decimal mark
    growing       leave out a last line that has no line end yet; `data.reload` sets this
    """
    own = {"label": label, "features": features, "ignore": ignore, "regression": regression, "holdout": holdout}
    own |= {"skip_missing": skip_missing, "decimal": decimal, "growing": growing}
    return formats.csv.read(_locate(path), _split(split), _check(own | options, kind=formats.csv.CsvOptions))


def _locate(path: _Path) -> Path:
    if path is None:
        raise InputError(
            "No path to the data was given. Start each client with --data PATH, and set data.path in the job."
        )
    return Path(path).expanduser()


def _split(written: str) -> str:
    if (split := str(written).lower()) not in ("train", "test"):
        raise InputError(f'split must be "train" or "test", not {written!r}.')
    return split


def _check(options: dict[str, Any], download: bool = False, kind: type = ReaderOptions) -> Any:
    if not isinstance(download, bool):
        raise InputError(f"download must be true or false, not {download!r}.")
    return convert(options, kind, "the reader's options")


def _idx(name: str, classes: list[str], root: Path, split: str, download: bool, options: ReaderOptions) -> Dataset[Any]:
    wanted = f"the {split} images and labels as IDX files (named like train-images-idx3-ubyte.gz)"
    files = find_or_download(lambda: formats.idx.find(root, name, split), name, root, wanted, download)
    return image_dataset(*formats.idx.read(*files), list(classes), options)


def _cifar(
    layout: formats.cifar.CifarLayout, root: Path, split: str, download: bool, options: ReaderOptions
) -> Dataset[Any]:
    wanted = f"{' or '.join(layout.folders)}, unpacked and with its {split} files"
    name = f"CIFAR{layout.classes}"
    files = find_or_download(lambda: formats.cifar.find(root, layout, split), name, root, wanted, download)
    return image_dataset(*formats.cifar.read(files, layout), options)
