"""Randomised response on a client's labels."""

import math
import os
import random
import stat

import numpy as np
import pytest
import torch
from torch.utils.data import ConcatDataset, IterableDataset, Subset, TensorDataset

from splitrt import InputError
from splitrt._client.labels import RandomisedLabels, label_secret
from splitrt._data.batches import Batches
from splitrt._job.settings import DataSettings, ModelSettings, PrivacySettings, TrainSettings
from splitrt._transport.messages import Setup

SECRET = bytes(32)


def randomised(dataset, epsilon=1.0, secret=SECRET, client="a", data=None, **train):
    settings = (ModelSettings(build=""), DataSettings(load="", **data or {}), TrainSettings(**train))
    setup = Setup(*settings, 0, 1, privacy=PrivacySettings(label_epsilon=epsilon))
    return RandomisedLabels(dataset, client, setup, secret, setup.train.shuffle)


def numbered(count, classes=4):
    """Each input is the sample's row, and the rows are sorted by class."""
    return [(row, row * classes // count) for row in range(count)]


def responses(dataset):
    return dict(dataset[index] for index in range(len(dataset)))


@pytest.mark.parametrize(("epsilon", "classes"), [(0.5, 2), (2.0, 10)])
def test_each_response_has_the_probability_that_epsilon_allows(epsilon, classes):
    samples = numbered(20_000, classes)
    answers, counts = responses(randomised(samples, epsilon)), np.zeros((classes, classes))
    for row, label in samples:
        counts[label, answers[row]] += 1
    odds = np.where(np.eye(classes), math.exp(epsilon), 1)
    expected = odds / odds.sum(1) * len(samples) / classes
    freedom = classes * (classes - 1)
    assert ((counts - expected) ** 2 / expected).sum() < freedom + 5 * math.sqrt(2 * freedom)
    assert counts.trace() / len(samples) == pytest.approx(odds[0, 0] / odds[0].sum(), abs=0.012)


def test_a_sample_keeps_its_response_across_passes_seeds_shares_and_restarts():
    samples = numbered(400)
    first = randomised(samples, secret=label_secret())
    again = randomised(Subset(samples, range(399, 0, -3)), secret=label_secret(), seed=5)
    assert responses(first) == responses(first) and responses(again).items() <= responses(first).items()
    assert again.draw_name == first.draw_name
    dealt = [responses(randomised(Subset(samples, range(99)), client=name, data={"partition": "iid"})) for name in "ab"]
    assert dealt[0] == dealt[1]


def test_anything_that_could_be_compared_gets_an_independent_draw(tmp_path, monkeypatch):
    samples, secret = numbered(2000, 2), label_secret()
    assert stat.S_IMODE((tmp_path / "state/splitrt/label.key").stat().st_mode) == 0o600
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "another machine"))
    first = randomised(samples, 0.1, secret)
    for other in (
        randomised(samples, 0.1, label_secret()),
        randomised(samples, 0.1, secret, client="b"),
        randomised(samples, 0.11, secret),
        randomised([(0, 1), *samples[1:]], 0.1, secret),
    ):
        assert len(responses(first).items() & responses(other).items()) / 2000 == pytest.approx(0.5, abs=0.07)
        assert other.draw_name != first.draw_name


def test_the_place_of_a_sample_in_sorted_data_does_not_tell_its_label():
    samples = numbered(2000, 2)
    hidden = randomised(samples)
    rows = [hidden[index][0] for index in range(2000)]
    assert sorted(rows) == list(range(2000)) and sum(row < 1000 for row in rows[:1000]) == pytest.approx(500, abs=60)
    with pytest.raises(InputError, match=r"stored by class.*train\.shuffle = true"):
        randomised(samples, shuffle=False)
    in_order = randomised([(row, row % 2) for row in range(9)], shuffle=False)
    assert in_order[7][0] == 7 and "stored order" in in_order.warnings[0]


def test_responses_range_over_the_runs_classes_and_not_the_clients_own():
    class Named(list):
        classes = ("dog",)

    dataset = randomised(Named((row, 0) for row in range(300)), 2.0, data={"classes": ["ant", "cat", "dog"]})
    counts = np.bincount(list(responses(dataset).values()))
    assert dataset.classes == ["ant", "cat", "dog"] and dataset.warnings == []
    assert counts.min() > 10 and counts[2] > 200
    for dataset in (Named([(0, 0), (1, 0)]), [*numbered(10), (10, 7)]):
        with pytest.raises(InputError, match=r"data\.classes"):
            randomised(dataset)


def test_responses_are_not_taken_for_labels_that_the_dataset_has_mapped():
    class Named(list):
        classes = ("cat", "dog")

    dataset = randomised(Named(numbered(8, 2)), 0.01)
    batch = Batches(dataset, TrainSettings(shuffle=False), "a", ["ant", "cat", "dog"]).get(1, 0)
    assert batch.data[1].tolist() == [label + 1 for _, label in dataset]


class Jittered(list):
    def __getitem__(self, index):
        row, label = super().__getitem__(index)
        return row + torch.rand(()).item() / 2, label


class Stretched:
    """Five times as long as its samples, which it augments with what `noise` draws from `generator`."""

    def __init__(self, noise, generator=None):
        self.noise, self.held = noise, {"generator": generator}

    def __len__(self):
        return 1000

    def __getitem__(self, index):
        row, label = SAMPLES[index % 200]
        return row + self.noise(self.held["generator"]) / 2, label


SAMPLES = numbered(200)
TENSORS = TensorDataset(*torch.tensor(SAMPLES).T)


@pytest.mark.parametrize(
    "dataset",
    [
        ConcatDataset([TENSORS] * 5),
        ConcatDataset([SAMPLES, Jittered(SAMPLES)]),
        ConcatDataset([Subset(SAMPLES, range(200)), Subset(SAMPLES, range(199, -1, -1))]),
        Subset(SAMPLES, [*range(200)] * 3),
        Jittered(SAMPLES * 3),
        Stretched(lambda _: np.random.default_rng().random()),
        Stretched(lambda own: own.random(), np.random.default_rng()),
        Stretched(lambda own: abs(own.normal()) % 1, np.random.RandomState()),
        Stretched(lambda own: own.random(), random.Random()),
        Stretched(lambda own: torch.rand((), generator=own).item(), torch.Generator()),
        TensorDataset(*(tensor.repeat(2) for tensor in TENSORS.tensors)),
    ],
)
def test_all_copies_of_a_sample_get_one_response(dataset):
    answers = {(int(row), int(label)) for row, label in randomised(dataset)}
    assert len(answers) == 200
    assert len(answers & set(SAMPLES)) / 200 == pytest.approx(math.e / (math.e + 3), abs=0.15)


def test_looking_for_copies_leaves_a_datasets_own_generator_as_it_was():
    own = np.random.default_rng(5)
    randomised(Stretched(lambda own: own.random(), own))
    assert own.random() == np.random.default_rng(5).random()
    assert np.random.default_rng().random() != np.random.default_rng().random()


def table(rows, *, one_hot=False):
    inputs = (torch.rand(rows, 6, generator=torch.Generator().manual_seed(0)) < 0.25).long()
    return torch.nn.functional.one_hot(inputs).flatten(1) if one_hot else inputs, (inputs.sum(1) > 2).long()


@pytest.mark.parametrize("one_hot", [False, True])
def test_rows_of_a_table_that_are_equal_by_chance_are_drawn_apart(one_hot):
    inputs, labels = table(2000, one_hot=one_hot)
    answers = [int(y) for x, y in randomised(TensorDataset(inputs, labels)) if x.equal(inputs.mode(0).values)]
    assert np.mean(answers) == pytest.approx(1 / (math.e + 1), abs=0.08)


def test_a_dataset_that_picks_its_samples_at_random_is_refused():
    class Picking(list):
        def __getitem__(self, index):
            return super().__getitem__((index + int(torch.randint(200, ()))) % 200)

    dataset = randomised(Picking(SAMPLES), data={"classes": list("abcd")})
    with pytest.raises(InputError, match="always give the same sample"):
        responses(dataset)


def test_samples_that_share_an_input_but_not_a_label_are_drawn_apart():
    answers = [label for _, label in randomised([(0, int(row == 0)) for row in range(400)])]
    assert np.mean(answers) == pytest.approx(1 / (math.e + 1), abs=0.1)


@pytest.mark.parametrize(
    ("dataset", "partition", "words"),
    [
        (Subset(SAMPLES, [*range(200), 7]), None, "more often than others"),
        (ConcatDataset([SAMPLES, Subset(SAMPLES, range(50))]), None, "more often than others"),
        (SAMPLES + SAMPLES[:50] * 3, None, "more often than others"),
        (TensorDataset(*(torch.cat([each] * 5) for each in table(200))), None, "more often than others"),
        (Stretched(lambda _: os.urandom(1)[0] / 256), None, "differs each time it is read"),
        (Subset(SAMPLES * 2, range(9)), "iid", "would deal the copies"),
        (Subset(SAMPLES, range(9)), "dirichlet", "by their true labels"),
    ],
)
def test_repeats_and_shares_that_would_tell_the_labels_are_refused(dataset, partition, words):
    with pytest.raises(InputError, match=words):
        randomised(dataset, data={"partition": partition})


@pytest.mark.parametrize(
    "form", [np.int32, bool, lambda y: [y], lambda y: np.array([y], np.uint8), lambda y: torch.tensor([float(y)])]
)
def test_a_label_keeps_its_form(form):
    dataset = randomised([{"x": row, "label": form(1)} for row in range(60)], 0.01)
    assert {repr(dataset[index]["label"]) for index in range(60)} == {repr(form(0)), repr(form(1))}


def test_a_sample_without_a_label_stays_without():
    assert responses(randomised([(0, -100), (1, 1)], 0.01))[0] == -100


class Flow(IterableDataset):
    def __iter__(self):
        return iter(numbered(8))


@pytest.mark.parametrize(
    ("dataset", "words"),
    [
        (Flow(), "a stream does not tell which sample"),
        (TensorDataset(torch.zeros(4), torch.tensor([0, 1, 0.5, 1])), "one class number"),
        (TensorDataset(torch.zeros(4), torch.zeros(4, 5).long()), "one class number"),
        ([(0, 1), (1, -1)], "cannot protect the label -1"),
        (TensorDataset(torch.arange(2), torch.tensor([1.0, -1.0])), "cannot protect the label -1"),
        ([(0, "cat")], "one class number"),
        ([(0, 1, 2)], "which part of a sample"),
    ],
)
def test_labels_that_cannot_be_protected_are_refused(dataset, words):
    with pytest.raises(InputError, match=words):
        randomised(dataset)


def test_a_key_that_cannot_be_kept_is_an_error(tmp_path, monkeypatch):
    label_secret()
    (tmp_path / "state/splitrt/label.key").write_bytes(b"")
    with pytest.raises(InputError, match="is damaged"):
        label_secret()
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state/splitrt/label.key"))
    with pytest.raises(InputError, match="XDG_STATE_HOME"):
        label_secret()
