"""A user's code for data that changes: a file for each sample, in a folder for each class."""

import json
import shutil
import zlib
from pathlib import Path

import torch
from torch import nn
from torch.utils.data import Dataset

import splitrt


def build(outputs=4, norm=False):
    torch.manual_seed(7)
    middle = nn.BatchNorm1d(6) if norm else nn.Tanh()
    return nn.Sequential(nn.Linear(5, 6), nn.Tanh(), nn.Linear(6, 6), middle, nn.Linear(6, outputs))


def sample(file_text):
    return torch.randn(5, generator=torch.Generator().manual_seed(int(file_text)))


class Files(Dataset):
    def __init__(self, folder):
        self.classes = sorted(entry.name for entry in folder.iterdir())
        self.files = sorted(folder.glob("*/*"))
        self.targets = [self.classes.index(file.parent.name) for file in self.files]

    def __len__(self):
        return len(self.files)

    def __getitem__(self, index):
        return sample(self.files[index].read_text()), self.targets[index]


def _listed(folder):
    """A file called VANISHES is deleted once it has been listed."""
    dataset = Files(folder)
    for file in folder.glob("*/VANISHES"):
        file.unlink()
    return dataset


def load(client, path):
    return _listed(Path(path, client))


def validate(client, path):
    return _listed(Path(path, f"{client}-held-out"))


def test(path):
    return _listed(Path(path, "test"))


def seeds(owner, name, rows):
    """`rows` is a number of samples, or their first and their last."""
    return {
        f"{row:03}": zlib.crc32(f"{owner}/{name}/{row}".encode())
        for row in range(*rows if isinstance(rows, list) else [rows])
    }


def lay_out(root, state):
    """By owner, the samples of each class. An owner with None loses its folder, and a text names one more file."""
    for owner, classes in state.items():
        shutil.rmtree(Path(root, owner), ignore_errors=True)
        if classes is None:
            continue
        Path(root, owner).mkdir(parents=True)
        for name, rows in classes.items():
            name, _, extra = name.partition("+")
            Path(root, owner, name).mkdir()
            for file, seed in seeds(owner, name, rows).items():
                Path(root, owner, name, file).write_text(str(seed))
            if extra:
                Path(root, owner, name, extra).write_text("1" if extra == "VANISHES" else "")


class Changes(splitrt.Callback):
    """Lays out the next round's data."""

    def on_round(self, finished):
        states = json.loads(Path(__file__).with_name("states.json").read_text())
        lay_out(Path(__file__).with_name("data"), states.get(str(finished.round + 1), {}))
