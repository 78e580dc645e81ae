import random
import re

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, Subset, TensorDataset

from splitrt._data.batches import Batches, test_batches
from splitrt._data.classes import agree, class_names
from splitrt._errors import InputError
from splitrt._job.settings import TrainSettings


def numbers(count):
    return TensorDataset(torch.arange(count).float()[:, None], torch.arange(count))


def labelled(labels, classes):
    dataset = TensorDataset(torch.zeros(len(labels), 1), torch.as_tensor(labels))
    dataset.classes = classes
    return dataset


def round_of(batches, number):
    return [batches.get(number, index).data[1].tolist() for index in range(len(batches.sizes()))]


class Doubled(TensorDataset):
    def __getitem__(self, index):
        inputs, target = super().__getitem__(index)
        return 2 * inputs, target


@pytest.mark.parametrize(
    "dataset",
    [
        numbers(9),
        Subset(Subset(numbers(20), range(3, 18)), [9, 1, -1, 4, 5, 0, 2, 7, 8]),
        Subset(Doubled(*numbers(12).tensors), torch.arange(9)),
        [(np.float32([number]), number) for number in range(9)],
        [({"ids": torch.tensor([number]), "pair": (torch.ones(2), 0.5)}, number) for number in range(9)],
    ],
    ids=["tensors", "subsets", "subclass", "list", "nested"],
)
def test_unshuffled_batches_equal_a_data_loaders(dataset):
    batches = Batches(dataset, TrainSettings(batch_size=4, shuffle=False, local_epochs=2), "pi")
    assert batches.sizes() == [4, 4, 1, 4, 4, 1]
    for index, expected in enumerate([*DataLoader(dataset, 4)] * 2):
        batch = batches.get(3, index)
        torch.testing.assert_close(batch.data, expected, rtol=0, atol=0)
        assert batch.size == len(expected[1])


def test_a_shuffle_covers_the_data_and_depends_only_on_seed_client_and_round():
    def order(seed=0, client="pi", number=1):
        batches = Batches(numbers(30), TrainSettings(batch_size=30, local_epochs=2, seed=seed), client)
        return round_of(batches, number)

    first, second = order()
    assert sorted(first) == sorted(second) == list(range(30))
    assert first != second
    assert order() == [first, second]
    assert first not in order(seed=1) + order(client="nano") + order(number=2)


def test_fixed_rounds_go_on_where_the_last_one_stopped():
    batches = Batches(numbers(7), TrainSettings(batch_size=3, batches_per_round=2, shuffle=False), "pi")
    assert round_of(batches, 2) == [[6, 0, 1], [2, 3, 4]]
    assert round_of(batches, 1) == [[0, 1, 2], [3, 4, 5]]
    assert round_of(Batches(numbers(2), TrainSettings(batches_per_round=2, shuffle=False), "pi"), 1) == [[0, 1], [0, 1]]


def test_augmentations_repeat_and_leave_the_global_generators_alone():
    class Noisy(TensorDataset):
        def __getitem__(self, index):
            return torch.tensor([torch.rand(()), np.random.rand(), random.random()]), 0

    batches = Batches(Noisy(torch.zeros(4)), TrainSettings(batch_size=2), "pi")
    before = torch.get_rng_state().tolist(), np.random.get_state()[2], random.getstate()
    first, other, again = batches.get(1, 0), batches.get(2, 0), batches.get(1, 0)
    assert torch.equal(first.data[0], again.data[0])
    assert (first.data[0] != other.data[0]).all()
    assert before == (torch.get_rng_state().tolist(), np.random.get_state()[2], random.getstate())


def test_changing_a_batch_leaves_the_dataset_alone():
    dataset = numbers(3)
    Batches(dataset, TrainSettings(shuffle=False), "pi").get(1, 0).data[0].zero_()
    assert dataset.tensors[0].flatten().tolist() == [0, 1, 2]


@pytest.mark.parametrize("dataset", [numbers(5), list(numbers(5))])
def test_a_batch_size_above_the_length_is_profiled_at_the_length(dataset):
    batches = Batches(dataset, TrainSettings(batch_size=10_000_000), "pi")
    survey = batches.survey()
    assert [len(batch.data[0]) for batch in (batches.example(), survey.largest)] == [5, 5] and survey.fill == 1


@pytest.mark.parametrize("train", [TrainSettings(), TrainSettings(batches_per_round=3)])
def test_a_client_without_samples_has_no_batches_and_is_named(train):
    batches = Batches(Subset(numbers(3), []), train, "pi")
    assert (batches.samples, batches.sizes()) == (0, [])
    with pytest.raises(InputError, match="pi has no samples"):
        batches.example()


GOOD = (torch.zeros(3), 0)


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        ([(torch.zeros(4), 0), GOOD, GOOD], "pi, sample 0: it is (float32[4], int), but sample 1 is (float32[3], int)"),
        ([GOOD, GOOD, (torch.zeros(3), None)], "pi, sample 2: it is (float32[3], NoneType)"),
        ([GOOD, (*GOOD, 1)], "pi, sample 1: it is (float32[3], int, int), but sample 0"),
        ([(object(), 0)], "ToTensor"),
        (Subset([GOOD], [0, 5]), "pi, sample 5: IndexError"),
    ],
)
def test_a_bad_sample_is_named_with_its_client(samples, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Batches(samples, TrainSettings(shuffle=False), "pi").get(1, 0)


def test_equal_class_lists_keep_their_order_and_others_are_merged():
    assert agree([["z", "a"], ["z", "a"]]) == ["z", "a"]
    assert agree([["dog", "eel"], ["cat", "eel"]]) == ["cat", "dog", "eel"]
    assert agree([["z"], ["z", "a"]]) == ["z", "a"]
    assert agree([]) == []


def test_a_client_that_lacks_classes_uses_the_runs_numbers():
    dataset, classes = Subset(labelled([0, 1, -100], ["dog", "eel"]), range(3)), ["cat", "dog", "eel"]
    assert Batches(dataset, TrainSettings(shuffle=False), "pi", classes).get(1, 0).data[1].tolist() == [1, 2, -100]
    assert [batch.data[1].tolist() for batch in test_batches(dataset, TrainSettings(batch_size=2), classes)] == [
        [1, 2],
        [-100],
    ]


def test_a_dataset_with_its_own_numbering_is_not_renumbered():
    dataset = labelled([7], ["dog"])
    dataset.class_to_idx = {"dog": 7}
    assert class_names(dataset) is None


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        (labelled([0], ["Dog"]), "pi has the class 'Dog'.*Did you mean dog"),
        (labelled([[1, 0]], ["dog"]), "pi has the label 1, but names only 1"),
        (labelled([[1.0]], ["dog"]), "pi .*not class numbers"),
    ],
)
def test_labels_that_cannot_be_renumbered_are_refused(dataset, message):
    with pytest.raises(InputError, match=message):
        Batches(dataset, TrainSettings(), "pi", ["cat", "dog"]).get(1, 0)


def test_a_list_of_numbers_is_one_tensor():
    dataset = [({"ids": [row, 7, 8], "boxes": [[0.5, 1]], "pair": (row, 1)}, [row, 0]) for row in range(2)]
    inputs, targets = Batches(dataset, TrainSettings(shuffle=False), "pi").get(1, 0).data
    assert (inputs["ids"].tolist(), targets.tolist()) == ([[0, 7, 8], [1, 7, 8]], [[0, 0], [1, 0]])
    assert (inputs["boxes"].shape, inputs["boxes"].dtype, len(inputs["pair"])) == ((2, 1, 2), torch.float32, 2)
    with pytest.raises(InputError, match=r"sample 2.*pad"):
        Batches([([1, 2], 0), ([1, 2], 0), ([1], 0)], TrainSettings(), "pi").get(1, 0)
