"""Labels that index a dataset's class names get the run's numbers, and labels that it has mapped itself stay."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import ConcatDataset, Dataset, Subset, TensorDataset

from splitrt._coordinator.preparation.data_conflicts import _about_mapped_labels
from splitrt._data.batches import Batches
from splitrt._errors import InputError
from splitrt._job.settings import TrainSettings
from splitrt.data import image_folder

RUN = ["apple", "leek", "plum"]


def labels(dataset):
    return Batches(dataset, TrainSettings(shuffle=False), "pi", RUN).get(1, 0).data[1].tolist()


@pytest.mark.parametrize(
    ("attribute", "names"),
    [
        ("classes", np.array(["leek", "plum"])),
        ("classes", np.array([b"leek", b"plum"])),
        ("classes", np.array(["leek", "plum"], object)),
        ("classes", {"leek": 0, "plum": 1}.keys()),
        ("classes", {1: "plum", 0: "leek"}),
        ("class_to_idx", {"plum": np.int64(1), "leek": np.int64(0)}),
        ("class_names", ("leek", "plum")),
    ],
)
def test_names_may_be_in_any_sequence_or_dict(attribute, names):
    dataset = TensorDataset(torch.zeros(2), torch.arange(2))
    setattr(dataset, attribute, names)
    assert labels(dataset) == [1, 2]


@pytest.fixture
def root(tmp_path):
    for name in ("leek/a.png", "leek/b.png", "plum/a.png", "plum/b.png"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        Image.new("RGB", (2, 2)).save(tmp_path / name)
    return tmp_path


def test_torchvisions_labels_are_renumbered_unless_they_were_mapped(root):
    folders = pytest.importorskip("torchvision.datasets")

    def folder(target_transform=None):
        return folders.ImageFolder(root, np.array, target_transform)

    assert labels(folder()) == labels(folder(torch.tensor)) == [1, 1, 2, 2]
    assert labels(folder(lambda index: 1 - index)) == [1, 1, 0, 0]
    is_fruit = folder([0, 1].__getitem__)  # By chance it changes none of this site's labels.
    assert labels(is_fruit) == labels(Subset(is_fruit, range(4))) == labels(ConcatDataset([is_fruit])) == [0, 0, 1, 1]
    rewritten = folder()
    rewritten.samples = [(file, 0) for file, _ in rewritten.samples]
    assert labels(rewritten) == [0, 0, 0, 0]


class Wrapper(Dataset):
    def __init__(self, inner, change=lambda label: label, rows=range(4)):
        self.inner, self.change, self.rows, self.classes = inner, change, rows, inner.classes

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, index):
        image, label = self.inner[self.rows[index]]
        return image / 2, self.change(label)


def test_a_wrappers_labels_are_compared_with_those_within(root):
    inner = image_folder(root, size=2)
    assert labels(Wrapper(inner)) == [1, 1, 2, 2]
    assert labels(Wrapper(inner, lambda label: 1 - label)) == [1, 1, 0, 0]
    assert labels(Wrapper(inner, lambda label: label + 1, [0, 3])) == [1, 2]
    for rows in ([0, 3], [0, 2, 1, 3]):
        unclear = Wrapper(inner, rows=rows)
        with pytest.raises(InputError, match=r"unclear whether its labels.*`targets`"):
            labels(unclear)
        unclear.targets = [inner.targets[row] for row in rows]
        assert labels(unclear) == [1 + row // 2 for row in rows]


def test_no_client_is_renumbered_beside_one_that_maps_its_labels():
    def conflicts(*lists):
        datasets = {str(each): SimpleNamespace(classes=each, has_mapped_labels=not each) for each in lists}
        return list(_about_mapped_labels(SimpleNamespace(data=SimpleNamespace(classes=None)), datasets, None))

    assert conflicts(None, ["leek", "plum"]) == conflicts(["apple"], ["leek"]) == []
    assert "unclear" in conflicts(None, ["leek", "plum"], ["leek", "quince"])[0]
