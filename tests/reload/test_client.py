"""A client's data from round to round, in this process."""

import gc
import weakref

import numpy as np
import psutil
import pytest
import torch
from PIL import Image
from safetensors.torch import load_file
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, Sampler, TensorDataset

from splitrt import InputError
from splitrt._client.data import ClientData
from splitrt._clock import Clock
from splitrt._data.arrays import ReaderOptions
from splitrt._data.reloaded import HeldOutPass
from splitrt._job.code import Code
from splitrt._job.load import load_job
from splitrt._job.settings import DataSettings, ModelSettings, TrainSettings
from splitrt._runs.checkpoints import checkpoint
from splitrt._transport import messages as m
from splitrt.data import image_folder
from tests.live.harness import write_job
from tests.own_code.harness import InProcess

#: What `load` does next.
now = {}


def load(client, path):
    return now["load"]()


def client(make, **train):
    now["load"] = make
    data = DataSettings(load=f"{__name__}:load", reload=True)
    setup = m.Setup(ModelSettings(build=""), data, TrainSettings(batch_size=4, **train), 0, 1)
    return ClientData("a", setup, Code(None, trusted=True), None)


def rows_in_round(data, number):
    count = data.reload(m.Recount(None, number))
    assert not count.problem
    batches = data.training_batches(None)
    return [int(row) for index in range(len(batches.sizes())) for row in batches.get(number, index).data[0]]


def rows(count):
    return TensorDataset(torch.arange(count), torch.arange(count) % 2)


class Turning(Sampler):
    def __init__(self, passes):
        self._passes, self._epoch = passes, 0

    def set_epoch(self, epoch):
        self._epoch = epoch

    def __iter__(self):
        self._passes().append(self._epoch)
        return ((row + self._epoch) % 8 for row in range(8))


def test_a_loaders_sampler_is_told_the_pass_and_is_not_played_through_the_earlier_ones():
    passes = []
    data = client(lambda: DataLoader(rows(8), 4, sampler=Turning(lambda: passes)))
    assert rows_in_round(data, 5004) == [3, 4, 5, 6, 7, 0, 1, 2]
    assert min(passes) == 5003


def test_a_shuffling_loader_has_another_order_in_each_round_and_the_same_in_one_that_is_redone():
    data = client(lambda: DataLoader(rows(20), 4, shuffle=True))
    second, third, again = (rows_in_round(data, number) for number in (2, 3, 2))
    assert sorted(second) == sorted(third) == list(range(20))
    assert again == second != third


@pytest.mark.parametrize("wrap", [lambda dataset: dataset, lambda dataset: DataLoader(dataset, 4)])
def test_short_rounds_reach_all_the_data(wrap):
    data = client(lambda: wrap(rows(12)), batches_per_round=1, shuffle=False)
    assert [row for number in (1, 2, 3) for row in rows_in_round(data, number)] == list(range(12))


class Lines(IterableDataset):
    def __init__(self, file):
        self._file = file

    def __iter__(self):
        with self._file.open() as lines:
            yield from ((int(line), 0) for line in lines)


def test_a_growing_stream_is_read_whole_and_leaves_no_dataset_or_file_behind(tmp_path):
    made, file = weakref.WeakSet(), tmp_path / "lines"
    file.touch()
    data = client(lambda: made.add(stream := Lines(file)) or stream)
    gc.freeze()  # As in a device's process.
    try:
        for number in range(1, 40):
            file.write_text("".join(f"{row}\n" for row in range(number)))
            assert rows_in_round(data, number) == list(range(number))
            data.training_batches(None).get(number, 0)  # A round that is broken off leaves the file open.
            assert len(made) == 1
        assert sum(each.path == str(file) for each in psutil.Process().open_files()) <= 1
    finally:
        gc.unfreeze()


class Damaged(TensorDataset):
    def __getitem__(self, index):
        if index == 5:
            raise OSError("truncated")
        return super().__getitem__(index)


def test_after_a_failed_batch_a_client_has_no_data_until_all_of_it_can_be_read():
    data = client(lambda: Damaged(*rows(8).tensors))
    with pytest.raises(InputError, match="truncated"):
        rows_in_round(data, 1)
    for number in (2, 3):
        assert "sample 5" in data.reload(m.Recount(None, number)).problem
    now["load"] = lambda: rows(8)
    assert sorted(rows_in_round(data, 4)) == list(range(8))


class Window(TensorDataset):
    def __init__(self, count, gone, error=FileNotFoundError):
        super().__init__(*rows(count).tensors)
        self._gone, self._error = gone, error

    def __getitem__(self, index):
        if index in self._gone:
            raise self._error
        return super().__getitem__(index)


@pytest.mark.parametrize("error", [FileNotFoundError(), RuntimeError("[Errno 2] No such file or directory: 'a.png'")])
def test_other_samples_stand_in_for_deleted_files(error):
    data = client(lambda: Window(12, range(5), error), shuffle=False)
    assert (found := rows_in_round(data, 1))[4:] == [5, 6, 7, 5, 8, 9, 10, 11]
    assert found[:4] in (found[4:8], found[8:])
    assert data.training_batches(None).gone_samples == 5


def test_no_sample_stands_in_that_a_loaders_sampler_holds_out():
    data = client(lambda: DataLoader(Window(20, range(5)), 4, sampler=range(8)))
    assert set(rows_in_round(data, 1)) == {5, 6, 7}


def test_a_client_that_has_lost_most_of_its_files_does_not_train_on_the_rest():
    with pytest.raises(InputError, match="FileNotFoundError"):
        rows_in_round(client(lambda: Window(12, range(7))), 1)


def test_held_out_samples_count_once_and_every_counted_batch_comes():
    batches = list(HeldOutPass(Window(12, range(5)), TrainSettings(batch_size=4), None, may_change=True))
    assert [(each.data[0].tolist(), each.size) for each in batches[:2]] == [([5, 6, 7], 3), ([8, 9, 10, 11], 4)]
    assert [each.size for each in batches[2:]] == [0]


def test_an_image_folder_does_without_the_files_that_go_while_it_is_listed_and_read(tmp_path, monkeypatch):
    (tmp_path / "cat").mkdir()
    for number in range(5):
        Image.new("L", (2, 2), number).save(tmp_path / f"cat/{number}.png")
    keep = ReaderOptions.keep
    monkeypatch.setattr(ReaderOptions, "keep", lambda *given: (tmp_path / "cat/0.png").unlink() or keep(*given))
    images = image_folder(tmp_path, size=1, channels=1)
    (tmp_path / "cat/2.png").unlink()
    batch = client(lambda: images, shuffle=False).training_batches(None).get(1, 0)
    assert (batch.data[0].flatten() * 255).round().tolist() == [1, 3, 4, 1]


def test_a_new_class_does_not_take_an_output_that_the_weights_have_trained(tmp_path):
    job = write_job(tmp_path)
    weights = load_file(job.parent / load_job(job).model.weights)
    saved = checkpoint(1, weights, ["cat", "dog"], None, None, {}, {})
    (job.parent / "old.safetensors").write_bytes(b"".join(saved.model))
    cutting = InProcess(
        load_job(job, ["data.reload=true", 'data.classes=["cat"]', "model.weights=old.safetensors"])
    ).cutting
    cutting.add_classes({"a": ["ant", "dog"]})
    assert cutting.classes == ["cat", "dog", "ant"]


def test_a_new_label_is_told_even_if_the_length_stays():
    data = client(lambda: rows(8))
    assert data.reload(m.Recount(None)).highest_label == 1
    now["load"] = lambda: TensorDataset(torch.arange(8), torch.arange(8))
    assert data.reload(m.Recount(None)).highest_label == 7


@pytest.mark.parametrize("kind", [TensorDataset, Damaged])
def test_a_client_that_begins_with_one_sample_is_profiled_on_a_full_batch(kind):
    data = client(lambda: kind(*rows(1).tensors))
    summary, _ = data.describe(Clock())
    assert (summary.batches, summary.example.samples, data.example.size) == ([(1, 1)], 4, 4)


class Augmented(TensorDataset):
    def __init__(self, *tensors):
        super().__init__(*tensors)
        self.chance = np.random.default_rng()

    def __getitem__(self, index):
        inputs, label = super().__getitem__(index)
        return inputs + self.chance.random(), label


def test_other_inputs_count_as_other_data_and_another_augmentation_does_not():
    data = client(lambda: Augmented(*rows(8).tensors))
    first, second = (data.reload(m.Recount(None, number)).stats for number in (1, 2))
    now["load"] = lambda: Augmented(torch.arange(8) + 2, torch.arange(8) % 2)
    assert first == second != data.reload(m.Recount(None, 3)).stats


def one_score():
    return nn.Sequential(nn.Flatten(), nn.Linear(64, 4), nn.ReLU(), nn.Linear(4, 4), nn.ReLU(), nn.Linear(4, 1))


def binary(scores, labels):
    return nn.functional.binary_cross_entropy_with_logits(scores[:, 0], labels.float())


def picked(scores, labels):
    return -scores.log_softmax(1).gather(1, labels[:, None]).mean()


@pytest.mark.parametrize(
    ("options", "outputs"),
    [
        ([], 3),
        ([f"train.loss={__name__}:picked"], 3),
        ([f"train.loss={__name__}:binary", f"model.build={__name__}:one_score", "model.weights="], 2),
    ],
)
def test_the_free_outputs_are_found_whatever_the_loss(tmp_path, options, outputs):
    cutting = InProcess(load_job(write_job(tmp_path), ["data.reload=true", *options])).cutting
    cutting.require_output(outputs - 1, "a")
    with pytest.raises(InputError, match=f"a has the class {outputs}, and the model has no free output"):
        cutting.require_output(outputs, "a")


def squared(scores, counts):
    return (scores[:, 0] - counts).square().mean()


def test_whole_numbers_that_a_regression_predicts_need_no_outputs(tmp_path):
    options = (
        "data.reload=true",
        f"train.loss={__name__}:squared",
        f"model.build={__name__}:one_score",
        "model.weights=",
    )
    cutting = InProcess(load_job(write_job(tmp_path), options)).cutting
    cutting.classes = ["none", "few"]
    assert cutting.add_classes({"a": ["many", "few"]}) == ["a has the new class 'many', which gets output 2."]


@pytest.mark.parametrize("other", ["privacy.label_epsilon=1", 'train.strategy={name="DPFedAvg", clip=1, noise=1}'])
def test_a_guarantee_that_changing_data_would_break_is_refused(tmp_path, other):
    with pytest.raises(InputError, match=r"cannot have both data\.reload = true"):
        load_job(write_job(tmp_path), ["data.reload=true", other])
