"""Image files in one folder per class."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch.utils.data import Dataset

from splitrt._data.arrays import ReaderOptions
from splitrt._errors import InputError
from splitrt._job.names import plain_name

if TYPE_CHECKING:
    from PIL.Image import Image

DEFAULT_SIZE = (224, 224)
# Pillow may lack a decoder for the last three. They are listed so that such a file is named, not passed over.
_SUFFIXES = {
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".ppm", ".pgm", ".pbm"),
    *(".avif", ".heic", ".heif"),
}
_SPLIT_FOLDERS = {"train": ("train", "training"), "test": ("test", "testing", "val", "valid", "validation")}
_SYSTEM_FOLDERS = {"__MACOSX", "__pycache__", "@eaDir", "$RECYCLE.BIN", "System Volume Information", "lost+found"}


class ImageFolder(Dataset[tuple[torch.Tensor, int]]):
    def __init__(self, root: Path, split: str, options: ReaderOptions) -> None:
        folder = _split_folder(root, split)
        by_class: dict[str, list[Path]] = {}
        for entry in _entries(folder):
            if entry.is_dir():
                by_class.setdefault(plain_name(entry.name), []).extend(_images(entry))
        if not any(by_class.values()) and any(_images(folder)):
            raise InputError(f"The images in {folder} have no classes. Put each in a folder named after its class.")
        self.classes = sorted(by_class)
        found = [(file, label) for label, name in enumerate(self.classes) for file in by_class[name]]
        kept = [found[row] for row in options.keep(len(found))]
        self.files = [file for file, _ in kept]
        self.targets = [label for _, label in kept]
        self._options = options
        for file in self.files:
            with _open(file):  # Reading only the header is cheap, and finds most bad files before training starts.
                pass

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> tuple[torch.Tensor, int]:
        height, width = self._options.height_width or DEFAULT_SIZE
        pixels = _read(self.files[index], height, width, "L" if self._options.channels == 1 else "RGB")
        images = torch.from_numpy(pixels).reshape(1, height, width, -1).permute(0, 3, 1, 2)
        return self._options.prepare(images)[0], self.targets[index]


def _split_folder(root: Path, split: str) -> Path:
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Name the folder that holds one folder of images per class.")
    folders = {entry.name.lower(): entry for entry in _entries(root) if entry.is_dir()}
    named = folders.keys() & {name for names in _SPLIT_FOLDERS.values() for name in names}
    # A class can be called "train" too. Unless only splits are beside it, a split must hold no images of its own.
    only_splits = len(named) == len(folders)
    splits = {name for name in named if (only_splits and len(named) > 1) or _holds_classes(folders[name], only_splits)}
    found = [folders[name] for name in _SPLIT_FOLDERS[split] if name in splits]
    if found:
        # A competition's test images have no labels, but its validation images do.
        return next((folder for folder in found if _holds_classes(folder, alone=False)), found[0])
    if split == "train" and not splits:
        return root
    raise InputError(f"{root} has no {split} images. Put them in {root / split}, in one folder per class.")


def _holds_classes(folder: Path, alone: bool) -> bool:
    entries = _entries(folder)
    return (alone or any(entry.is_dir() for entry in entries)) and not any(map(_is_image, entries))


def _entries(folder: Path) -> list[Path]:
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder} cannot be listed: {error.strerror}.") from None
    return [entry for entry in entries if not entry.name.startswith(".") and entry.name not in _SYSTEM_FOLDERS]


def _is_image(entry: Path) -> bool:
    return entry.suffix.lower() in _SUFFIXES and not entry.is_dir()


def _images(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    here = folder.resolve()
    for entry in _entries(folder) if here not in above else ():  # A link may lead back up.
        if _is_image(entry):
            yield entry
        elif entry.is_dir():
            yield from _images(entry, (*above, here))


@contextlib.contextmanager
def _open(file: Path) -> Iterator["Image"]:
    try:
        import PIL.Image
    except ImportError:
        raise InputError("Reading image files needs Pillow. Install it with: pip install pillow") from None
    try:
        with PIL.Image.open(file) as image:
            yield image
    except (OSError, ValueError, SyntaxError, EOFError, PIL.Image.DecompressionBombError) as error:
        raise InputError(f"{file} cannot be read as an image ({error}). Replace it or remove it.") from None


def _read(file: Path, height: int, width: int, mode: str) -> np.ndarray:
    """The image as a viewer shows it, scaled to cover the size and cropped at its centre."""
    import PIL.Image
    import PIL.ImageOps

    with _open(file) as image:
        # A JPEG can be decoded at a fraction of its size. Twice the target keeps the quality of the scaling.
        image.draft(None, (2 * max(height, width),) * 2)
        image = PIL.ImageOps.exif_transpose(image)
        if image.mode.startswith("I"):  # 16-bit grey, which convert() would clip.
            image = PIL.Image.fromarray((np.asarray(image).clip(0, 65535) >> 8).astype(np.uint8))
        if image.mode in ("RGBA", "LA", "PA") or "transparency" in image.info:
            image = PIL.Image.alpha_composite(PIL.Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
        return np.array(PIL.ImageOps.fit(image.convert(mode), (width, height), PIL.Image.Resampling.BILINEAR))
