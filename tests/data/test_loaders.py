"""A DataLoader of the user's own gives its own batches, and a dataset is read to its length as it is then."""

import itertools
import random

import pytest
import torch
from torch.utils import data
from torch.utils.data import DataLoader

from splitrt._client.data import ClientData
from splitrt._clock import Clock
from splitrt._errors import InputError
from splitrt._job.code import Code
from splitrt._job.settings import DataSettings, ModelSettings, PrivacySettings, TrainSettings
from splitrt._transport.messages import Setup

ROWS = data.TensorDataset(torch.arange(10), torch.arange(10) % 2)


@pytest.fixture
def client(monkeypatch):
    """A client whose `load` and `validate` give what `make` does."""
    monkeypatch.setattr("splitrt._client.data.label_secret", lambda: bytes(32))

    def client(make, index=0, partition=None, epsilon=None, **train):
        monkeypatch.setattr(Code, "resolve", lambda *_: lambda client, path: make())
        settings = DataSettings(load="load", validate="load", partition=partition)
        train, privacy = TrainSettings(**{"batch_size": 4} | train), PrivacySettings(label_epsilon=epsilon)
        return ClientData(
            "pi", Setup(ModelSettings(build=""), settings, train, index, 2, privacy=privacy), Code(None), None
        )

    return client


def round_of(client, number):
    batches = client.training_batches(None)
    return [batches.get(number, index).data[0].tolist() for index in range(len(batches.sizes()))]


def seeded():
    return torch.Generator().manual_seed(3)


class Buckets:
    """Batches of differing sizes, in an order that follows from its own generator."""

    def __init__(self, count=lambda draw: 3):
        self.random, self.count = random.Random(1), count

    def __iter__(self):
        return iter(self.random.sample([[0, 1, 2], [3], [4, 5, 6, 7]], self.count(self.random)))


class Curriculum:
    """It counts its own passes, and turns round in the fourth."""

    passes = 0

    def __iter__(self):
        self.passes += 1
        return iter(range(10) if self.passes < 4 else range(9, -1, -1))


class Endless:
    def __iter__(self):
        return itertools.repeat(0)


class Flow(data.IterableDataset):
    def __init__(self, rows=ROWS):
        self.rows = rows

    def __iter__(self):
        return iter(self.rows)

    def __len__(self):
        return len(self.rows)


def negated(rows):
    return [-tensor for tensor in data.default_collate(rows)]


@pytest.mark.parametrize(
    "make",
    [
        lambda: DataLoader(ROWS, 4),
        lambda: DataLoader(ROWS, 4, shuffle=True, generator=seeded(), drop_last=True, collate_fn=negated),
        lambda: DataLoader(ROWS, 4, sampler=data.WeightedRandomSampler(torch.arange(10), 13, generator=seeded())),
        lambda: DataLoader(ROWS, 4, sampler=data.SubsetRandomSampler(torch.tensor([1, 3, 5, 7, 9]), seeded())),
        lambda: DataLoader(ROWS, 4, sampler=Curriculum()),
        lambda: DataLoader(ROWS, batch_sampler=Buckets()),
        lambda: DataLoader(Flow(), 4, drop_last=True, collate_fn=negated),
    ],
)
def test_each_round_has_the_batches_of_the_owners_pass_also_when_redone_or_resumed(client, make):
    own, ours = make(), client(make)
    expected = [[batch[0].tolist() for batch in own] for _ in range(5)]
    summary, _ = ours.describe(Clock())
    assert sum(count for count, _ in summary.batches) == len(expected[0]) and summary.example.samples == 4
    assert [round_of(ours, number) for number in (1, 2, 5, 1, 3)] == [expected[index] for index in (0, 1, 4, 0, 2)]
    assert round_of(client(make), 4) == expected[3]
    held_out = [batch.data[0].tolist() for batch in ours.held_out_batches(None)]
    assert held_out[: len(expected[0])] == expected[0] and len(held_out) == summary.held_out_batches


def test_a_weighted_sampler_balances_the_classes_and_follows_the_runs_seed(client):
    def make():
        return DataLoader(ROWS, 4, sampler=data.WeightedRandomSampler([9] + [1] * 9, 400))

    first, second = round_of(client(make), 1), round_of(client(make), 2)
    assert (torch.tensor(first) == 0).float().mean() == pytest.approx(0.5, abs=0.1)
    assert first != second == round_of(client(make), 2) != round_of(client(make, seed=1), 2)
    assert client(make).training_batches(None).samples == 400


def test_passes_of_differing_lengths_follow_each_other_in_fixed_rounds(client):
    def make():
        return DataLoader(ROWS, batch_sampler=Buckets(lambda draw: draw.randint(1, 3)))

    own = make()
    expected = [batch[0].tolist() for _ in range(8) for batch in own]
    assert round_of(client(make, batches_per_round=4), 2) == expected[4:8]
    with pytest.raises(InputError, match=r"Set train\.batches_per_round"):
        client(make).describe(Clock())


def test_a_plain_loader_can_be_divided_and_its_labels_randomised(client):
    def make():
        return DataLoader(ROWS, 4, shuffle=True)

    shares = [round_of(client(make, index, "iid", epsilon=1), 1) for index in range(2)]
    assert sorted(row for share in shares for batch in share for row in batch) == list(range(10))


@pytest.mark.parametrize(
    ("options", "settings", "words"),
    [
        ({"batch_size": 8}, {}, r"Set train\.batch_size = 8"),
        ({"batch_sampler": [range(5)]}, {}, r"a batch of 5, and train\.batch_size is 4"),
        ({"batch_sampler": [[0]]}, {"drop_last": True}, r"Remove train\.drop_last"),
        ({"batch_size": 4, "sampler": [0, 0]}, {"partition": "iid"}, r"Remove data\.partition"),
        ({"batch_size": 4, "sampler": [0, 0]}, {"epsilon": 1}, "label_epsilon cannot hide"),
        ({"batch_size": 9999, "sampler": Endless()}, {"batch_size": 9999}, "had not ended"),
        ({"batch_size": 4, "sampler": ["a"]}, {}, "integers"),
        ({"batch_size": 4, "sampler": [10]}, {}, "beyond the 10"),
    ],
)
def test_a_loader_that_contradicts_the_job_is_refused(client, options, settings, words):
    with pytest.raises(InputError, match=words):
        client(lambda: DataLoader(ROWS, **options), **settings).describe(Clock())


@pytest.mark.parametrize("wrap", [lambda rows: rows, Flow, lambda rows: DataLoader(rows, 4, shuffle=True)])
@pytest.mark.parametrize("partition", [None, "iid"])
def test_a_round_takes_the_length_as_it_is_then(client, wrap, partition):
    rows = list(ROWS)[:6]
    clients = [client(lambda: wrap(rows), index, partition) for index in range(2 if partition else 1)]
    for number, length in enumerate([6, 10, 3], 1):
        rows[:] = list(ROWS)[:length]
        assert sum(each.recount(None).samples for each in clients) == length
        assert sorted(row for each in clients for batch in round_of(each, number) for row in batch) == [*range(length)]
        assert sum(batch.size for each in clients for batch in each.held_out_batches(None)) == length


def test_a_length_that_changes_when_it_must_not_is_named(client):
    rows = list(ROWS)
    plain, private = client(lambda: rows), client(lambda: rows, epsilon=1)
    plain.recount(None)
    rows.pop()
    with pytest.raises(InputError, match="beyond the 9 that the dataset has now"):
        round_of(plain, 1)
    with pytest.raises(InputError, match="draw every label anew"):
        private.recount(None)


def test_lists_are_described_as_a_data_loader_gives_them_but_without_their_numbers(client):
    rows = [({"ids": [700 + row, 900]}, [row, 0.5]) for row in range(4)]
    ours = client(lambda: rows, shuffle=False)
    summary, _ = ours.describe(Clock())
    ids = summary.unstacked[0].batch.items[0].items["ids"].items
    assert [(each.shape, each.low, each.high) for each in ids] == [((4,), 0, 1)] * 2
    ours.collate_like(summary.example)
    assert ours.training_batches(None).get(1, 0).data[1].shape == (4, 2)
    ours.collate_like(summary.unstacked[0])
    torch.testing.assert_close(ours.training_batches(None).get(1, 0).data, next(iter(DataLoader(rows, 4))))
