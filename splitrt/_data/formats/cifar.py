"""CIFAR-10 and CIFAR-100, in the binary version and in the Python version that torchvision downloads."""

import codecs
import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from splitrt._errors import InputError
from splitrt._files import read_text

_SHAPE = (3, 32, 32)
_IMAGE_BYTES = 3 * 32 * 32


@dataclass(frozen=True)
class CifarLayout:
    classes: int
    folders: tuple[str, ...]
    stems: dict[str, str]  # A glob for each split.
    label_bytes: int  # The last one is the label that is used.
    labels_key: str
    names_key: str
    names_pickle: str
    names_text: str


CIFAR10 = CifarLayout(
    classes=10,
    folders=("cifar-10-batches-bin", "cifar-10-batches-py"),
    stems={"train": "data_batch_[0-9]", "test": "test_batch"},
    label_bytes=1,
    labels_key="labels",
    names_key="label_names",
    names_pickle="batches.meta",
    names_text="batches.meta.txt",
)
CIFAR100 = CifarLayout(
    classes=100,
    folders=("cifar-100-binary", "cifar-100-python"),
    stems={"train": "train", "test": "test"},
    label_bytes=2,
    labels_key="fine_labels",
    names_key="fine_label_names",
    names_pickle="meta",
    names_text="fine_label_names.txt",
)


def find(root: Path, layout: CifarLayout, split: str) -> list[Path]:
    """The split's files. A client may hold only some of CIFAR-10's five."""
    for folder in (*(root / name for name in layout.folders), root):
        for suffix in (".bin", ""):
            if files := sorted(file for file in folder.glob(layout.stems[split] + suffix) if file.is_file()):
                return files
    return []


def read(files: list[Path], layout: CifarLayout) -> tuple[np.ndarray, np.ndarray, list[str] | None]:
    """Images as bytes (N, 3, 32, 32), labels, and the class names if a file beside them lists them."""
    images, labels = zip(*(_read_batch(file, layout) for file in files), strict=True)
    return np.concatenate(images), np.concatenate(labels), _read_names(files[0].parent, layout)


def _read_batch(file: Path, layout: CifarLayout) -> tuple[np.ndarray, np.ndarray]:
    try:
        if file.suffix == ".bin":
            records = np.fromfile(file, np.uint8).reshape(-1, layout.label_bytes + _IMAGE_BYTES)
            pixels, labels = records[:, layout.label_bytes :], records[:, layout.label_bytes - 1]
        else:
            batch = _unpickle(file)
            pixels, labels = batch["data"], np.asarray(batch[layout.labels_key])
        if pixels.dtype != np.uint8 or pixels.shape != (len(labels), _IMAGE_BYTES) or not len(labels):
            raise ValueError(f"{len(labels)} labels for {pixels.dtype} pixels of shape {pixels.shape}")
        if labels.min() < 0 or labels.max() >= layout.classes:
            raise ValueError(f"its labels run from {labels.min()} to {labels.max()}")
    except Exception as error:  # A damaged pickle can raise anything.
        raise _damaged(file, layout, error) from None
    return pixels.reshape(-1, *_SHAPE), labels.astype(np.int64)


def _read_names(folder: Path, layout: CifarLayout) -> list[str] | None:
    if (folder / layout.names_text).is_file():
        return [line.strip() for line in read_text(folder / layout.names_text).splitlines() if line.strip()]
    file = folder / layout.names_pickle
    try:
        return [_text(name) for name in _unpickle(file)[layout.names_key]] if file.is_file() else None
    except Exception as error:
        raise _damaged(file, layout, error) from None


def _damaged(file: Path, layout: CifarLayout, error: Exception) -> InputError:
    return InputError(
        f"{file} is not a whole CIFAR-{layout.classes} file ({type(error).__name__}: {error}). Copy it again."
    )


def _unpickle(file: Path) -> dict[str, Any]:
    with file.open("rb") as stream:
        return {_text(key): value for key, value in _ArrayUnpickler(stream, encoding="latin1").load().items()}


def _text(word: str | bytes) -> str:
    return word.decode() if isinstance(word, bytes) else word


def _integer_dtype(name: str, *_flags: Any) -> np.dtype:
    if np.dtype(name).kind not in "iu":
        raise pickle.UnpicklingError(f"it holds an array of {name}")
    return np.dtype(name, copy=True)


class _ArrayUnpickler(pickle.Unpickler):
    """Builds plain containers and integer arrays. A pickle that names anything else could run code, and is refused."""

    def find_class(self, module: str, name: str) -> Any:
        array = np.zeros(1, np.uint8)
        # Taken from NumPy's own pickles, because their private module has moved between versions.
        allowed = {
            ("numpy", "_reconstruct"): array.__reduce__()[0],
            ("numpy", "_frombuffer"): array.__reduce_ex__(5)[0],
            ("numpy", "scalar"): array[0].__reduce__()[0],
            ("numpy", "ndarray"): np.ndarray,
            ("numpy", "dtype"): _integer_dtype,
            ("_codecs", "encode"): lambda text, _encoding: codecs.encode(text, "latin1"),
        }
        try:
            return allowed[module.partition(".")[0], name]
        except KeyError:
            raise pickle.UnpicklingError(f"it would call {module}.{name}") from None
