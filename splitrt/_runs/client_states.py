"""The files that hold the clients' states: `clients/DIGEST.safetensors`, each with all of one client's.

A file is named by the SHA-256 of its content, and is never changed. A model's header names the files that go with it,
so replacing the model commits them too, and a file that no model names is of no account.
"""

import hashlib
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from torch import Tensor

from splitrt._errors import InputError
from splitrt._files import pieces_of, write_atomic
from splitrt._model.building.stamp import Stamp, read_stamp, stamped
from splitrt._model.building.weight_files import read_tensors
from splitrt._runs.folder import RunFolder
from splitrt._words import did_you_mean, some

#: Before the name of a tensor of `model.local`, in a client's state.
LOCAL = "local/"
_OWN_FILE = re.compile(r"[0-9a-f]{64}\.safetensors|\.[0-9a-f]{16}\.tmp")


def client_key(name: str) -> str:
    """What a model's header calls a client. Models are passed on, and need not list their clients' names."""
    return hashlib.sha256(name.encode()).hexdigest()[:16]


class StateFiles:
    def __init__(self, parent: Path) -> None:
        self.folder = parent / "clients"

    def file(self, digest: str) -> Path:
        return self.folder / f"{digest}.safetensors"

    def write(self, number: int, state: Mapping[str, Tensor]) -> str:
        """A state after that round. Returns its digest."""
        pieces = list(stamped(state, Stamp(round=number)))
        digest = _digest(pieces)
        self.folder.mkdir(exist_ok=True)
        write_atomic(self.file(digest), pieces)
        return digest

    def read(self, digest: str) -> dict[str, Tensor]:
        self.verify([digest])
        return read_tensors(self.file(digest))

    def verify(
        self, digests: Iterable[str], fix: str = "Restore it from a copy, or start a new run with model.weights."
    ) -> None:
        for digest in digests:
            file = self.file(digest)
            try:
                found = _digest(pieces_of(file))
            except OSError as error:
                raise InputError(f"{file}, a client's state, cannot be read: {error.strerror}. {fix}") from None
            if found != digest:
                raise InputError(f"{file}, a client's state, is damaged. {fix}")

    def keep_only(self, digests: Collection[str]) -> None:
        """What a kill left half written goes too."""
        names = {file.name for file in self.folder.iterdir()} if self.folder.is_dir() else set()
        for name in names.difference(f"{digest}.safetensors" for digest in digests):
            if _OWN_FILE.fullmatch(name):
                (self.folder / name).unlink(missing_ok=True)


def local_weights(run: RunFolder, client: str, *, best: bool) -> dict[str, Tensor]:
    """By the keys of the model's state_dict. A client that has yet to train has the global model's values."""
    model_file = run.best_file if best else run.model_file
    if (stamp := read_stamp(model_file)) is None:
        raise InputError(f"{model_file} is missing or damaged. A run saves it with its first round.")
    if not stamp.local:
        raise InputError(f"The clients of {run.path} have no weights of their own. Name some in model.local.")
    info = run.info()
    known = sorted({each["name"] for each in info.job["clients"]}.union(info.data))
    digest = stamp.clients.get(client_key(client)) if isinstance(client, str) else None
    if digest is None and client not in known:
        raise InputError(f"{run.path} has no client {client!r}, only {some(known)}.{did_you_mean(str(client), known)}")
    own, mean = StateFiles(run.path).read(digest) if digest else {}, read_tensors(model_file)
    return {key: own.get(LOCAL + name, mean[key]).clone() for key, name in stamp.local.items()}


def _digest(pieces: Iterable[bytes | memoryview]) -> str:
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece)
    return digest.hexdigest()
