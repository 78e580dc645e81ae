"""Ordinary PyTorch, one kind to a class. Each holds what its owner wrote: a model, data, and perhaps a step."""

from collections import namedtuple
from dataclasses import dataclass

import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint
from torch.utils.data import IterableDataset, TensorDataset

SAMPLES = {"a": 24, "b": 17, "test": 20}


def draw(client):
    return torch.Generator().manual_seed(SAMPLES[client])


def vectors(client, path=None):
    x = torch.randn(SAMPLES[client], 6, generator=draw(client))
    return TensorDataset(x, x[:, :3].argmax(1))


def sequences(client, path=None):
    x = torch.randn(SAMPLES[client], 5 if client == "a" else 7, 6, generator=draw(client))
    return TensorDataset(x, x[:, 0, :3].argmax(1))


def token_rows(client, length):
    return (torch.randint(10, (SAMPLES[client], 1), generator=draw(client)) + torch.arange(length)) % 10


def mlp(*middle):
    return nn.Sequential(nn.Linear(6, 8), nn.Tanh(), *middle, nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 3))


class Four(nn.Module):
    def __init__(self):
        super().__init__()
        self.a, self.b, self.c, self.head = nn.Linear(6, 8), nn.Linear(8, 8), nn.Linear(8, 8), nn.Linear(8, 3)

    def features(self, x):
        return self.c(self.b(self.a(x).tanh()).tanh()).tanh()

    def forward(self, x):
        return self.head(self.features(x))


class Kind:
    build = Four
    load = vectors

    @classmethod
    def test(cls):
        return cls.load("test")


# Models as people write them.


class LoopOverTime(Kind):
    load = sequences

    class build(nn.Module):
        def __init__(self):
            super().__init__()
            self.inp, self.low, self.high = nn.Linear(6, 8), nn.LSTMCell(8, 8), nn.GRUCell(8, 8)
            self.head = nn.Linear(8, 3)

        def forward(self, x):
            state, top, outputs = None, None, []
            for column in self.inp(x).unbind(1):
                state = self.low(column, state)
                top = self.high(state[0].relu(), top)
                outputs.append(top)
            return self.head(torch.stack(outputs).mean(0))


class Reverse(torch.autograd.Function):
    @staticmethod
    def forward(context, x, strength):
        context.strength = strength
        return x.view_as(x)

    @staticmethod
    def backward(context, gradient):
        return -context.strength * gradient, None


reverse = Reverse.apply


class CustomBackward(Kind):
    class build(Four):
        def forward(self, x):
            return self.head(self.c(reverse(self.b(Reverse.apply(self.a(x), 0.5)), 2.0)))


class CustomBackwardAfterBranch(Kind):
    class build(Four):
        def forward(self, x):
            h = self.a(x)
            return self.head(reverse(self.c(self.b(h if h.mean() > 0 else -h)), 0.5))


class Compiled(Kind):
    def build():
        return torch.compile(mlp(torch.compile(nn.Linear(8, 8), backend="eager")), backend="eager")


class Parallel(Kind):
    def build():
        return nn.DataParallel(Four())


class Fields(dict):
    __getattr__ = dict.get


@dataclass(frozen=True)
class Extras:
    size: torch.Tensor


class OutputClasses(Kind):
    class build(Four):
        def forward(self, x):
            h = self.features(x)
            return Fields(logits=self.head(h), extras=Extras(h.square().mean()))

    def step(model, batch):
        output = model(batch[0])
        return F.cross_entropy(output.logits, batch[1]) + output.extras.size


class GradientHooks(Kind):
    class build(Four):
        def __init__(self):
            super().__init__()
            for weight in self.parameters():
                weight.register_hook(lambda gradient: gradient.clamp(-0.01, 0.01))

        def forward(self, x):
            h = self.features(x)
            if h.requires_grad:
                h.register_hook(lambda gradient: 3 * gradient)
            return self.head(h)


class Scaled(nn.Linear):
    def __init__(self):
        super().__init__(8, 8)
        self.weight.gain = 0.5

    def forward(self, x):
        return super().forward(x) * self.weight.gain


class ParameterAttributes(Kind):
    def build():
        return mlp(Scaled())


class Codebook(nn.Module):
    def __init__(self):
        super().__init__()
        self.codes = nn.Parameter(torch.randn(4, 8), requires_grad=False)

    def forward(self, z):
        nearest = torch.cdist(z.detach(), self.codes).argmin(1)
        chosen = self.codes[nearest]
        if self.training:
            self.codes.data.index_add_(0, nearest, 0.05 * (z.detach() - chosen))
        return z + 0.1 * chosen


class MovingAverage(Kind):
    def build():
        return mlp(Codebook())


class RunningValueAtTheTop(Kind):
    class build(Four):
        def __init__(self):
            super().__init__()
            self.register_buffer("centre", torch.zeros(8))

        def forward(self, x):
            h = self.features(x)
            if self.training:
                self.centre = 0.9 * self.centre + 0.1 * h.detach().mean(0)
            return self.head(h - self.centre)


class QuantizationAware(Kind):
    def build():
        from torch.ao import quantization

        model = nn.Sequential(quantization.QuantStub(), *mlp(), quantization.DeQuantStub())
        model.qconfig = quantization.get_default_qat_qconfig("x86")
        return quantization.prepare_qat(model.train())


class Checkpointing(Kind):
    load = sequences

    class build(Four):
        def __init__(self):
            super().__init__()
            self.norm = nn.BatchNorm1d(8)

        def forward(self, x):
            h = checkpoint(lambda h: self.norm(self.b(h).flatten(0, 1)), self.a(x), use_reentrant=False)
            return self.head(checkpoint(self.c, h, use_reentrant=True).view(len(x), -1, 8).mean(1))


class Recomputed(nn.Sequential):
    def forward(self, x):
        return checkpoint(super().forward, x, use_reentrant=False)


class CheckpointingInsideABlock(Kind):
    def build():
        return mlp(Recomputed(nn.Linear(8, 8), nn.Tanh()))


class FeaturesFromAHook(Kind):
    class build(Four):
        def __init__(self):
            super().__init__()
            self.seen = {}
            self.a.register_forward_hook(lambda module, args, output: self.seen.update(early=output))

    def step(model, batch):
        return F.cross_entropy(model(batch[0]), batch[1]) + model.seen["early"].square().mean()


class KeptInEvaluation(Kind):
    def build():
        return mlp(nn.Sequential(nn.BatchNorm1d(8), nn.Dropout(0.5)).eval())

    def begin(model):
        model.train()[2].eval()


def padded_tokens(client, path=None):
    rows = token_rows(client, 9) + 3
    return [{"input_ids": row[: 4 + index % 5], "labels": row[:4]} for index, row in enumerate(rows)]


def pad_tokens(rows):
    ids = nn.utils.rnn.pad_sequence([row["input_ids"] for row in rows], batch_first=True)
    return {"input_ids": ids, "attention_mask": (ids > 0).long(), "labels": torch.stack([r["labels"] for r in rows])}


class EncoderDecoder(Kind):
    load, collate = padded_tokens, pad_tokens

    def build():
        from transformers import T5Config, T5ForConditionalGeneration

        sizes = {"vocab_size": 16, "d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 2, "num_heads": 2}
        model = T5ForConditionalGeneration(T5Config(**sizes, dropout_rate=0.0, decoder_start_token_id=0))
        model.gradient_checkpointing_enable()
        return model

    def implied_step(model, batch):
        return model(**batch).loss


# Steps.


class OwnLoss(Kind):
    def load(client, path=None):
        return [({"tokens": row, "labels": row}, row) for row in token_rows(client, 6)]

    class build(nn.Module):
        def __init__(self):
            super().__init__()
            self.embed, self.mix, self.out = nn.Embedding(10, 8), nn.GRU(8, 8, batch_first=True), nn.Linear(8, 10)

        def forward(self, tokens, labels):
            following = labels[:, 1:].flatten()
            logits = self.out(self.mix(self.embed(tokens))[0])
            return {"loss": F.cross_entropy(logits[:, :-1].flatten(0, 1), following), "logits": logits}

    def implied_step(model, batch):
        return model(**batch[0])["loss"]


class TwoViews(Kind):
    def step(model, batch):
        one, other = model(batch[0]), model(batch[0].flip(1))
        return F.cross_entropy(one, batch[1]) + F.mse_loss(one, other), one, batch[1]


class StepCallsTheParts(Kind):
    def step(model, batch):
        early = model.a(batch[0])
        with torch.no_grad():
            hint = model.b(early)
        return F.cross_entropy(model.head(model.c(early + hint) + early), batch[1])


class StepReadsTheHead(Kind):
    def step(model, batch):
        return F.cross_entropy(model(batch[0]), batch[1]) + 0.1 * model.head.weight.abs().sum()


class Lightning(Kind):
    def build():
        import lightning
        import torchmetrics

        class Module(lightning.LightningModule):
            def __init__(self):
                super().__init__()
                self.body, self.accuracy = Four(), torchmetrics.Accuracy("multiclass", num_classes=3)

            def training_step(self, batch, index):
                scores = self.body(batch[0])
                self.accuracy.update(scores, batch[1])
                return {"loss": F.cross_entropy(scores, batch[1], weight=torch.tensor([5.0, 1, 1]))}

            def configure_optimizers(self):
                return torch.optim.SGD(self.parameters(), lr=0.1)

        return Module()

    def implied_step(model, batch):
        return model.training_step(batch, 0)["loss"]


# Batches.


class DictRows(Kind):
    def load(client, path=None):
        return [{"x": x, "label": y, "file": f"{client}/{index}"} for index, (x, y) in enumerate(vectors(client))]

    def step(model, batch):
        assert all(isinstance(name, str) for name in batch["file"])
        return F.cross_entropy(model(batch["x"]), batch["label"])


Triple = namedtuple("Triple", ["x", "tasks", "weight"])


class Triples(Kind):
    def load(client, path=None):
        return [Triple(x, [int(y), int(y) % 2], 0.5 + int(y)) for x, y in vectors(client)]

    def step(model, batch):
        scores = model(batch.x)
        losses = F.cross_entropy(scores, batch.tasks[0], reduction="none") * batch.weight.float()
        return losses.mean() + F.cross_entropy(scores[:, :2], batch.tasks[1])


class Ragged(Kind):
    def load(client, path=None):
        return [(x[: 1 + index % 5], y) for index, (x, y) in enumerate(sequences(client))]

    class collate:
        """A batch of the user's own class, whose list has an item for each sample."""

        def __call__(self, rows):
            return RaggedBatch(rows)

    def step(model, batch):
        scores = model(torch.cat(batch.items)).split([len(item) for item in batch.items])
        return F.cross_entropy(torch.stack([each.mean(0) for each in scores]), batch.labels)


class RaggedBatch:
    def __init__(self, rows):
        self.items, self.labels = [x for x, _ in rows], torch.stack([y for _, y in rows])


class Rows(IterableDataset):
    def __init__(self, client):
        self.rows = vectors(client)

    def __iter__(self):
        return iter(self.rows)


class Streamed(Kind):
    def load(client, path=None):
        return Rows(client)


class LastBatchOfOne(Kind):
    drop_last = True

    def build():
        return mlp(nn.BatchNorm1d(8))


# Jobs that leave a doubt.


class EqualAxes(Kind):
    def load(client, path=None):
        return TensorDataset(token_rows(client, 10), token_rows(client, 10).roll(1, 1))

    def build():
        return nn.Sequential(nn.Embedding(10, 8), nn.Linear(8, 8), nn.Linear(8, 10))


class FeaturesFirst(Kind):
    class build(Four):
        def forward(self, x):
            return (h := self.features(x)), self.head(h)


class LossTermBesideScores(Kind):
    class build(Four):
        def forward(self, x):
            return self.head(h := self.features(x)), h.square().mean()


class LossTermOfEachSample(Kind):
    class build(Four):
        def forward(self, x):
            return {"logits": self.head(h := self.features(x)), "kl": h.square().sum(1)}


class ConfidenceBesideScores(Kind):
    class build(Four):
        def forward(self, x):
            return (scores := super().forward(x)), scores.softmax(1).amax(1)


class OwnDropout(nn.Module):
    def forward(self, x):
        return F.dropout(x, 0.5, self.training)


class InheritedMode(Kind):
    class Noise(OwnDropout):
        pass

    def build():
        return mlp(InheritedMode.Noise().eval())


class PretrainedWithAPartInEvaluation(Kind):
    class Backbone(nn.Sequential):
        from_pretrained = None

    def build():
        return mlp(PretrainedWithAPartInEvaluation.Backbone(nn.Linear(8, 8), nn.BatchNorm1d(8).eval()))


class PairOrTwoArguments(Kind):
    def load(client, path=None):
        return [((x, torch.ones(1)), y) for x, y in vectors(client)]

    class build(Four):
        def forward(self, batch, temperature=1.0):
            return super().forward(batch[0] if isinstance(batch, list) else batch) / temperature


class CarriedState(Kind):
    class build(Four):
        def __init__(self):
            super().__init__()
            self.hidden = torch.zeros(8)

        def forward(self, x):
            h = self.c(self.b(self.a(x) + self.hidden))
            self.hidden = h.detach().mean(0)
            return self.head(h)


steps_taken = 0


class CountsInAGlobal(Kind):
    """The count is only for a log."""

    def step(model, batch):
        global steps_taken
        steps_taken += 1
        return F.cross_entropy(model(batch[0]), batch[1])


# Jobs that cannot be right.


class FloatTargets(Kind):
    def load(client, path=None):
        x, _ = vectors(client).tensors
        return TensorDataset(x, (x[:, :3] > 0).float())


class RowsWithoutAStep(Kind):
    load = DictRows.load


class LossWithParameters(Kind):
    class loss(nn.Module):
        def __init__(self):
            super().__init__()
            self.anchors = nn.Parameter(torch.eye(3))

        def forward(self, embedding, labels):
            return F.cross_entropy(embedding @ self.anchors, labels)


built = []


class LossReadsAGlobalModel(Kind):
    def build():
        built.append(mlp())
        return built[-1]

    def loss(output, labels):
        return F.cross_entropy(output, labels) + sum(weight.abs().sum() for weight in built[-1].parameters())


class StepCallsBackward(Kind):
    def step(model, batch):
        loss = F.cross_entropy(model(batch[0]), batch[1])
        loss.backward(retain_graph=True)
        return loss


class StepUsesAutocast(Kind):
    def step(model, batch):
        with torch.autocast("cpu"):
            return F.cross_entropy(model(batch[0]), batch[1])


class MaskInAClosure(Kind):
    def build():
        model, mask = mlp(), torch.rand(8, 8) > 0.5
        model[2].weight.register_hook(lambda gradient: gradient * mask)
        return model


# Figures.


class IgnoredLabel(Kind):
    def load(client, path=None):
        x = torch.randn(SAMPLES[client], 6, 3, generator=draw(client))
        labels = x[:, :3].argmax(1)
        labels[::2, 0] = 1
        return TensorDataset(x, labels)

    def build():
        return nn.Sequential(nn.Conv1d(6, 8, 1), nn.Tanh(), nn.Conv1d(8, 3, 1))

    def loss(output, labels):
        return F.cross_entropy(output, labels, ignore_index=1)
