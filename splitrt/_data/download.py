"""Fetching a public dataset through torchvision, which knows its mirrors and checksums."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from filelock import FileLock

from splitrt._errors import InputError

T = TypeVar("T")


def find_or_download(find: Callable[[], T | None], name: str, root: Path, wanted: str, download: bool) -> T:
    """What `find` finds, after fetching `torchvision.datasets.<name>` into `root` if need be and if allowed."""
    with _lock(root) if download else contextlib.nullcontext():
        if download and not find():
            _download(name, root)
        found = find()
    if not found:
        problem = f"does not hold {wanted}" if root.exists() else "does not exist"
        raise InputError(
            f"{root} {problem}. Name the folder with the {name} files, or fetch them with data.args.download = true."
        )
    return found


@contextlib.contextmanager
def _lock(root: Path) -> Iterator[None]:
    """Clients on one machine share a folder: one downloads, and the others must not read its half-written files."""
    with contextlib.ExitStack() as stack:
        # A folder that cannot be written is still fine if the files are in it. If not, the download will say so.
        with contextlib.suppress(OSError, NotImplementedError):
            root.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(root / ".download.lock"))
        yield


def _download(name: str, root: Path) -> None:
    try:
        import torchvision.datasets
    except ImportError:
        raise InputError(f"Downloading {name} needs torchvision. Install it, or copy the files to {root}.") from None
    try:
        getattr(torchvision.datasets, name)(str(root), download=True)
    except (OSError, RuntimeError) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"{name} could not be downloaded ({reason}). Copy its files to {root}.") from None
