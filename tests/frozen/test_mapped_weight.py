"""A mapped weight computes what an ordinary parameter does, and reads no more than it must."""

import pytest
import torch
from torch import nn
from torch.nn import functional

from splitrt._device.context import TrainingContext
from splitrt._errors import InputError
from splitrt._model.parts.mapped_weight import SLICE_BYTES, MappedWeight, RepeatedRows

ROWS, WIDTH = 20_001, 32


class CountedRows(RepeatedRows):
    def __init__(self, values):
        super().__init__(values, len(values))
        self.reads = []

    def read(self, start, out):
        self.reads.append(len(out))
        super().read(start, out)


def pair(dtype=torch.float32, device="cpu"):
    values = torch.randn(ROWS, WIDTH, generator=torch.Generator().manual_seed(0)).to(dtype)
    rows = CountedRows(values)
    ordinary = nn.Parameter(values.to(device, copy=True), requires_grad=False)
    return MappedWeight.of(rows).standing_for(ordinary, torch.device(device)), ordinary, rows.reads


def check_lookup(device="cpu"):
    mapped, ordinary, reads = pair(device=device)
    for indices in ([[7, ROWS - 1, 7], [0, 5, 7]], 3, []):
        indices = torch.tensor(indices, dtype=torch.int64, device=device)
        assert torch.equal(functional.embedding(indices, mapped, 7), functional.embedding(indices, ordinary, 7))
    assert reads == [1] * 5
    assert (mapped.device, mapped.shape, mapped.is_cuda) == (ordinary.device, ordinary.shape, ordinary.is_cuda)
    assert mapped.loaded is None


def check_linear(dtype=torch.float32, autocast=False, device="cpu"):
    mapped, ordinary, reads = pair(dtype, device)
    results = []
    for weight in (mapped, ordinary):
        generator = torch.Generator().manual_seed(1)
        inputs, bias, direction = (
            torch.randn(shape, generator=generator).to(device, dtype).requires_grad_()
            for shape in [(2, 3, WIDTH), (ROWS,), (2, 3, ROWS)]
        )
        with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
            outputs = functional.linear(inputs, weight, bias=bias)
        results.append([outputs, *torch.autograd.grad((outputs * direction).sum(), [inputs, bias])])
    precision = torch.finfo(torch.bfloat16 if autocast else dtype).eps
    for got, wanted in zip(*results, strict=True):
        scale = wanted.abs().max().item()
        torch.testing.assert_close(got, wanted, rtol=0, atol=scale * min(ROWS**0.5 * precision, 0.02))  # A sum of ROWS.
    assert sum(reads) == 2 * ROWS
    assert max(reads) * WIDTH * dtype.itemsize <= SLICE_BYTES
    assert mapped.loaded is None


def check_other_uses(device="cpu"):
    for use in (lambda w: w[5:9], lambda w: w.T.sum(1), lambda w: torch.cat([w, w]), lambda w: w.data.double()):
        mapped, ordinary, _ = pair(device=device)
        assert torch.equal(use(mapped), use(ordinary))
        assert not mapped.has_changed()


def test_a_lookup_reads_each_of_its_rows_once():
    check_lookup()


@pytest.mark.parametrize("index", [-1, ROWS])
def test_a_row_that_is_not_there_is_an_error(index):
    with pytest.raises(IndexError):
        functional.embedding(torch.tensor([0, index]), pair()[0])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_a_linear_layer_reads_slices_in_both_passes(dtype):
    check_linear(dtype)


def test_a_linear_layer_follows_autocast():
    check_linear(autocast=True)


def test_any_other_use_gets_the_whole_weight():
    check_other_uses()


@pytest.mark.parametrize(
    "change",
    [
        lambda state: state["table"].data[77, 3:4].add_(1),
        lambda state: setattr(state["table"], "data", state["table"] * 2),
        lambda state: functional.embedding(torch.tensor([9]), state["table"], max_norm=0.1),
        lambda state: state.update(table=state["table"] + 1),
    ],
)
def test_a_change_is_noticed_and_no_row_is_read_until_there_may_be_one(change):
    mapped, _, reads = pair()
    context = TrainingContext(None, None, None, None, torch.device("cpu"), None)
    context.hold([], [("table", mapped)])
    state = context.state([])
    assert context.trained_state(state) == {}
    assert not reads
    change(state)
    with pytest.raises(InputError, match="changes table itself"):
        context.trained_state(state)
