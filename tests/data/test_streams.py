import itertools
import random

import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset

from splitrt._data import batches as batches_module
from splitrt._data import stream
from splitrt._data.batches import Batches, test_batches
from splitrt._data.source import open_client_data
from splitrt._errors import InputError
from splitrt._job.code import Code
from splitrt._job.settings import DataSettings, TrainSettings


@pytest.fixture(autouse=True)
def little_patience(monkeypatch):
    monkeypatch.setattr(stream, "LONG", stream.Patience(200, 60_000))
    for module in (stream, batches_module):
        monkeypatch.setattr(module, "BRIEF", stream.Patience(50, 60_000))


class Numbers(IterableDataset):
    def __init__(self, count):
        self.count, self.reads = count, 0

    def __iter__(self):
        for number in itertools.islice(itertools.count(), self.count):
            self.reads += 1
            yield number


class Stated(Numbers):
    def __init__(self, count, stated):
        super().__init__(count)
        self.stated = stated

    def __len__(self):
        return self.stated


class Remembering(IterableDataset):
    def __init__(self):
        self.random = random.Random(1)

    def __iter__(self):
        return (self.random.random() for _ in range(10))


def batches_of(dataset, **settings):
    return Batches(dataset, TrainSettings(batch_size=4, **settings), "pi")


def round_of(batches, number):
    return [batches.get(number, index).data.tolist() for index in range(len(batches.sizes()))]


@pytest.mark.parametrize("drop_last", [False, True])
@pytest.mark.parametrize("dataset", [Numbers(10), Numbers(120), Stated(10, 3), Stated(90, 90)])
def test_a_stream_gives_a_data_loaders_batches(dataset, drop_last):
    batches = batches_of(dataset, local_epochs=2, drop_last=drop_last)
    assert round_of(batches, 2) == [batch.tolist() for batch in DataLoader(dataset, 4, drop_last=drop_last)] * 2
    assert (batches.samples, batches.warnings) == (dataset.count, [])
    held_out = test_batches(dataset, TrainSettings(batch_size=4, drop_last=drop_last), None)
    assert torch.cat([batch.data for batch in held_out]).tolist() == list(range(dataset.count))


def test_each_pass_reads_each_sample_once():
    dataset = Numbers(160)
    batches = batches_of(dataset)
    dataset.reads = 0
    round_of(batches, 1), round_of(batches, 2)
    assert dataset.reads == 320


@pytest.mark.parametrize("count", [3, 10, 70])
@pytest.mark.parametrize("drop_last", [False, True])
def test_fixed_rounds_are_those_of_a_list_even_if_the_end_shows_late(count, drop_last):
    settings = {"batches_per_round": 7, "drop_last": drop_last, "shuffle": False}
    expected = [round_of(batches_of(list(range(count)), **settings), number) for number in (1, 2, 3, 4)]
    streamed = batches_of(Numbers(count), **settings)
    assert [round_of(streamed, number) for number in (1, 2, 3, 4)] == expected
    assert round_of(batches_of(Numbers(count), **settings), 4) == expected[3]


def test_an_endless_stream_needs_fixed_rounds():
    for endless in (Numbers(None), Stated(None, 8)):
        with pytest.raises(InputError, match=r"had not ended.*train\.batches_per_round"):
            batches_of(endless)
    with pytest.raises(InputError, match="had not ended"):
        next(test_batches(Numbers(None), TrainSettings(), None))
    batches = batches_of(Numbers(None), batches_per_round=2)
    assert batches.survey().largest.size == 4
    assert round_of(batches, 30) == [[232, 233, 234, 235], [236, 237, 238, 239]]
    assert (batches.samples, batches.is_endless) == (8, True)


@pytest.mark.parametrize(("count", "word"), [(90, "fewer"), (110, "more")])
def test_a_wrong_length_is_found_out(count, word):
    with pytest.raises(InputError, match=f"{word} than the 100 samples"):
        round_of(batches_of(Stated(count, 100)), 1)


def test_a_random_stream_repeats_for_a_redone_or_resumed_round():
    class Noise(IterableDataset):
        def __iter__(self):
            return (torch.rand(()) + random.random() for _ in range(10))

    batches = batches_of(Noise(), batches_per_round=2)
    first, second = round_of(batches, 1), round_of(batches, 2)
    assert first != second == round_of(batches, 2) == round_of(batches_of(Noise(), batches_per_round=2), 2)


def test_a_stream_that_remembers_its_passes_is_played_again():
    own = Remembering()
    expected = [[batch.tolist() for batch in DataLoader(own, 4)] for _ in range(3)]
    batches = batches_of(stream.Stream(Remembering(), "pi", 0, reopen=Remembering))
    assert [round_of(batches, number) for number in (3, 1, 2, 2)] == [expected[index] for index in (2, 0, 1, 1)]


def test_a_stream_that_never_repeats_trains_but_cannot_be_divided():
    shared = Remembering()
    assert len(round_of(batches_of(stream.Stream(shared, "pi", 0, lambda: shared)), 2)) == 3
    with pytest.raises(InputError, match="shares would overlap"):
        batches_of(stream.Stream(shared, "pi", 0, lambda: shared, stream.StreamShare(0, 2, 0)))


def test_a_stream_that_can_be_read_only_once_is_refused():
    class Once(IterableDataset):
        samples = iter(range(20))

        def __iter__(self):
            return self.samples

    with pytest.raises(InputError, match="empty when it is read a second time"):
        batches_of(Once())


def test_a_stream_is_divided_evenly_but_not_by_class(tmp_path):
    (tmp_path / "data.py").write_text(
        "import torch\nclass S(torch.utils.data.IterableDataset):\n"
        "    def __iter__(self): return iter(range(100))\n"
        "def load(client, path): return S()\n"
    )

    def share(index, partition="iid"):
        data = DataSettings(load="data.py:load", partition=partition)
        return batches_of(open_client_data(data, Code(tmp_path), f"pi-{index}", None, index, 3, 0))

    shares = [list(itertools.chain(*round_of(share(index), 1))) for index in range(3)]
    assert sorted(itertools.chain(*shares)) == list(range(100))
    assert sorted(map(len, shares)) == [33, 33, 34]
    assert {number % 3 for number in shares[0]} == {0, 1, 2}
    with pytest.raises(InputError, match=r'gave a stream.*Use "iid"'):
        share(0, "dirichlet")
