import ctypes
from contextlib import nullcontext

import pytest
import torch

from splitrt._model.parts.suspended_step import SuspendedStep, suspend


def deeper(levels, call):
    """Through native frames, which overwrite those under which the step began."""
    return next(map(deeper, [levels - 1], [call])) if levels else call()


def test_a_resumed_step_has_a_backtrace_of_its_own_and_an_error_in_it_is_no_crash():
    def step():
        suspend(None)
        assert ctypes.CDLL(None).backtrace((ctypes.c_void_p * 66)(), 66) == 66
        return torch.ones(2) @ torch.ones(3)

    for levels in range(8):
        suspended = SuspendedStep(step, nullcontext)
        deeper(levels, suspended.start)
        with pytest.raises(RuntimeError, match="size"):
            deeper(7 - levels, lambda suspended=suspended: suspended.finish(None))
