"""IDX, the format of MNIST and Fashion-MNIST."""

import gzip
import math
import zlib
from pathlib import Path

import numpy as np

from splitrt._errors import InputError

#: Fashion-MNIST's classes, as torchvision names them.
GARMENTS = ["T-shirt/top", "Trouser", "Pullover", "Dress", "Coat", "Sandal", "Shirt", "Sneaker", "Bag", "Ankle boot"]
_UNSIGNED_BYTES = b"\0\0\x08"
_PREFIXES = {"train": "train", "test": "t10k"}


def find(root: Path, name: str, split: str) -> tuple[Path, Path] | None:
    """The files of images and labels, in `root` or where torchvision puts the set `name` under it."""
    for folder in (root / name / "raw", root / "raw", root):
        images, labels = (_find(folder, _PREFIXES[split], *kind) for kind in (("images", 3), ("labels", 1)))
        if images and labels:
            return images, labels
    return None


def _find(folder: Path, prefix: str, kind: str, dimensions: int) -> Path | None:
    names = (f"{prefix}-{kind}{joint}idx{dimensions}-ubyte{suffix}" for joint in "-." for suffix in ("", ".gz"))
    return next((folder / name for name in names if (folder / name).is_file()), None)


def read(images_file: Path, labels_file: Path) -> tuple[np.ndarray, np.ndarray]:
    """Images as bytes (N, 1, H, W), and labels."""
    images, labels = _read_array(images_file, 3), _read_array(labels_file, 1)
    if len(images) != len(labels):
        raise InputError(
            f"{images_file} holds {len(images)} images, but {labels_file.name} holds {len(labels)} labels. "
            "Copy both again."
        )
    return images[:, None], labels.astype(np.int64)


def _read_array(file: Path, dimensions: int) -> np.ndarray:
    try:
        data = file.read_bytes()
        # Browsers unpack a download and keep its name, so the suffix proves nothing.
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{file} cannot be read ({error}). Copy it again.") from None
    header_bytes = 4 + 4 * dimensions
    if len(data) < header_bytes or data[:4] != _UNSIGNED_BYTES + bytes([dimensions]):
        raise InputError(f"{file} is not an IDX file of bytes in {dimensions} dimension(s). Copy it again.")
    shape = np.frombuffer(data, ">u4", dimensions, offset=4).tolist()
    if len(data) != (expected := header_bytes + math.prod(shape)):
        raise InputError(f"{file} holds {len(data)} bytes, but its header promises {expected}. Copy it again.")
    return np.frombuffer(data, np.uint8, offset=header_bytes).reshape(shape)
