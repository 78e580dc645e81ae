"""Parts that step on their own give what one plain loop over the whole model gives."""

import copy
import math

import pytest
import torch
from torch import nn

from splitrt._errors import InputError
from splitrt._job.code import Code
from splitrt._job.settings import TrainSettings
from splitrt._model.building.tensor_slots import Slots
from splitrt._training.optimizers import Optimizers
from splitrt._training.part_optimizer import PartOptimizers, extra_bytes, parameter_names
from splitrt._training.schedules import RateTable, named_schedule

BATCHES = 5
RULES = """
import splitrt

class Scale(splitrt.GradientRule):
    def __init__(self, suffix):
        self.suffix = suffix

    def start(self, round, parameters):
        self.factor = 1 + round

    def apply(self, parameters):
        for name, parameter in parameters.items():
            if name.endswith(self.suffix):
                parameter.grad *= self.factor

class Broken(splitrt.GradientRule):
    def apply(self, parameters):
        parameters["nowhere"]

class Stranger:
    pass
"""


class Net(nn.Module):
    def __init__(self, sparse):
        super().__init__()
        self.embed = nn.Embedding(7, 4, sparse=sparse)
        self.frozen, self.body, self.unused = nn.Linear(4, 4).requires_grad_(False), nn.Linear(4, 4), nn.Linear(4, 4)
        self.head = nn.Linear(4, 7)
        if not sparse:
            self.head.weight = self.embed.weight

    def forward(self, batch):
        tokens = torch.randint(7, (12,), generator=torch.Generator().manual_seed(batch))
        return nn.functional.cross_entropy(self.head(self.body(self.frozen(self.embed(tokens))).tanh()), tokens.flip(0))


def net(sparse=False):
    torch.manual_seed(0)
    return Net(sparse)


def train_in_parts(model, train, cuts=(1, 3), folder=None, round_number=1):
    source = named_schedule(train, Code(folder))
    rates = RateTable(source, train, BATCHES).rates(round_number - 1, 1) if source else ()
    optimizers = PartOptimizers(Optimizers(train), Code(folder), parameter_names(Slots(model)))
    trained = [(name, parameter) for name, parameter in model.named_parameters() if parameter.requires_grad]
    shares = (trained[: cuts[0]], trained[cuts[0] : cuts[1]], trained[cuts[1] :])
    parts = [optimizers.make(dict(share), round_number, rates=rates) for share in shares]
    for batch in range(BATCHES):
        model(batch).backward()
        if train.algorithm.step_follows(batch, BATCHES):
            norm = math.sqrt(sum(part.squared_norm() for part in parts)) if train.clip_grad_norm else None
            for part in parts:
                part.step(norm)
    return model.state_dict()


def train_plainly(model, optimizer, accumulate=1, proximal_mu=0, clip_grad_value=None, clip_grad_norm=None, rule=None):
    start = copy.deepcopy(model)
    for batch in range(BATCHES):
        (model(batch) / accumulate).backward()
        if (batch + 1) % accumulate and batch + 1 < BATCHES:
            continue
        for parameter, anchor in zip(model.parameters(), start.parameters(), strict=True):
            if parameter.grad is not None:
                parameter.grad += proximal_mu * (parameter - anchor).detach()
        if rule:
            rule(model)
        if clip_grad_value:
            nn.utils.clip_grad_value_(model.parameters(), clip_grad_value)
        if clip_grad_norm:
            nn.utils.clip_grad_norm_(model.parameters(), clip_grad_norm)
        optimizer.step()
        optimizer.zero_grad()
    return model.state_dict()


FEATURES = [{"accumulate": 3}, {"proximal_mu": 0.7}, {"clip_grad_value": 0.05}, {"clip_grad_norm": 0.1}]
TOGETHER = {key: value for feature in FEATURES for key, value in feature.items()}
SGD = {"name": "SGD", "lr": 0.5}


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("settings", [*FEATURES, TOGETHER, {"clip_grad_norm": 1000, "accumulate": 9}], ids=str)
def test_each_setting_equals_its_definition_under_any_cuts(settings, sparse):
    def plainly(**options):
        model = net(sparse)
        model.embed.sparse = False  # torch's own clipping takes only dense gradients.
        return train_plainly(model, torch.optim.SGD(model.parameters(), lr=0.5), **options)

    expected = plainly(**settings)
    assert not torch.allclose(expected["body.weight"], plainly()["body.weight"], atol=1e-3)
    for cuts in ((0, 0), (1, 3), (2, 9)):
        result = train_in_parts(net(sparse), TrainSettings(optimizer=SGD, **settings), cuts)
        torch.testing.assert_close(result, expected, atol=1e-6, rtol=0)


def test_without_these_settings_every_bit_is_torchs():
    model = net()
    expected = train_plainly(model, torch.optim.AdamW(model.parameters()))
    torch.testing.assert_close(
        train_in_parts(net(), TrainSettings(optimizer={"name": "AdamW"})), expected, atol=0, rtol=0
    )


def test_a_users_rule_comes_after_the_proximal_term_and_before_clipping(tmp_path):
    (tmp_path / "rules.py").write_text(RULES)
    train = TrainSettings(optimizer=SGD, gradient_rule={"name": "rules.py:Scale", "suffix": "bias"}, **TOGETHER)

    def rule(model):
        model.body.bias.grad *= 3
        model.head.bias.grad *= 3

    model = net()
    expected = train_plainly(model, torch.optim.SGD(model.parameters(), lr=0.5), rule=rule, **TOGETHER)
    torch.testing.assert_close(train_in_parts(net(), train, folder=tmp_path, round_number=2), expected)


def test_the_first_matching_group_wins_and_the_schedule_moves_every_group():
    groups = [
        {"match": ["*.bias"], "weight_decay": 0, "lr": 0.3},
        {"match": "head", "lr": 0.02, "betas": [0.5, 0.9]},  # Its weight's first name is embed.weight.
    ]
    optimizer = {"name": "AdamW", "lr": 0.1, "weight_decay": 0.4, "groups": groups}
    train = TrainSettings(optimizer=optimizer, schedule={"name": "CosineAnnealingLR", "T_max": 3, "eta_min": 0.01})

    model = net()
    plain_groups = [
        {"params": [model.body.bias, model.head.bias], "weight_decay": 0, "lr": 0.3},
        {"params": [model.head.weight], "lr": 0.02, "betas": (0.5, 0.9)},
        {"params": [model.body.weight]},
    ]
    plain = torch.optim.AdamW(plain_groups, lr=0.1, weight_decay=0.4)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(plain, T_max=3, eta_min=0.01)
    for _ in range(2):
        plain.step()
        schedule.step()
    torch.testing.assert_close(train_in_parts(net(), train, round_number=3), train_plainly(model, plain))


def test_clipping_leaves_alone_a_gradient_that_shares_its_memory():
    weight, crossing = nn.Parameter(torch.zeros(4)), torch.ones(4)
    weight.grad = crossing.view(4)
    PartOptimizers(Optimizers(TrainSettings(clip_grad_value=0.1))).make({"weight": weight}, 1).step()
    assert crossing.tolist() == [1, 1, 1, 1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"optimizer": SGD | {"groups": [{"match": ["body", "haed"]}]}}, "'haed' matches no parameter.*head"),
        ({"optimizer": SGD | {"groups": [{"lr": 1}]}}, r"groups\[0\] needs match"),
        ({"optimizer": SGD | {"groups": {"match": ["*"]}}}, "list of tables"),
        ({"optimizer": SGD | {"groups": [{"match": "*", "momentun": 1}]}}, "Did you mean momentum"),
        ({"optimizer": SGD | {"groups": [{"match": "*", "lr": -1}]}}, r"groups\[0\]: SGD refuses"),
        ({"optimizer": SGD | {"groups": [{"match": "*", "name": "Adam"}]}}, "share one optimizer"),
        ({"optimizer": {"name": "SparseAdam"}, "proximal_mu": 0.1}, "dense"),
        ({"gradient_rule": "rules.py:Broken"}, r"fails in apply\(\): KeyError.*rules.py, line"),
        ({"gradient_rule": "rules.py:Stranger"}, "derives from splitrt.GradientRule"),
        ({"gradient_rule": "os:getcwd"}, "may not import os"),
    ],
)
def test_wrong_settings_are_refused(tmp_path, settings, message):
    (tmp_path / "rules.py").write_text(RULES)
    with pytest.raises(InputError, match=message):
        train_in_parts(net(), TrainSettings(**settings), folder=tmp_path)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"clip_grad_norm": 1}, 0),
        ({"proximal_mu": 0.1}, 1000),
        ({"accumulate": 2}, 300),
        ({"optimizer": SGD | {"groups": [{"match": "*", "momentum": 0.9}]}}, 1000),
    ],
)
def test_extra_memory(settings, expected):
    assert extra_bytes(TrainSettings(**settings), trained_bytes=1000, saved_bytes=300) == expected
