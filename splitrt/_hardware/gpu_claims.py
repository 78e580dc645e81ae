"""Which splitrt processes of this machine use which GPU.

A process claims a GPU by binding a name in Linux's abstract socket namespace. Nothing listens there. Unlike a lock
file, the name needs no folder that all users share, and it goes when its process does, however that ends.
"""

import errno
import os
import socket
from collections.abc import Sequence
from pathlib import Path

import torch

_SOCKETS = Path("/proc/net/unix")
_MOST_CLAIMS_PER_GPU = 1024

#: This process's claim: the GPU's index, and the socket that holds the name.
_claim: tuple[int, socket.socket] | None = None


def claim_least_used(indices: Sequence[int]) -> int:
    """Processes that start together spread evenly, as only one of them can bind each name."""
    global _claim
    if _claim is not None and _claim[0] in indices:
        return _claim[0]
    release_claim()
    if not _SOCKETS.exists():
        return indices[0]
    for place in range(_MOST_CLAIMS_PER_GPU):
        for index in indices:
            try:
                _claim = index, _bind(f"\0{_prefix(index)}{place}")
            except OSError as error:
                if error.errno != errno.EADDRINUSE:
                    return index  # A sandbox forbids such sockets.
            else:
                return index
    return indices[0]


def release_claim() -> None:
    global _claim
    if _claim is not None:
        _claim[1].close()
        _claim = None


def count_claims(index: int) -> int | None:
    """How many processes use this GPU, this one included. None where that cannot be known."""
    if _claim is None:
        return None
    try:
        return _SOCKETS.read_bytes().count(f"@{_prefix(index)}".encode()) or None
    except OSError:
        return None


def _bind(name: str) -> socket.socket:
    holder = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
    try:
        holder.bind(name)
    except OSError:
        holder.close()
        raise
    return holder


def _prefix(index: int) -> str:
    """Processes may number the same GPUs differently. Older versions of torch do not tell a GPU's UUID."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    number = visible.split(",")[index].strip() if visible else index
    return f"splitrt-gpu/{getattr(torch.cuda.get_device_properties(index), 'uuid', number)}/"
