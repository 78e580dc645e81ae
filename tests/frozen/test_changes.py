"""A device notices any change to a weight that it was told is frozen."""

import pytest
import torch

from splitrt._device.context import TrainingContext
from splitrt._errors import InputError
from splitrt.codecs._wire import plain

CHANGES = {
    "one bit": lambda data: data.view(torch.uint8)[77, 3:4].bitwise_xor_(1),
    "the last value": lambda data: data[-1, -1:].add_(1),
    "two signs": lambda data: data[5, 1:4:2].neg_(),
    "a swap": lambda data: data[9, 1:3].copy_(data[9, 1:3].flip(0)),
    "a swap of distant rows": lambda data: data.copy_(data.roll(256, 0)),
}


def holding(dtype=torch.float32, device="cpu"):
    weight = torch.randn(512, 256, generator=torch.Generator().manual_seed(0)).to(dtype)
    weight[0, 0] = torch.nan
    context = TrainingContext(None, None, None, None, torch.device(device), None)
    context.hold([], [("table", weight.to(device))])
    return context


def check_noticed(change, dtype=torch.float32, device="cpu"):
    context = holding(dtype, device)
    state = context.state([plain(torch.ones(2), "head")])
    assert list(context.trained_state(state)) == ["head"]
    CHANGES[change](state["table"].data)
    context.hold(["table"], [])
    with pytest.raises(InputError, match="changes table itself"):
        context.trained_state(state)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64])
@pytest.mark.parametrize("change", CHANGES)
def test_no_change_is_missed(change, dtype):
    check_noticed(change, dtype)


def test_a_copy_that_has_come_by_a_weight_of_its_own_is_checked_by_itself():
    context = holding()
    with pytest.raises(InputError, match="changes table itself"):
        context.trained_state({"table": context.frozen["table"] * 2}, shared_are_checked=True)
