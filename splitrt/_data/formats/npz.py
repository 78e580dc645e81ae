"""Arrays saved with `numpy.savez`."""

import zipfile
import zlib
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from splitrt._data.arrays import ArrayDataset, ReaderOptions, image_dataset
from splitrt._errors import InputError
from splitrt._job.names import plain_name

_INPUTS = ("x", "images", "inputs", "data", "features", "arr_0")
_TARGETS = ("y", "labels", "targets", "target", "arr_1")


def read(path: Path, split: str, options: ReaderOptions) -> ArrayDataset:
    file = path / f"{split}.npz" if path.is_dir() else path
    inputs, targets, classes = _read_arrays(file, split, plain=path.is_dir() or split == "train")
    if not inputs.ndim or not targets.ndim or len(inputs) != len(targets):
        raise InputError(
            f"{file} has inputs of shape {inputs.shape} and targets of {targets.shape}. Save one target each."
        )
    if targets.dtype.kind != "f" and targets.shape[1:] == (1,):
        targets = targets[:, 0]
    if targets.dtype.kind in "US":
        names, numbers = np.unique(_words(targets, file), return_inverse=True)
        classes, targets = names.tolist(), numbers.reshape(targets.shape)
    targets = _for_torch(targets, file)

    are_bytes = inputs.dtype == np.uint8 and inputs.ndim in (3, 4)
    if are_bytes or replace(options, limit=None) != ReaderOptions():
        images = inputs if are_bytes else _for_torch(inputs, file)
        return image_dataset(_channels_first(images, file), targets, classes, options)
    rows = slice(None) if options.limit is None else options.keep(len(targets))
    return ArrayDataset(_for_torch(inputs[rows], file), targets[rows], classes, None)


def _read_arrays(file: Path, split: str, plain: bool) -> tuple[np.ndarray, np.ndarray, list[str] | None]:
    """`plain` lets names without the split in them count. Else a file of training data would pass for test data."""
    if not file.is_file():
        raise InputError(f"{file} does not exist. Name an .npz file, or a folder with {split}.npz in it.")
    if not zipfile.is_zipfile(file):
        raise InputError(f"{file} is not a whole .npz file. Save it with numpy.savez(file, x=..., y=...).")
    try:
        with np.load(file, allow_pickle=False) as archive:
            keys = {key.lower(): key for key in archive.files}
            for pattern in (f"{{}}_{split}", f"{split}_{{}}", "{}")[: 3 if plain else 2]:
                x, y = (
                    [keys[key] for key in map(pattern.format, names) if key in keys] for names in (_INPUTS, _TARGETS)
                )
                if x and y:
                    classes = _words(archive[keys["classes"]], file) if "classes" in keys else None
                    return archive[x[0]], archive[y[0]], classes
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{file} cannot be read ({error}). Save it again, with arrays of numbers.") from None
    wanted = f"x_{split} and y_{split}" + (", or x and y" if plain else "")
    raise InputError(
        f"{file} holds {', '.join(keys.values()) or 'nothing'}, but no {split} arrays. Name them {wanted}."
    )


def _words(array: np.ndarray, file: Path) -> list[str]:
    try:
        return [plain_name(word.decode() if isinstance(word, bytes) else str(word)) for word in array.ravel().tolist()]
    except UnicodeDecodeError as error:
        raise InputError(
            f"{file} has the label {error.object!r}, which is not UTF-8. Save the labels as text, as in "
            'numpy.char.decode(labels, "latin-1") with their own encoding.'
        ) from None


def _for_torch(array: np.ndarray, file: Path) -> np.ndarray:
    """Layers and losses take float32 and int64, while NumPy saves float64 and whatever integer was at hand."""
    if array.dtype.kind not in "fiub":
        raise InputError(f"{file} holds an array of {array.dtype}. Convert it to numbers.")
    return array.astype(np.float32 if array.dtype.kind == "f" else np.int64, copy=False)


def _channels_first(images: np.ndarray, file: Path) -> np.ndarray:
    if images.ndim not in (3, 4):
        raise InputError(f"{file} holds inputs of shape {images.shape}. Only images take size, channels, mean and std.")
    if images.ndim == 3:
        return images[:, None]
    return images.transpose(0, 3, 1, 2) if images.shape[3] in (1, 3, 4) and images.shape[1] not in (1, 3) else images
