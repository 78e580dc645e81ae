"""Code that people write for one GPU trains unchanged, on GPUs and on CPUs."""

import importlib.util

import pytest
import torch
from safetensors.torch import save_file
from torch.utils.data import DataLoader

from tests.live.harness import BATCH_SIZE, JOB, assert_weights, settings, splitrt, write_job

CODE = """
from torch.nn.utils.rnn import pack_padded_sequence

loss = nn.CrossEntropyLoss(weight=torch.tensor([1.0, 2.0, 0.5]))


class Reader(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.widen = nn.Embedding(20, 6), nn.Linear(6, 6)
        self.lstm = nn.LSTM(6, 6, batch_first=True)
        self.mix, self.narrow, self.out = nn.Linear(6, 6), nn.Linear(6, 6), nn.Linear(6, 3)
        self.register_buffer("mean", torch.zeros(6))

    def forward(self, tokens, lengths):
        lengths = lengths.cpu()
        packed = pack_padded_sequence(self.widen(self.embed(tokens)), lengths, batch_first=True, enforce_sorted=False)
        hidden = self.mix(self.lstm(packed)[1][0][-1])
        shift = torch.ones(hidden.size(0), 6)
        if hidden.is_cuda:
            shift = shift.cuda(hidden.device)
        hidden = self.narrow(hidden + shift)
        return self.out(hidden + torch.ones(hidden.size(0), 6, device=next(self.buffers()).device))


def build():
    return Reader().to("cuda")


def load(client, path=None):
    generator = torch.Generator().manual_seed(0)
    draws = [torch.randint(low, high, shape, generator=generator) for low, high, shape in SHAPES]
    return [((tokens, length), label) for tokens, length, label in zip(*draws)]


SHAPES = [(0, 20, (21, 5)), (1, 6, (21,)), (0, 3, (21,))]
"""


@pytest.mark.system
@pytest.mark.parametrize("device", ["cuda:1", "cpu"])
def test_class_weights_and_code_that_names_or_asks_for_the_gpu(stand_in, tmp_path, out, device):
    job = write_job(tmp_path / "job", JOB.replace('test = "tiny.py:test"', ""), CODE)
    spec = importlib.util.spec_from_file_location("ordinary", job.parent / "tiny.py")
    user = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(user)
    model = user.Reader()
    save_file(model.state_dict(), job.parent / "start.safetensors")
    optimizer = torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.9)
    for inputs, labels in DataLoader(user.load("a"), BATCH_SIZE):
        optimizer.zero_grad()
        user.loss(model(*inputs), labels).backward()
        optimizer.step()

    fleet = ('clients=[{name = "a"}]', 'helpers=[{name = "h1"}]')
    pairs = settings(*fleet, "train.rounds=1", "train.loss=tiny.py:loss")
    result = splitrt("run", job, "--out", out, "--device", device, *pairs, env=stand_in.environment())

    assert result.returncode == 0, result.stdout
    assert_weights(out, model.state_dict())
    assert [gpu for _, gpu in stand_in.contexts()] == ([] if device == "cpu" else [1, 1])
