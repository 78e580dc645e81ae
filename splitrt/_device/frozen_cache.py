"""Frozen weights on a device's disk, each in a file that is named by the SHA-256 of its bytes.

A rounded weight's name is that of the exact one, a dot, and its own digest. Any number of devices and runs share the
folder without a lock: a file appears whole or not at all, is checked whenever it is taken into use, and stays readable
for whoever has it open when another removes it.
"""

import hashlib
import mmap
import os
import secrets
import shutil
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from io import FileIO
from pathlib import Path

import torch
from torch import Tensor

from splitrt._errors import InputError, RunError
from splitrt._hardware.cache import cache_folder
from splitrt._hardware.tensor_bytes import as_bytes
from splitrt._transport.messages import Stored
from splitrt._units import parse_bytes
from splitrt.codecs._frozen import PIECE_BYTES

SIZE_VARIABLE, _DEFAULT_SIZE = "SPLITRT_FROZEN_CACHE_SIZE", "20GiB"
#: Of the room that the disk would have without the folder.
_MOST_OF_DISK = 0.9


class DamagedFileError(OSError):
    pass


class StoredFile:
    """One weight's file, open for as long as this object lives."""

    def __init__(self, file: FileIO, path: Path) -> None:
        self._file, self._path = file, path
        self._first_seen = self._signature()

    def __del__(self) -> None:
        self._file.close()

    def is_intact(self) -> bool:
        """Whether nothing has written to it since it was opened."""
        return self._signature() == self._first_seen

    def checked_pieces(self, size_bytes: int) -> Iterator[Tensor]:
        """Its bytes, each piece good until the next. Raises OSError after the last if they are not the right ones."""
        digest, buffer = hashlib.sha256(), torch.empty(min(PIECE_BYTES, size_bytes), dtype=torch.uint8)
        for start in range(0, size_bytes, PIECE_BYTES):
            piece = buffer[: size_bytes - start]
            self._read(start, piece)
            digest.update(piece.numpy().data)
            yield piece
        if self._first_seen[0] != size_bytes or digest.hexdigest() != self._path.name.rpartition(".")[2]:
            raise DamagedFileError

    def mapping(self) -> Tensor:
        """Its bytes. A change to them stays in this process."""
        return torch.frombuffer(mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_COPY), dtype=torch.uint8)

    def read(self, start_bytes: int, out: Tensor) -> None:
        self._read(start_bytes, out)
        if not self.is_intact():
            raise RunError(f"{self._path} was overwritten during the round. Start the device again.")

    def _read(self, start_bytes: int, out: Tensor) -> None:
        view = as_bytes(out).data
        while view and (count := os.preadv(self._file.fileno(), [view], start_bytes)):
            view, start_bytes = view[count:], start_bytes + count

    def _signature(self) -> tuple[int, int]:
        status = os.fstat(self._file.fileno())
        return status.st_size, status.st_mtime_ns


class FrozenCache:
    """The folder, as one run sees it. `digests` are those of all the run's frozen weights."""

    def __init__(self, digests: Collection[str]) -> None:
        self.folder, self._digests = cache_folder("frozen"), frozenset(digests)
        try:
            self._stated_bytes = parse_bytes(os.environ.get(SIZE_VARIABLE) or _DEFAULT_SIZE)
        except InputError as error:
            raise InputError(f"{SIZE_VARIABLE}: {error}") from None
        self.make_room()  # The size may have been lowered.

    def stored(self) -> Stored:
        names = [path.name.partition(".") for path in self._files() if self._is_of_run(path)]
        return Stored([exact for exact, dot, _ in names if not dot], [exact for exact, dot, _ in names if dot])

    def open(self, name: str) -> StoredFile:
        """Raises OSError. The time of access says which files were used last."""
        file = FileIO(self.folder / name)
        with suppress(OSError):
            os.utime(file.fileno(), ns=(time.time_ns(), os.fstat(file.fileno()).st_mtime_ns))
        return StoredFile(file, self.folder / name)

    def remove(self, name: str) -> None:
        with suppress(OSError):
            (self.folder / name).unlink()

    def store(self, name: str, pieces: Iterable[Tensor]) -> StoredFile:
        """Raises OSError. It does not wait for the disk, as a file that a power cut has spoilt fails its check."""
        temporary = self.folder / f".{secrets.token_hex(8)}.tmp"
        file = FileIO(temporary, "x+", opener=lambda path, flags: os.open(path, flags, 0o600))
        try:
            with open(file.fileno(), "wb", closefd=False) as writer:
                writer.writelines(piece.cpu().numpy().data for piece in pieces)
            with suppress(FileNotFoundError):  # Another device has made room meanwhile.
                temporary.replace(self.folder / name)
        except BaseException:
            file.close()
            self.remove(temporary.name)
            raise
        return StoredFile(file, self.folder / name)

    def make_room(self, needed_bytes: int = 0, wanted_bytes: int = 0) -> int:
        """Removes the files that were used longest ago, and returns the room that there is then.

        This run's own go last, and only for `needed_bytes`. Otherwise a model that is larger than the folder would
        push out, in every run, just what it needs next.
        """
        files = self._files()
        used_bytes = sum(status.st_size for status in files.values())
        try:
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            disk_bytes = round(_MOST_OF_DISK * (used_bytes + shutil.disk_usage(self.folder).free))
        except OSError:
            return 0
        room_bytes = min(self._stated_bytes, disk_bytes) - used_bytes
        if needed_bytes > room_bytes + used_bytes:
            return room_bytes  # No removal would help.
        for path in sorted(files, key=lambda path: (self._is_of_run(path), files[path].st_atime_ns)):
            if room_bytes < needed_bytes + (0 if self._is_of_run(path) else wanted_bytes):
                self.remove(path.name)
                room_bytes += files[path].st_size
        return room_bytes

    def _is_of_run(self, path: Path) -> bool:
        return path.name.partition(".")[0] in self._digests

    def _files(self) -> dict[Path, os.stat_result]:
        """With those that are being written, or whose writer was killed."""
        files = {}
        with suppress(OSError):
            for path in self.folder.iterdir():
                with suppress(FileNotFoundError):
                    files[path] = path.stat()
        return files
