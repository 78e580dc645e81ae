"""What clients tell of their data, and what the coordinator makes of it."""

import re
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from splitrt._client.data import ClientData
from splitrt._clock import Clock
from splitrt._coordinator.preparation.class_checks import OwnClasses
from splitrt._coordinator.preparation.data_conflicts import conflicts
from splitrt._coordinator.preparation.data_summary import DataCheck
from splitrt._data.census import take_census
from splitrt._data.formats.idx import GARMENTS
from splitrt._data.stream import Patience
from splitrt._errors import InputError
from splitrt._job.code import Code
from splitrt._job.load import load_job
from splitrt._transport.messages import Setup
from splitrt._types.data_stats import DataStats

JOB = """
model.build = "data.py:load"
data.load = "data.py:load"
clients = [{ name = "c", count = 3 }]
helpers = [{ name = "h" }]
"""
DATA = """
import itertools, os
import numpy as np
import torch
from torch.utils.data import Dataset, IterableDataset, TensorDataset
from splitrt.data import fashion_mnist_sample

class Shifted(Dataset):
    def __init__(self, pairs):
        self.pairs, self.targets = pairs, [label for _, label in pairs]
    def __len__(self):
        return len(self.pairs)
    def __getitem__(self, index):
        return {"x": self.pairs[index][0], "label": self.pairs[index][1] + 10}

class Flow(IterableDataset):
    def __init__(self, pairs):
        self.pairs = pairs
    def __iter__(self):
        return iter(self.pairs)

class Jittered(TensorDataset):
    def __getitem__(self, index):
        return self.tensors[0][index] * (1 + os.urandom(1)[0]), self.tensors[1][index]

class Augmented(TensorDataset):
    held = np.random.default_rng()
    def __getitem__(self, index):
        return self.tensors[0][index] + self.held.normal() + np.random.default_rng().normal(), index % 3

def pathless(client, path):
    return TensorDataset(torch.zeros(9, 4), torch.zeros(9).long())

def load(client, path, kind="named"):
    if path is None and kind == "named":
        return fashion_mnist_sample(limit=60)
    x = torch.rand(60, 4, generator=torch.Generator().manual_seed(int(path or 0)))
    x += 1e-6 * int(client[-1])  # As another machine might round.
    data = TensorDataset(x, torch.tensor([0] * 20 + [2] * 40))
    if kind == "named":
        data.classes = ["cat", "dog", "owl"]
    if kind == "brighter":
        return TensorDataset(torch.rand(60, 4, generator=torch.Generator().manual_seed(0)) * int(path), x[:, 0])
    if kind == "jittered":
        return Jittered(x, x.argmax(1))
    if kind == "unlabelled":
        return Jittered(x, torch.zeros(60))
    if kind == "augmented":
        return Augmented(x)
    if kind == "relabelled":
        return TensorDataset(torch.arange(60.0), (torch.arange(60) == int(path)).long())
    if kind == "endless":
        return Flow(itertools.cycle(data) if path == "1" else data)
    if kind == "floats":
        return TensorDataset(x, x[:, 0])
    return {"shifted": Shifted, "stream": Flow}.get(kind, lambda _: data)([(a, int(b)) for a, b in data])
"""


@pytest.fixture
def fleet(tmp_path, monkeypatch):
    """The job, and what its clients say of the data at these paths."""
    monkeypatch.setattr("splitrt._client.data.label_secret", lambda: b"0" * 32)
    (tmp_path / "job.toml").write_text(JOB)
    (tmp_path / "data.py").write_text(DATA)

    def describe(paths, *settings):
        job = load_job(tmp_path / "job.toml", settings)
        datasets = {}
        for index, path in enumerate(paths):
            setup = Setup(job.model, job.data, job.train, index, 3, privacy=job.privacy)
            datasets[f"c-{index}"] = ClientData(f"c-{index}", setup, Code(tmp_path), path).describe(Clock())[0]
        return job, datasets

    return describe


def heard(job, datasets):
    told = SimpleNamespace(notes=[], stored={})
    reporter = SimpleNamespace(note=told.notes.append)
    check = DataCheck(SimpleNamespace(rounds=[], data={}, store_data=told.stored.update), reporter)
    check.look_at(datasets)
    check.look_at(datasets)
    return told


@pytest.mark.parametrize(
    ("setting", "classes"),
    [
        ("data.args.kind=named", ["cat", "owl"]),
        ("data.args.kind=numbers", ["0", "2"]),
        ("data.args.kind=shifted", ["10", "12"]),
        ("data.args.kind=floats", None),
        ("data.args.kind=stream", None),
        ("data.classes=['cat', 'dog', 'owl']", None),
    ],
)
def test_a_client_names_the_classes_that_it_has_but_does_not_count_them(fleet, setting, classes):
    told = heard(*fleet(["1"], setting))
    assert told.stored == {"c-0": DataStats(samples=60, classes=classes)}
    assert told.notes == [f"c-0 has 60 samples{', in 2 classes: ' + ', '.join(classes) if classes else ''}."]


def test_the_shares_of_one_dataset_add_up(fleet):
    told = heard(*fleet(["1", "1", "1"], "data.partition=iid"))
    counts = [dict(zip(each.classes, each.class_samples, strict=True)) for each in told.stored.values()]
    assert [sum(each[name] for each in counts) for name in ("cat", "owl")] == [20, 40]
    assert told.notes[0].startswith("c-0 has 20 samples of the 60 loaded, in 2 classes: cat (")


def test_private_labels_are_not_told_of(fleet):
    _, datasets = fleet(["1"], "data.partition=iid", "privacy.label_epsilon=1")
    assert datasets["c-0"].stats == DataStats(samples=20, loaded_samples=60)


@pytest.mark.parametrize(
    ("paths", "settings", "words"),
    [
        *[
            (["1", "1", "3"], ["data.partition=iid", f"data.args.kind={kind}"], "loaded other data.*Remove data.part")
            for kind in ("named", "stream", "brighter", "jittered", "augmented", "relabelled")
        ],
        (["1", "1", None], ["data.args.kind=numbers"], "No --data was given to (c-2|this client), unlike to c-0"),
        ([None, None, "1"], ["data.args.kind=numbers"], "No --data was given to c-0"),
        (["2", "2", "1"], ["data.args.kind=endless", "train.batches_per_round=2"], "showed no end.*__len__"),
    ],
)
def test_data_that_does_not_go_together_is_refused_and_a_latecomer_turned_away(
    fleet, monkeypatch, paths, settings, words
):
    monkeypatch.setattr("splitrt._data.batches.BRIEF", Patience(100, 60_000))
    job, datasets = fleet(paths, *settings)
    with pytest.raises(InputError, match=words):
        OwnClasses(job, datasets, None).check()
    late = datasets.pop("c-2")
    first = OwnClasses(job, datasets, None)
    first.check()
    assert re.search(words, first.objection(late)) and first.objection(replace(datasets["c-1"])) is None


@pytest.mark.parametrize(
    ("paths", "settings"),
    [
        ([None, None], []),
        (["1", "2"], []),
        (["1", None], ["data.load=data.py:pathless"]),
        (["0", None], ["data.partition=iid", "data.args.kind=numbers"]),
        (["1", "1"], ["data.partition=iid", "data.args.kind=jittered"]),
        (["1", "1"], ["data.partition=iid", "data.args.kind=augmented", "privacy.label_epsilon=1"]),
    ],
)
def test_data_that_goes_together_is_not_refused(fleet, paths, settings):
    job, datasets = fleet(paths, *settings)
    assert list(conflicts(job, datasets, None)) == []


def test_data_that_cannot_be_compared_does_not_pass_for_the_same(fleet):
    job, datasets = fleet(["1", "1"], "data.partition=iid", "data.args.kind=unlabelled")
    assert "c-1 cannot be compared with that of c-0" in next(conflicts(job, datasets, None))
    assert list(conflicts(job, {"c-0": datasets["c-0"]}, None)) == []


def test_a_sketch_owes_nothing_to_private_labels(fleet):
    _, datasets = fleet(["1", "3"], "data.partition=iid", "data.args.kind=relabelled", "privacy.label_epsilon=1")
    assert datasets["c-0"].sketch == datasets["c-1"].sketch


def test_the_sample_is_refused_in_a_job_that_names_a_path(fleet):
    assert "no client was given --data" in next(conflicts(*fleet([None], "data.path=images"), None))


def test_private_labels_need_the_same_classes_on_all_clients(fleet):
    job, datasets = fleet(["1", "2"], "data.args.kind=numbers", "privacy.label_epsilon=1")
    assert datasets["c-0"].label_classes == 3 and list(conflicts(job, datasets, None)) == []
    datasets["c-1"].label_classes = 2
    assert "data.classes" in next(conflicts(job, datasets, None))


def test_the_built_in_sample_is_refused_beside_the_users_own_classes(fleet):
    job, datasets = fleet([None, "1"])
    own = OwnClasses(job, datasets, None)
    assert "without --data" in own.objection(datasets["c-0"]) and own.objection(datasets["c-1"]) is None
    with pytest.raises(InputError, match=r"the job has no data\.path"):
        OwnClasses(job, datasets, GARMENTS).check()
    full_set = {"c-1": replace(datasets["c-1"], classes=GARMENTS)}
    assert "Fashion-MNIST" not in OwnClasses(job, full_set, GARMENTS).objection(datasets["c-0"])


@pytest.mark.parametrize("targets", [["open the door", "stop"], [52_000, 61_500]])
def test_transcripts_and_amounts_are_not_told_as_classes(targets):
    stats = take_census([(0.5, target) for target in targets], 2, is_share=False, with_classes=True)
    assert (stats.classes, stats.class_samples) == (None, None)
