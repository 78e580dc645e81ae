"""Models written as users write them, each with one habit that makes cutting hard."""

import random
from collections import namedtuple
from dataclasses import dataclass

import numpy as np
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils.rnn import pack_padded_sequence

from splitrt._tree import tensors


def squares(output, targets):
    return sum(each.square().sum() for each in tensors(output))


def flat(width=4):
    relu = nn.ReLU(inplace=True)
    return nn.Sequential(
        nn.Conv2d(1, width, 3),
        nn.BatchNorm2d(width),
        relu,
        nn.MaxPool2d(2),
        nn.Flatten(),
        nn.Dropout(0.3),
        nn.Linear(width * 9, 8),
        relu,
        nn.Linear(8, 3),
    )


class Functional(nn.Module):
    """Functional layers, a batch size that is read early and used late, and a size found by a dummy pass."""

    def __init__(self):
        super().__init__()
        self.conv1, self.conv2 = nn.Conv2d(1, 4, 3), nn.Conv2d(4, 4, 3)
        self.fc = nn.Linear(self.conv2(self.conv1(torch.zeros(1, 1, 8, 8))).numel(), 3)
        self.fc.weight.data = torch.randn_like(self.fc.weight) / 8
        self.spread = self.fc.weight.std().item()

    def forward(self, x):
        if x.dim() == 3:
            x = x.unsqueeze(1)
        assert x.shape[1] == 1
        h = F.dropout(F.relu(self.conv1(x)), 0.3, self.training)
        h = nn.Tanh()(self.conv2(h))
        h = h + torch.zeros(h.size(0), 4, 1, 1, device=h.device)
        return F.log_softmax(self.fc(h.view(len(x), -1)), dim=1)


class Three(nn.Module):
    def __init__(self):
        super().__init__()
        self.a, self.b, self.c, self.d = nn.Linear(6, 6), nn.Linear(6, 6), nn.Linear(6, 6), nn.Linear(6, 3)

    def forward(self, x):
        return self.d(self.c(self.b(self.a(x).tanh()).tanh()))


Outputs = namedtuple("Outputs", ["logits", "aux"])


class Skips(Three):
    def forward(self, x):
        first = self.a(x)
        second = self.b(first.relu())
        gate = second > 0
        logits = self.d(self.c(second) * gate + first)
        return Outputs(logits, second[:, :3]) if self.training else logits


@dataclass
class Scores:
    logits: torch.Tensor


class Structured(Three):
    def forward(self, x):
        return Scores(super().forward(x))


class Tied(Three):
    def __init__(self):
        super().__init__()
        self.c.weight = self.a.weight


class Borrowing(Three):
    """Uses another module's weight through a closure."""

    def __init__(self):
        super().__init__()
        self.c.register_forward_hook(lambda module, args, output: output @ self.a.weight)


class Constants(Three):
    def __init__(self):
        super().__init__()
        self.projection = torch.randn(6, 6)
        self.register_buffer("ramp", torch.arange(6.0), persistent=False)
        self.register_buffer("calls", torch.zeros(()))
        self.unused = nn.Linear(2, 2)

    def forward(self, x):
        h = self.b(self.a(x) @ self.projection.T) + self.ramp * torch.tensor(0.5)
        self.calls.add_(1)
        return self.d(self.c(h))


class Average(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros(6))

    def forward(self, x):
        if self.training:
            self.mean = 0.5 * self.mean + 0.5 * x.detach().mean(0)
        return x - self.mean


class Moody(nn.Module):
    """Branches on values and on Python's generator."""

    def __init__(self):
        super().__init__()
        self.inner = nn.Sequential(*(nn.Linear(6, 6) for _ in range(9)))

    def forward(self, x):
        return self.inner(x) * random.uniform(1, 2) if x.sum() > 0 else self.inner(-x)


def stateful():
    return nn.Sequential(nn.Linear(6, 6), Average(), Moody(), nn.utils.spectral_norm(nn.Linear(6, 6)), nn.Linear(6, 3))


class InputSkip(Three):
    def forward(self, x):
        return self.d(self.c(self.b(self.a(x))) + x)


class Teacher(Three):
    def forward(self, x):
        h = self.a(x)
        with torch.no_grad():
            hint = self.b(h)
        return self.d(self.c(h + hint))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.lstm, self.out = nn.Embedding(20, 6), nn.LSTM(6, 6, batch_first=True), nn.Linear(6, 3)

    def forward(self, tokens):
        _, (hidden, _) = self.lstm(self.embed(tokens))
        return self.out(hidden[-1])


class Encoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.out = nn.Embedding(20, 8), nn.Linear(8, 3)
        self.position = nn.Parameter(torch.randn(16, 8))
        self.encoder = nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 16, batch_first=True), 3)

    def forward(self, tokens, mask):
        h = self.embed(tokens) + self.position[: tokens.size(1)]
        h = self.encoder(h, src_key_padding_mask=mask == 0)
        return self.out((h * mask.unsqueeze(-1)).mean(1))


class WholeDict(Encoder):
    def forward(self, batch):
        return super().forward(batch["tokens"], batch["mask"])


class Branching(Three):
    def forward(self, x):
        return self.d(self.c(self.middle(self.a(x))))

    def middle(self, h):
        return self.b(h) if h.mean() > 0 else self.b(-h)


class RarelyBranching(Three):
    """Made-up batches never reach `b`."""

    def forward(self, x):
        return self.d(self.c(self.middle(self.a(x))))

    def middle(self, h):
        return self.b(h) if h.abs().max() > 100 else h


class CheckedBlocks(nn.Sequential):
    """A row of like blocks whose own code cannot be traced."""

    def forward(self, x):
        if x.isnan().any():
            raise ValueError("not a number")
        return super().forward(x)


class Backboned(nn.Module):
    def __init__(self):
        super().__init__()
        blocks = CheckedBlocks(*(nn.Sequential(nn.Linear(6, 6), nn.Tanh()) for _ in range(3)))
        self.stem, self.blocks, self.head = nn.Linear(6, 6), blocks, nn.Linear(6, 3)

    def forward(self, x):
        return self.head(self.blocks(self.stem(x)))


def branching_blocks(model):
    return [model.a, model.middle, model.c, model.d]


def wrong_blocks(model):
    return [model.a, model.middle, model.c, torch.relu, model.d]


def detaching_blocks(model):
    return [model.a, model.middle, torch.detach, model.c, model.d]


def foreign_blocks(model):
    return [model.a, model.middle, model.c, nn.Linear(6, 3)]


class BakedNoise(Three):
    def forward(self, x):
        return self.d(self.c(self.b(self.a(x) + torch.randn(6))))


class SkipsAtRandom(Three):
    def forward(self, x):
        h = self.a(x)
        return self.d(self.c(self.b(h) if random.random() < 0.999 else h))


class Counter(nn.Module):
    calls = 0

    def forward(self, x):
        self.calls += 1
        return x * self.calls


def counting():
    return nn.Sequential(nn.Linear(6, 6), Counter(), nn.Linear(6, 3))


class BranchesOnLength(Recurrent):
    def forward(self, tokens):
        h = self.embed(tokens)
        if h.size(1) > 6:
            h = h[:, :6]
        return self.out(self.lstm(h)[0][:, -1])


def normed():
    return nn.Sequential(nn.Linear(6, 6), nn.BatchNorm1d(6), nn.Linear(6, 3))


def single():
    return nn.Sequential(nn.Linear(6, 3))


def short():
    return nn.Sequential(nn.Linear(6, 6), nn.Linear(6, 3))


def nested():
    return nn.Sequential(nn.Sequential(nn.Linear(6, 6), nn.ReLU()), nn.Sequential(nn.Linear(6, 6), nn.Linear(6, 3)))


def enormous():
    return nn.Sequential(nn.Linear(6, 2**15), nn.Linear(2**15, 2**15), nn.Linear(2**15, 3))


def from_checkpoint(path):
    model = Three()
    model.load_state_dict(torch.load(path)["model"])
    return model.to("cpu")


def from_trimmed_checkpoint(path):
    model, state = Three(), torch.load(path)
    del state["d.weight"]
    state.pop("d.bias")
    state["a.weight"] = state.pop("first.weight")[:, :6]
    model.load_state_dict(state, strict=False)
    return model


class AsksItsDevice(Three):
    def forward(self, x):
        device = next(self.parameters()).device
        h = self.b(self.a(x.to(device)))
        h = h + torch.ones(h.size(0), 1, device=device) + torch.ones(1, device=device) + torch.ones(1).to(device)
        return self.d(self.c(h))


class CountsFeatures(Three):
    def forward(self, x):
        h = self.a(x).unsqueeze(1)
        features = 1
        for size in h.size()[1:]:
            features *= size
        h = self.b(h.view(-1, features))
        assert isinstance(3, int)
        return self.d(self.c(h.view(-1, int(np.prod(h.shape[1:])))))


class LoopsOverSamples(Three):
    def forward(self, x):
        return self.d(torch.stack([self.c(row) for row in self.b(self.a(x))]))


class CountsSteps(Three):
    def forward(self, x):
        return self.d(sum(self.c(self.b(self.a(x))) for _ in range(x.size(1))))


class Packed(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.lstm = nn.Embedding(20, 6), nn.LSTM(6, 6, batch_first=True)
        self.mix, self.out = nn.Linear(6, 6), nn.Linear(6, 3)

    def forward(self, tokens, lengths):
        packed = pack_padded_sequence(self.embed(tokens), lengths.cpu(), batch_first=True, enforce_sorted=False)
        h, _ = nn.utils.rnn.pad_packed_sequence(self.lstm(packed)[0], batch_first=True)
        return self.out(self.mix(h).sum(1))


def wide(width=256, depth=6):
    return nn.Sequential(nn.Linear(6, width), *(nn.Linear(width, width) for _ in range(depth)), nn.Linear(width, 3))


def gpt2():
    from transformers import GPT2Config, GPT2LMHeadModel

    return GPT2LMHeadModel(GPT2Config(vocab_size=20, n_embd=8, n_head=2, n_layer=2, bos_token_id=0, eos_token_id=0))


def bert(folder=None):
    from transformers import AutoModelForSequenceClassification, BertConfig

    if folder is not None:
        return AutoModelForSequenceClassification.from_pretrained(folder, num_labels=3)
    sizes = {"hidden_size": 8, "num_attention_heads": 2, "num_hidden_layers": 2, "intermediate_size": 8}
    return AutoModelForSequenceClassification.from_config(BertConfig(vocab_size=20, num_labels=3, **sizes))


def llama():
    from transformers import LlamaConfig, LlamaForCausalLM

    sizes = {"hidden_size": 8, "num_attention_heads": 2, "num_hidden_layers": 2, "intermediate_size": 8}
    return LlamaForCausalLM(LlamaConfig(vocab_size=20, **sizes))


class Wrapper(nn.Module):
    def __init__(self):
        super().__init__()
        self.gpt, self.drop, self.head = gpt2().transformer, nn.Dropout(0.2), nn.Linear(8, 3)

    def forward(self, input_ids, attention_mask):
        hidden = self.gpt(input_ids, attention_mask=attention_mask, use_cache=True).last_hidden_state
        return self.head(self.drop(hidden.mean(1)))
