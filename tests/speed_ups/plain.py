"""The rules of a round's training in plain PyTorch, with nothing from splitrt. The model is an `nn.Sequential`."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import nn

from tests.live import tiny
from tests.live.harness import BATCH_SIZE


@dataclass
class Rules:
    #: By client: its helper and its cuts. An unsplit client has neither.
    plan: dict
    shared: bool = False
    tail_average: bool = False
    clip_spikes: bool = False
    sequential: bool = False
    #: The replayed steps after each fresh batch, and how many batches are kept for them.
    replay: int = 0
    kept: int = 16
    #: For a client, a round and a replayed step's number: a number from 0 up to 1, which picks among those batches.
    draw: Callable | None = None
    stale: bool = False
    #: By client, its batches in each round, in place of one pass. If `balanced` gives them, updates are scaled too.
    batches: dict = field(default_factory=dict)
    balanced: dict = field(default_factory=dict)
    batch_sizes: dict = field(default_factory=dict)
    drop_last: bool = False
    #: One pass runs into the next, so that all batches are full.
    wraps: bool = False
    lockstep: bool = False
    accumulate: int = 1
    optimizer: dict = field(default_factory=lambda: {"name": "SGD", "lr": 0.05, "momentum": 0.9})
    #: The factor on the learning rate, for a client or a helper, and one of its steps in this round.
    schedule: Callable = lambda device, step: 1.0
    proximal_mu: float = 0.0
    #: From a gradient to the one that takes its place.
    gradient_rule: Callable = lambda gradient: gradient
    #: The same for a rule with state, given the client and the parameter's name too; and what it does at the end.
    remembering: Callable = lambda client, key, gradient: gradient
    finish: Callable = lambda client, key, weight: None
    #: The keys that are personal, and by client the values that it has of them.
    local: frozenset = frozenset()
    personal: dict = field(default_factory=dict)
    clip_value: float = math.inf
    clip: float | None = None
    #: A client, and how many of its batches count before it is lost.
    lost: tuple = ("", 0)

    def new_optimizer(self, parameter):
        options = dict(self.optimizer)
        return getattr(torch.optim, options.pop("name"))([parameter], **options)

    def take_step(self, optimizer, factor):
        optimizer.param_groups[0]["lr"] = self.optimizer["lr"] * factor
        optimizer.step()


class Client:
    def __init__(self, name, model, rules, number, load):
        self.name, self.model, self.rules, self.data = name, copy.deepcopy(model), rules, load(name)
        self.model.load_state_dict(rules.personal.get(name, {}), strict=False)
        self.helper, (a, b) = rules.plan[name] or (None, (0, 0))
        self.first, self.rest = self.model[:a], self.model[a:]
        self.trained = {key: each for key, each in self.model.named_parameters() if each.requires_grad}
        self.start = {key: each.detach().clone() for key, each in self.trained.items()}
        in_part2 = {key for key in self.trained if a <= int(key.split(".")[0]) < b}
        #: A personal parameter is shared with nobody, so its label has the client's name.
        self.labels = {key: (key, name) if key in rules.local else key for key in in_part2 if rules.shared}
        self.shared = {label: self.trained[key] for key, label in self.labels.items()}
        self.own = {key: each for key, each in self.trained.items() if key not in self.labels}
        self.optimizers = [rules.new_optimizer(each) for each in self.own.values()]
        size = rules.batch_sizes.get(name, BATCH_SIZE)
        one_pass = torch.arange(len(self.data)).repeat(size if rules.wraps else 1).split(size)
        one_pass = [each for each in one_pass if len(each) == size or not rules.drop_last]
        count = (rules.batches | rules.balanced).get(name, len(one_pass))
        self.batches = [one_pass[((number - 1) * count + index) % len(one_pass)] for index in range(count)]
        self.steps = math.ceil(count / rules.accumulate)
        self.begun, self.kept, self.round = {}, [], number
        self.late = {key for key in self.trained if int(key.split(".")[0]) >= a}

    def begin(self, batch):
        """The batch passes a copy of part-1 as it is now. What the layers change themselves stays changed."""
        then = copy.deepcopy(self.first)
        then.zero_grad()
        self.begun[batch] = then, then(self.data[self.batches[batch]][0])
        self.first.load_state_dict(then.state_dict())

    def add_gradient(self, batch):
        inputs, labels = self.data[self.batches[batch]]
        if not self.rules.stale:
            hidden = self.first(inputs)
            self.kept.append((hidden.detach().clone().requires_grad_(hidden.requires_grad), labels))
            (nn.functional.cross_entropy(self.rest(hidden), labels) / self.rules.accumulate).backward()
            return
        if batch == 0:
            self.begin(0)
        then, hidden = self.begun.pop(batch)
        self.kept.append((hidden.detach().clone().requires_grad_(hidden.requires_grad), labels))
        (nn.functional.cross_entropy(self.rest(hidden), labels) / self.rules.accumulate).backward()
        for now, old in zip(self.first.parameters(), then.parameters(), strict=True):
            if old.grad is not None:
                now.grad = old.grad if now.grad is None else now.grad + old.grad
        if batch + 1 < len(self.batches):
            self.begin(batch + 1)

    def step(self, number):
        """Steps its own parameters, and returns the gradients of the shared ones."""
        rules = self.rules
        self.model.zero_grad()
        for batch in range(len(self.batches))[number * rules.accumulate : (number + 1) * rules.accumulate]:
            self.add_gradient(batch)
        return self.finish_step(self.trained, number)

    def replay(self, after, within):
        """A step of part-2 and part-3 on a kept batch, at the rate of the next fresh one."""
        rules, kept = self.rules, self.kept[-self.rules.kept :]
        chance = rules.draw(self.name, self.round, len(self.batches) + after * rules.replay + within)
        hidden, labels = kept[int(chance * len(kept))]
        self.model.zero_grad()
        nn.functional.cross_entropy(self.rest(hidden.clone()), labels).backward()
        return self.finish_step(self.late, min(after + 1, self.steps - 1))

    def finish_step(self, keys, number):
        rules = self.rules
        for key in keys:
            each = self.trained[key]
            pulled = each.grad + rules.proximal_mu * (each.detach() - self.start[key])
            pulled = rules.remembering(self.name, key, pulled)
            each.grad = rules.gradient_rule(pulled).clamp(-rules.clip_value, rules.clip_value)
        if rules.clip:
            nn.utils.clip_grad_norm_(self.model.parameters(), rules.clip)
        for optimizer in self.optimizers:
            rules.take_step(optimizer, rules.schedule(self.name, number))
        return {key: each.grad for key, each in self.shared.items()}

    def work_in(self, turn, turns):
        """What it does in that turn, by its place there: the replayed steps of its last batch, and then a fresh one."""
        rules, work = self.rules, {}
        replay = rules.replay if self.helper else 0
        for own in range(rules.lost[1] if self.name == rules.lost[0] else self.steps + 1):
            spread = turns if own == self.steps else math.ceil((own + 1) * turns / self.steps) - 1
            if turn == (own if rules.lockstep else spread):
                work |= {within: partial(self.replay, own - 1, within) for within in range(replay if own else 0)}
                work |= {replay: partial(self.step, own)} if own < self.steps else {}
        return work


def put(parameters, values):
    for key, parameter in parameters.items():
        parameter.data.copy_(values[key])


def usual_norm(norms):
    return sum(norms) / len(norms) if len(norms) <= 10 else 0.9 * usual_norm(norms[:-1]) + 0.1 * norms[-1]


def train_together(clients, rules):
    """The clients of one helper."""
    weights = {key: nn.Parameter(each.detach().clone()) for client in clients for key, each in client.shared.items()}
    optimizers = {key: rules.new_optimizer(weight) for key, weight in weights.items()}
    turns, late_weights, norms = max(client.steps for client in clients), [], {}

    def step(gradients, number):
        for key, weight in weights.items():
            holders = [client for client in clients if key in client.shared]
            per_batch = sum(len(each.data) for each in holders) / sum(len(each.batches) for each in holders)
            terms = [gradients[c][key] * len(c.data) / len(c.batches) / per_batch for c in holders if c in gradients]
            if terms:
                weight.grad = sum(terms) / len(terms)
                if rules.clip_spikes:
                    earlier = norms.setdefault(key, [])
                    if len(earlier) >= 3 and weight.grad.any():
                        weight.grad *= (1.5 * usual_norm(earlier) / weight.grad.norm()).clamp(0.1, 1)
                    earlier.append(weight.grad.norm())
                factor = 1 / math.sqrt(len(holders)) if rules.sequential else math.sqrt(len(terms))
                rules.take_step(optimizers[key], factor * rules.schedule(clients[0].helper, number))
        for client in clients:
            put(client.shared, weights)

    for turn in range(turns + 1):
        work = {client: client.work_in(turn, turns) for client in sorted(clients, key=lambda each: each.name)}
        for together in [[client] for client in work] if rules.sequential else [work]:
            for place in range(rules.replay + 1):
                step({c: work[c][place]() for c in together if place in work[c]}, min(turn, turns - 1))
        if rules.tail_average and turn >= turns // 2 and any(work.values()):
            late_weights.append({key: weight.detach().clone() for key, weight in weights.items()})
    for client in clients if late_weights else ():
        put(client.shared, {key: sum(each[key] for each in late_weights) / len(late_weights) for key in weights})


def train_clients(model, rules, number, load):
    """Those that finish the round, as they are then."""
    clients = [Client(name, model, rules, number, load) for name in rules.plan]
    for helper in {client.helper for client in clients}:
        train_together([client for client in clients if client.helper == helper], rules)
    for client in clients:
        for key, each in client.trained.items():
            rules.finish(client.name, key, each.detach())

    # FedNova: how far each client's steps go on a constant gradient.
    momentum = rules.optimizer.get("momentum", 0.0)
    lengths = {c: sum(sum(momentum**age for age in range(step + 1)) for step in range(c.steps)) for c in clients}
    mean_length = sum(len(c.data) * lengths[c] for c in clients) / sum(len(c.data) for c in clients)
    for client in clients if rules.balanced else ():
        update_factor, start = mean_length / lengths[client], client.start
        put(client.own, {key: start[key] + update_factor * (each - start[key]) for key, each in client.own.items()})
    return [client for client in clients if client.name != rules.lost[0]]


def mean_of(clients):
    states, samples = [client.model.state_dict() for client in clients], [len(client.data) for client in clients]
    return {
        key: sum(state[key].double() * count for state, count in zip(states, samples, strict=True)) / sum(samples)
        if tensor.is_floating_point()
        else max(state[key] for state in states)
        for key, tensor in states[0].items()
    }


def train_round(model, rules, number, load=tiny.load):
    model.load_state_dict(mean_of(train_clients(model, rules, number, load)))
    return model.state_dict()
