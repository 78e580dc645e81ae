"""Python objects that a job holds in the place of references to code, as the processes of a local run load them.

The caller pickles them into a private folder, which its children find in their environment. A reference to one is only
a name, so nothing executable crosses the network, and no process that was started otherwise can resolve it.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from splitrt._errors import InputError

#: Stands for the file in such a reference, and for the file of a job that has none.
FROM_PYTHON = "<python>"
FOLDER_VARIABLE = "SPLITRT_PYTHON_OBJECTS"
INDEX_FILE = "index.json"

_globals: dict[int, dict[str, Any]] = {}


class ObjectIndex(Struct):
    """What the caller has pickled."""

    #: By reference.
    files: dict[str, str]
    digests: dict[str, str]
    #: The name of the caller's `torch.get_default_dtype()`, under which its code was written.
    default_dtype: str


class Ready:
    """Takes the place of a function that would build this module or load this dataset."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self, **_: Any) -> Any:
        return self.value


class DatasetsByClient:
    """Takes the place of a function that would load each client's own dataset."""

    def __init__(self, datasets: Mapping[str, Any]) -> None:
        self.datasets = datasets

    def __call__(self, client: str, **_: Any) -> Any:
        return self.datasets[client]


def shared_globals(key: int, basics: dict[str, Any]) -> dict[str, Any]:
    """Functions from one notebook have one dict of globals here too, whichever file they were pickled into."""
    return _globals.setdefault(key, basics)


def is_object(reference: str) -> bool:
    return reference.startswith(f"{FROM_PYTHON}:")


def object_digest(reference: str) -> str | None:
    index = _index()
    return index.digests.get(reference) if index else None


def load_object(reference: str) -> Any:
    """A new copy each time, as a model is built more than once. Its tensors are mapped, and take memory when used."""
    import torch

    index = _index()
    if index is None or reference not in index.files:
        raise InputError("this object exists only in the Python process that gave it to splitrt.run. Name a file.")
    torch.set_default_dtype(getattr(torch, index.default_dtype))
    file = Path(os.environ[FOLDER_VARIABLE], index.files[reference])
    found = torch.load(str(file), map_location="cpu", mmap=True, weights_only=False)
    if isinstance(found, Ready) and isinstance(found.value, torch.nn.Module):
        for buffer in found.value.buffers():
            buffer.data = buffer.data.clone()  # A module may resize it, which a mapped one cannot be.
        if not any(module.training for module in found.value.modules()):
            found.value.train()  # It was evaluated last, and the user's own loop would begin with this too.
    return found


def _index() -> ObjectIndex | None:
    folder = os.environ.get(FOLDER_VARIABLE)
    return msgspec.json.decode(Path(folder, INDEX_FILE).read_bytes(), type=ObjectIndex) if folder else None
