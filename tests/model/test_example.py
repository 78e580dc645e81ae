import pytest
import torch

from splitrt._errors import InputError
from splitrt._hardware.device import is_out_of_memory, pick_device
from splitrt._model.batch.describe import describe, mismatch
from splitrt._model.batch.fields import batch_fields
from splitrt._model.batch.synthesize import synthesize


def example(count=4, side=8, dtype=torch.float32, top=9):
    tokens = torch.arange(count * 7).view(7, count).T % (top - 2) + 3
    return describe([{"image": torch.zeros(count, side, dtype=dtype), "tokens": tokens}, torch.ones(count)], count)


def test_a_made_up_batch_has_the_structure_shapes_and_token_range_of_the_example():
    inputs, targets = synthesize(example(count=50))
    assert (inputs["image"].shape, inputs["tokens"].dtype, targets.shape) == ((50, 8), torch.int64, (50,))
    assert inputs["tokens"].unique().tolist() == [3, 4, 5, 6, 7, 8, 9]


@pytest.mark.parametrize("ignored", [-100, 255])
def test_made_up_labels_occur_in_the_example(ignored):
    labels = torch.tensor([[2, 3, 7, ignored]] * 50)
    assert synthesize(describe([torch.ones(50), labels], 50))[1].unique().tolist() == [2, 3]


def test_made_up_categories_suit_every_column():
    columns = torch.stack([torch.arange(50) % count for count in (3, 40, 5)], 1)
    assert synthesize(describe([columns, torch.ones(50)], 50))[0].unique().tolist() == [0, 1, 2]


PADDING = torch.tensor([[1, 1, 0], [0, 1, 1], [1, 1, 1]])


@pytest.mark.parametrize(
    ("key", "value", "private"),
    [
        ("attention_mask", PADDING, False),
        ("padMask", PADDING.bool(), False),
        ("src_lengths", torch.arange(3), False),
        (None, PADDING, False),
        ("wavelengths", torch.arange(3), True),
        ("length_of_stay", torch.arange(3), True),
        ("petal_length", torch.rand(3), True),
        ("masked_image", torch.rand(3, 3), True),
        ("diagnoses", PADDING, True),
        (None, torch.eye(3).long(), True),
        (None, PADDING[:, :2], True),
        (None, torch.tensor([0, 1, 1]), True),
    ],
)
def test_only_masks_and_lengths_may_leave_a_client(key, value, private):
    tokens = torch.tensor([[5, 9, 0], [4, 0, 0], [7, 2, 0]])
    inputs = (tokens, value) if key is None else {"tokens": tokens, key: value}
    assert [not each.may_cross for each in batch_fields(describe([inputs, torch.ones(3)], 3))] == [True, private, True]


def test_clients_may_differ_in_sizes_and_range_but_not_in_dimensions_or_type():
    def difference(other):
        return mismatch(other.batch, example().batch)

    deeper = describe([{"image": torch.zeros(4, 8, 1), "tokens": torch.ones(4, 7).long()}, torch.ones(4)], 4)
    assert difference(example(count=2, side=9, top=20)) is None
    assert difference(deeper) == "batch[0]['image'] has shape [4, 8, 1], not one like [4, 8]"
    assert difference(example(dtype=torch.uint8)) == "batch[0]['image'] is uint8, not float32"


def test_text_in_a_batch_stays_out_of_its_description():
    described = describe([torch.ones(2), ["cat", "dog"]], 2)
    assert "cat" not in repr(described) and "dog" not in repr(described)
    assert list(map(type, synthesize(described)[1])) == [str, str]


@pytest.mark.parametrize("name", ["gpu", "cuda:x", "cuda:99", ""])
def test_a_device_that_is_not_there_is_refused(name):
    with pytest.raises(InputError, match="--device"):
        pick_device(name)


def test_auto_takes_a_gpu_if_there_is_one():
    assert pick_device("auto").type == ("cuda" if torch.cuda.is_available() else "cpu")


def test_a_failed_allocation_is_told_from_other_errors():
    with pytest.raises(RuntimeError) as failure:
        torch.empty(2**60, dtype=torch.uint8)
    assert is_out_of_memory(failure.value)
    assert not is_out_of_memory(RuntimeError("shapes cannot be multiplied"))
