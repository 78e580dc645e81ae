"""Running a job's code in the process of someone who has other work there."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import torch

from splitrt._data.seeds import seeded
from splitrt._job.modules import fresh_job_code


@contextlib.contextmanager
def caller_undisturbed(folder: Path | None) -> Iterator[None]:
    """Inside, the files in `folder` are read afresh. Afterwards the caller has its modules and generators back."""
    seed = torch.initial_seed()
    gpu_states = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []
    # `seeded` is here for putting the generators of torch, NumPy and Python back.
    with fresh_job_code(folder) if folder else contextlib.nullcontext(), seeded(0), torch.enable_grad():
        try:
            yield
        finally:
            torch.manual_seed(seed)  # A GPU that is not in use yet will start from the last seed that was set.
            if gpu_states:
                torch.cuda.set_rng_state_all(gpu_states)
