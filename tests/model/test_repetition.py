"""Which activations are found to repeat, and that keeping them gives what computing them would."""

import pytest
import torch

from splitrt._device.activation_cache import ClientCache, HelperCaches
from splitrt._job.code import Code
from splitrt._job.load import load_job
from splitrt._model.parts.part import as_received
from splitrt._model.parts.skeleton import Skeleton
from splitrt._training.objective import Objective
from splitrt._transport.limits import WireError
from splitrt._transport.messages import Placement
from splitrt._types.activation_cache import CacheOrder, kept_sample_bytes
from tests.own_code.harness import InProcess

CODE = """
import time
import torch
from torch import nn

class Centred(nn.Module):
    def forward(self, x):
        return x - x.mean(0)

class ByPlace(nn.Module):
    def forward(self, x):
        return x + torch.arange(len(x))[:, None]

class BySize(nn.Module):
    def forward(self, x):
        return x / len(x)

class ScalingLargeValues(nn.Module):
    def forward(self, x):
        return x / (x.abs().max() / 1e3).clamp(min=1)

class NoisyLater(nn.Module):
    def forward(self, x):
        return nn.functional.dropout(x) if time.time() > 1e12 else x

SEEN = {}

class Telling(nn.Module):
    def forward(self, x):
        SEEN["size"] = x.abs().mean().item()
        return x + 1

class Untraceable(nn.Module):
    def __init__(self, layers):
        super().__init__()
        self.layers = nn.ModuleList(layers)

    def forward(self, x):
        x = x * 2 if x.abs().max() >= 0 else x
        for layer in self.layers:
            x = layer(x)
        return x

def build(second):
    made = {"relu": nn.ReLU(), "dropout": nn.Dropout(), "norm": nn.BatchNorm1d(6, affine=False)}
    made |= {"centred": Centred(), "place": ByPlace(), "size": BySize(), "telling": Telling(), "trained": nn.PReLU()}
    made |= {"large": ScalingLargeValues(), "later": NoisyLater()}
    frozen = [nn.Linear(size, 6).requires_grad_(False) for size in (5, 6)]
    if second == "untraceable":
        first = nn.Linear(5, 5, bias=False).requires_grad_(False)
        first.weight.data = torch.eye(5) + torch.eye(5).roll(1, 0)  # A sum of two rounds alike in any batch.
        return Untraceable([first, frozen[0], nn.Linear(6, 6), nn.Linear(6, 3)])
    return nn.Sequential(frozen[0], made[second], frozen[1], nn.Linear(6, 6), nn.Linear(6, 3))

def step(model, batch):
    return nn.functional.cross_entropy(model(batch[0]), batch[1]) * SEEN.pop("size", 1.0)

def load(client, path):
    return torch.utils.data.TensorDataset(torch.randn(16, 5), torch.arange(16) % 3)
"""
JOB = """
model = { build = "net.py:build", args = { second = "%s" } }
data = { load = "net.py:load" }
train = { batch_size = 8, step = "net.py:step" }
wire = { keep_activations = true }
clients = [{ name = "a" }]
helpers = [{ name = "h" }]
"""
SAMPLE_BYTES = kept_sample_bytes(6 * 4, 1)


def cut_model(folder, second):
    (folder / "net.py").write_text(CODE)
    (folder / "job.toml").write_text(JOB % second)
    return InProcess(load_job(folder / "job.toml"))


def repeating_cuts(run):
    return [cut for cut, layer in enumerate(run.outline.layers, 1) if layer.repeats]


@pytest.mark.parametrize(
    "second", ["dropout", "norm", "centred", "place", "size", "telling", "trained", "large", "later"]
)
def test_nothing_repeats_after_a_layer_that_depends_on_more_than_the_sample(tmp_path, second):
    assert repeating_cuts(cut_model(tmp_path, second)) == [1]


class Cut:
    """Both ends of the deepest cut that repeats."""

    def __init__(self, run, samples_of_room):
        self.run, self.cut = run, repeating_cuts(run)[-1]
        code = Code(run.job.folder, trusted=True)
        self.skeleton = Skeleton(run.job.model, code, Objective(run.job.train, code), run.outline)
        self.keeping = CacheOrder(1, samples_of_room * SAMPLE_BYTES, run.outline.layers[self.cut - 1].sample_axes)
        self.client, self.helper, self.calls = ClientCache(run.outline), HelperCaches(), []
        linears = [each for each in self.skeleton.module.modules() if isinstance(each, torch.nn.Linear)]
        linears[-3].register_forward_hook(lambda *_: self.calls.append(1))

    def cross(self, inputs):
        """A wave of one batch. Returns how many samples were sent, and whether part-1 was computed."""
        placement = Placement((self.cut, 4), "h", client="a", batches=1, samples=16, keeping=self.keeping)
        (part,) = self.skeleton.parts([(0, self.cut)], self.run.state, "cpu")
        batch = (inputs, torch.zeros(len(inputs), dtype=torch.int64))
        expected = part(batch, 0)
        self.calls.clear()
        self.helper.renew([placement])
        sent = as_received(self.client.with_shortcut(part, placement)(batch, 0))
        completed = self.helper.store_of("a").complete(sent)
        torch.testing.assert_close(list(completed), list(expected))
        completed[0].zero_()  # As a part-2 that works in place may.
        return len(sent[0]), bool(self.calls)


@pytest.mark.parametrize("second", ["relu", "untraceable"])
def test_a_sample_is_sent_once_in_whatever_batch_it_comes(tmp_path, second):
    cut, data = Cut(cut_model(tmp_path, second), samples_of_room=10), torch.randn(12, 5)
    assert cut.cut == (3 if second == "relu" else 2)
    assert cut.cross(data[[0, 1, 2, 2]]) == (3, True)
    assert cut.cross(data[[3, 4, 0, 5]]) == (3, True)
    assert cut.cross(data[[5, 2, 4, 1]]) == (0, False)
    assert cut.cross(data[[5, 2, 4, 1]] + torch.eye(4, 5) * torch.tensor([1e-3, 0, 0, 0, 0])) == (1, True)
    # Only three more fit.
    assert cut.cross(data[6:]) == (6, True)
    assert cut.cross(data[6:]) == (3, True)

    cut.client = ClientCache(cut.run.outline)
    assert cut.cross(data[8:]) == (4, True)
    assert cut.cross(data[8:].flip(0)) == (0, False)
    cut.helper = HelperCaches()
    with pytest.raises(WireError, match="do not fit those that are kept"):
        cut.cross(data[8:])
