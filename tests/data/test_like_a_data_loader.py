"""Whatever the samples are, a batch is the one that a DataLoader gives."""

import collections
import itertools

import pytest
import torch
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, Dataset, Subset, TensorDataset

from splitrt._data.batches import Batches, test_batches
from splitrt._data.classes import class_names
from splitrt._data.partition import dirichlet_share
from splitrt._data.source import open_client_data, open_collate, open_validation_data
from splitrt._errors import InputError
from splitrt._job.settings import DataSettings, TrainSettings

Point = collections.namedtuple("Point", "x y")
ROWS = torch.arange(18.0).view(9, 2)
RAGGED = [(torch.ones(3 + row % 5), row % 3) for row in range(40)]


def settings(**changes):
    return TrainSettings(**{"batch_size": 4, "shuffle": False, "step": "net.py:step"} | changes)


def plain(value):
    """A value that == compares in full, with the types of its containers."""
    if isinstance(value, torch.Tensor):
        return value.dtype, value.tolist()
    if isinstance(value, dict):
        return type(value), {key: plain(item) for key, item in value.items()}
    return (type(value), [plain(item) for item in value]) if isinstance(value, list | tuple) else value


def rounds(batches, *numbers):
    return [plain(batches.get(number, index).data) for number in numbers for index in range(len(batches.sizes()))]


def pad(rows):
    return pad_sequence([x for x, _ in rows], batch_first=True), torch.tensor([y for _, y in rows])


class ManyAtOnce(Dataset):
    def __len__(self):
        return 9

    def __getitem__(self, index):
        raise AssertionError("a DataLoader would call __getitems__")

    def __getitems__(self, indices):
        return [(ROWS[index], len(indices)) for index in indices]


@pytest.mark.parametrize("drop_last", [False, True])
@pytest.mark.parametrize(
    ("dataset", "collate"),
    [
        ([{"x": x, "label": 1, "file": "a.png"} for x in ROWS], None),
        ([(x, (x, 2), "name") for x in ROWS], None),
        ([(x, [1, 2]) for x in ROWS], None),
        ([Point(x, 0.5) for x in ROWS], None),
        (ROWS, None),
        (TensorDataset(ROWS), None),
        (TensorDataset(ROWS, ROWS.long(), ROWS), None),
        (TensorDataset(ROWS, ROWS), lambda rows: {"first": rows[0]}),
        (Subset(ManyAtOnce(), range(2, 9)), None),
        (RAGGED, pad),
    ],
)
def test_training_and_evaluation_batches(dataset, collate, drop_last):
    train = settings(drop_last=drop_last)
    batches = Batches(dataset, train, "pi", collate=collate)
    assert rounds(batches, 2) == [plain(b) for b in DataLoader(dataset, 4, collate_fn=collate, drop_last=drop_last)]
    assert (batches.samples, batches.stacked_numbers) == (len(dataset), 0)
    held_out = [plain(batch.data) for batch in test_batches(dataset, train, None, collate)]
    assert held_out == [plain(batch) for batch in DataLoader(dataset, 4, collate_fn=collate)]


def test_fixed_rounds_drop_the_end_of_each_pass():
    batches = Batches(ROWS, settings(drop_last=True, batches_per_round=3), "pi")
    passes = itertools.cycle(DataLoader(ROWS, 4, drop_last=True))
    assert rounds(batches, 1, 2) == [plain(batch) for batch in itertools.islice(passes, 6)]


@pytest.mark.parametrize("per_round", [None, 2])
def test_a_client_whose_only_batch_is_dropped_says_so(per_round):
    batches = Batches(ROWS[:3], settings(drop_last=True, batches_per_round=per_round), "pi")
    assert (batches.samples, batches.sizes()) == (3, [])
    assert "pi has 3 samples, fewer than a batch of 4" in batches.warnings[0]
    with pytest.raises(InputError, match="drop_last"):
        batches.survey()


def test_ragged_samples_need_a_collate_unless_they_come_alone():
    with pytest.raises(InputError, match=r"data\.collate"):
        Batches(RAGGED, settings(), "pi").survey()
    alone = Batches(RAGGED, settings(batch_size=1), "pi")
    assert alone.get(1, 1).data[0].shape == (1, 4)
    survey = alone.survey()
    assert [batch.data[0].shape for batch in (survey.largest, *survey.small)] == [(1, 7), (3, 3), (2, 7)]


def test_a_survey_finds_the_longest_batch_and_how_full_the_others_are():
    rows = [(torch.ones(50 if row == 21 else 10), 0) for row in range(40)]
    survey = Batches(rows, settings(), "pi", collate=lambda rows: pad(rows)[0]).survey()
    assert [batch.data.shape for batch in (survey.largest, *survey.small)] == [(4, 50), (3, 10), (2, 50)]
    assert survey.fill == pytest.approx((9 * 10 + 50) / 10 / 50)


def test_a_survey_sees_into_objects_and_through_texts():
    class Tokens:
        def __init__(self, texts):
            self.ids = torch.zeros(len(texts), max(map(len, texts)))

    survey = Batches(["a" * (1 + row % 9) for row in range(30)], settings(shuffle=True), "pi", collate=Tokens).survey()
    assert survey.largest.data.ids.shape == (4, 9)
    assert 0.5 < survey.fill < 1


def test_a_survey_bears_a_collate_that_takes_only_even_batches():
    survey = Batches(ROWS[:8], settings(), "pi", collate=lambda rows: torch.stack(rows).view(-1, 4)).survey()
    assert [batch.size for batch in survey.small] == [4, 2]


def test_a_survey_of_equal_samples_reads_few():
    class Counting(Dataset):
        reads = 0

        def __len__(self):
            return 100_000

        def __getitem__(self, index):
            self.reads += 1
            return ROWS[0], 0

    dataset = Counting()
    survey = Batches(dataset, settings(), "pi").survey()
    assert dataset.reads < 300
    assert ([batch.size for batch in (survey.largest, *survey.small)], survey.fill) == ([4, 3, 2], 1)


class Named(list):
    classes = ("dog", "eel")


def test_labels_are_renumbered_in_dicts_and_before_a_collate():
    classes, rows = ["cat", "dog", "eel"], Named({"x": 0.5, "label": label} for label in (0, 1))
    assert Batches(rows, settings(), "pi", classes).get(1, 0).data["label"].tolist() == [1, 2]
    assert Batches(rows, settings(), "pi", classes, lambda rows: [r["label"] for r in rows]).get(1, 0).data == [1, 2]
    with pytest.raises(InputError, match="unclear which part"):
        Batches(Named([(0, 0, 0)]), settings(), "pi", classes).get(1, 0)


def test_dirichlet_finds_the_label_of_a_dict_and_does_not_guess_that_of_a_triple():
    pairs = [(0.0, row % 4) for row in range(40)]
    assert dirichlet_share([{"x": x, "y": y} for x, y in pairs], 0.3, 0, 2, 1) == dirichlet_share(pairs, 0.3, 0, 2, 1)
    with pytest.raises(InputError, match="which part of a sample is its class"):
        dirichlet_share([(0, 1, 2)], 0.3, 0, 2, 1)


def test_a_collate_may_be_a_function_an_object_or_a_class(code):
    user = code(
        "from torch.utils.data import default_collate\nfrom os import getcwd\n"
        "class Sum:\n    def __call__(self, rows): return sum(rows)\n"
        "class Needy(Sum):\n    def __init__(self, tokenizer): pass\n"
        "class Whole:\n    def __init__(self, rows): self.rows = rows\n"
        "made = Sum()\n"
    )

    def opened(name):
        return open_collate(DataSettings(load="data.py:load", collate=f"data.py:{name}"), user)

    assert opened("Sum")([1, 2]) == opened("made")([1, 2]) == 3
    assert opened("Whole")([1, 2]).rows == opened("default_collate")([1, 2]).tolist() == [1, 2]
    with pytest.raises(InputError, match=r"collate = Needy\(\.\.\.\)"):
        opened("Needy")
    with pytest.raises(InputError, match="not defined in this device"):
        opened("getcwd")


def test_a_device_takes_a_transformers_collator_that_its_own_file_makes(code):
    pytest.importorskip("transformers")
    user = code("from transformers import DefaultDataCollator\ncollate = DefaultDataCollator()")
    collate = open_collate(DataSettings(load="data.py:load", collate="data.py:collate"), user)
    assert collate([{"label": 1}])["labels"].tolist() == [1]
    with pytest.raises(InputError, match="not defined in this device"):
        user.resolve("data.py:collate", "data.load")


def test_validation_data_is_partitioned_and_agrees_with_load_on_a_random_split(code):
    user = code(
        "def load(client, path): return torch.randperm(30).tolist()[:20]\n"
        "def held(client, path): return torch.randperm(30).tolist()[20:]\n"
    )
    data = DataSettings(load="data.py:load", validate="data.py:held", partition="iid")
    shares = [
        list(opener(data, user, f"pi-{index}", None, index, 2, 5))
        for opener in (open_client_data, open_validation_data)
        for index in range(2)
    ]
    assert [len(share) for share in shares] == [10, 10, 5, 5]
    assert sorted(itertools.chain(*shares)) == list(range(30))


def test_hugging_face_datasets(code):
    datasets = pytest.importorskip("datasets")
    columns = {"ids": [[row, 1] for row in range(9)], "label": [row % 2 for row in range(9)]}
    table = datasets.Dataset.from_dict(columns).cast_column("label", datasets.ClassLabel(names=["no", "yes"]))
    for dataset in (table, table.with_format("torch"), table.to_iterable_dataset(3)):
        assert rounds(Batches(dataset, settings(), "pi"), 2) == [plain(batch) for batch in DataLoader(dataset, 4)]
        assert class_names(dataset) == ["no", "yes"]
    assert dirichlet_share(table, 1, 0, 2, 0) == dirichlet_share(list(table), 1, 0, 2, 0)
    shuffled = Batches(table.to_iterable_dataset().shuffle(seed=1), settings(shuffle=True), "pi")
    assert rounds(shuffled, 1) != rounds(shuffled, 2) == rounds(shuffled, 2)
    user = code("import datasets\ndef load(client, path): return datasets.DatasetDict(train=None, test=None)")
    with pytest.raises(InputError, match=r"splits train, test.*dataset\['train'\]"):
        open_client_data(DataSettings(load="data.py:load"), user, "pi", None, 0, 1, 0)
