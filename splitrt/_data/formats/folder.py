"""Image files in one folder per class."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import torch
from msgspec.structs import replace
from torch.utils.data import Dataset

from splitrt._data.arrays import ReaderOptions
from splitrt._errors import InputError
from splitrt._job.names import plain_name

if TYPE_CHECKING:
    from PIL.Image import Image

DEFAULT_SIZE = (224, 224)
#: Pillow may lack a decoder for these. They are listed so that such a file is named, and not passed over.
_OTHER_SUFFIXES = {
    *(".avif", ".heic", ".heif", ".jxl", ".jxr", ".exr", ".hdr", ".dcm", ".dicom", ".svg"),
    *(".dng", ".cr2", ".cr3", ".nef", ".arw", ".orf", ".raf", ".rw2"),
}
#: Formats that Pillow knows, and that hold data, films or documents.
_NO_IMAGES = {"BUFR", "GRIB", "HDF5", "IPTC", "MPEG", "EPS", "PDF"}
_SPLIT_FOLDERS = {"train": ("train", "training"), "test": ("test", "testing", "val", "valid", "validation")}
_SYSTEM_FOLDERS = {"__MACOSX", "__pycache__", "@eaDir", "$RECYCLE.BIN", "System Volume Information", "lost+found"}


class ImageFolder(Dataset[tuple[torch.Tensor, int]]):
    def __init__(self, root: Path, split: str, options: ReaderOptions) -> None:
        folder = _split_folder(root, split)
        by_class: dict[str, list[Path]] = {}
        for entry in _entries(folder):
            if entry.is_dir():
                by_class.setdefault(plain_name(entry.name), []).extend(_images(entry))
            elif _is_image(entry):
                raise InputError(
                    f"{entry} is in no class folder, and such images have no classes. "
                    "Put each in a folder named after its class, or remove it."
                )
        self.classes = sorted(by_class)
        found = [(file, label) for label, name in enumerate(self.classes) for file in by_class[name]]
        kept = [found[row] for row in options.keep(len(found)) if _is_still_there(found[row][0])]
        self.files = [file for file, _ in kept]
        self.targets = [label for _, label in kept]
        self._options = replace(options, channels=options.channels or 3)

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> tuple[torch.Tensor, int]:
        height, width = self._options.height_width or DEFAULT_SIZE
        pixels = _read(self.files[index], height, width, "L" if self._options.channels == 1 else "RGB")
        images = torch.from_numpy(pixels).reshape(1, height, width, -1).permute(0, 3, 1, 2)
        return self._options.prepare(images)[0], self.targets[index]


def _is_still_there(file: Path) -> bool:
    """Raises for a bad file. Reading only the header is cheap, and finds most of those before training starts."""
    try:
        with _open(file) as image:
            if image.mode in ("I", "F"):
                _deep_grey(image, file)
    except InputError:
        if os.path.lexists(file):  # A link that leads nowhere is a mistake.
            raise
        return False
    return True


def _split_folder(root: Path, split: str) -> Path:
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Name the folder that holds one folder of images per class.")
    folders = {entry.name.lower(): entry for entry in _entries(root) if entry.is_dir()}
    named = folders.keys() & {name for names in _SPLIT_FOLDERS.values() for name in names}
    only_splits, several = len(named) == len(folders), len(named) > 1

    def is_split(folder: Path) -> bool:
        """A class can be called "train" too, and then it holds images of its own."""
        has_images = any(map(_is_image, _entries(folder)))
        if only_splits:
            return several or _holds_folders(folder) or not has_images
        return _holds_folders(folder) and (several or not has_images)

    splits = {name for name in named if is_split(folders[name])}
    found = [folders[name] for name in _SPLIT_FOLDERS[split] if name in splits]
    if found:
        # A competition's test images have no labels, but its validation images do.
        return next(filter(_holds_folders, found), found[0])
    if split == "train" and not splits:
        return root
    raise InputError(f"{root} has no {split} images. Put them in {root / split}, in one folder per class.")


def _holds_folders(folder: Path) -> bool:
    return any(entry.is_dir() for entry in _entries(folder))


def _entries(folder: Path) -> list[Path]:
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder} cannot be listed: {error.strerror}.") from None
    return [entry for entry in entries if not entry.name.startswith(".") and entry.name not in _SYSTEM_FOLDERS]


def _is_image(entry: Path) -> bool:
    if entry.suffix.lower() in _suffixes():
        return not entry.is_dir()
    if entry.is_file():  # Downloads and scans often lack an extension, or have one such as .1 or .jpg_large.
        with contextlib.suppress(InputError), _open(entry) as image:
            return image.format not in _NO_IMAGES
        with contextlib.suppress(OSError), entry.open("rb") as file:
            return file.read(132)[128:] == b"DICM"  # Pillow cannot read it, but it is to be named.
    return False


@functools.cache
def _suffixes() -> set[str]:
    known = _pillow().registered_extensions()
    return _OTHER_SUFFIXES | {suffix for suffix, kind in known.items() if kind not in _NO_IMAGES}


def _images(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    here = folder.resolve()
    for entry in _entries(folder) if here not in above else ():  # A link may lead back up.
        if _is_image(entry):
            yield entry
        elif entry.is_dir():
            yield from _images(entry, (*above, here))


def _pillow() -> ModuleType:
    try:
        import PIL.Image
    except ImportError:
        raise InputError("Reading image files needs Pillow. Install it with: pip install pillow") from None
    return PIL.Image


@contextlib.contextmanager
def _open(file: Path) -> Iterator["Image"]:
    pillow = _pillow()
    try:
        with pillow.open(file) as image:
            yield image
    except (OSError, ValueError, SyntaxError, EOFError, pillow.DecompressionBombError) as error:
        raise InputError(f"{file} cannot be read as an image ({error}). Replace it or remove it.") from None


def _deep_grey(image: "Image", file: Path) -> np.ndarray:
    """The values of an image with more than 8 bits, which convert() would clip: floats as they are, 16 bits up to 1."""
    values = np.asarray(image, np.float32)
    # Pillow gives some 16-bit files 32 bits, but only those of formats that have no more.
    if image.mode == "I" and image.format not in ("PNG", "PPM"):
        raise InputError(
            f"{file} has signed or 32-bit integers, and nothing says which of them is white. "
            "Save it with floats, or with 8 or 16 unsigned bits."
        )
    if not np.isfinite(values).all():
        raise InputError(f"{file} has pixels that are NaN or infinite. Replace them, or remove the file.")
    return values if image.mode == "F" else values / np.float32(65535)


def _read(file: Path, height: int, width: int, mode: str) -> np.ndarray:
    """The image as a viewer shows it, scaled to cover the size and cropped at its centre."""
    import PIL.Image
    import PIL.ImageOps

    with _open(file) as image:
        # A JPEG can be decoded at a fraction of its size. Twice the target keeps the quality of the scaling.
        image.draft(None, (2 * max(height, width),) * 2)
        PIL.ImageOps.exif_transpose(image, in_place=True)
        if image.mode.startswith(("I", "F")):
            image, mode = PIL.Image.fromarray(_deep_grey(image, file)), "F"
        elif image.mode in ("RGBA", "LA", "PA") or "transparency" in image.info:
            image = PIL.Image.alpha_composite(PIL.Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
        return np.array(PIL.ImageOps.fit(image.convert(mode), (width, height), PIL.Image.Resampling.BILINEAR))
