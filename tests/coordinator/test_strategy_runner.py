"""What the coordinator makes of a strategy: its selection, its result and its state."""

import dataclasses
import enum
import itertools
import logging
import math
import random
import subprocess
import sys
import threading
from collections import Counter, defaultdict, deque
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import splitrt
from splitrt._coordinator.aggregation.strategy_runner import (
    StrategyRunner,
    load_strategy,
    needs_only_mean,
    sample_clients,
)
from splitrt._job.code import Code
from splitrt._job.settings import TrainSettings
from splitrt._runs.strategy_state import StateFormat
from splitrt.strategies import FedAvg, FedOpt

CLIENTS = [f"c{index}" for index in range(10)]


def runner(strategy, /, **train):
    weights = {"w": torch.zeros(2), "count": torch.tensor(0)}
    model = SimpleNamespace(
        trained=lambda: weights,
        trained_parameter_names=lambda: frozenset("w"),
        trained_shape=lambda name: tuple(weights[name].shape),
    )
    warnings, uploads = [], SimpleNamespace(pre_average=False, updates=list)
    made = StrategyRunner(strategy, TrainSettings(**train), model, uploads, warnings.append)
    made.warnings = warnings
    return made


def returning(value):
    return type("Mine", (splitrt.Strategy,), dict.fromkeys(("select", "aggregate"), lambda *_: value))()


def test_samples_are_even_follow_the_seed_and_change_little_when_a_client_is_absent():
    samples = [sample_clients(CLIENTS, 3, 0, number) for number in range(1, 1001)]
    counts = Counter(client for sample in samples for client in sample)
    assert len(counts) == 10 and all(250 < count < 350 for count in counts.values())
    assert samples[:5] != [sample_clients(CLIENTS, 3, 1, number) for number in range(1, 6)]
    for number, sample in enumerate(samples[:50], 1):
        assert set(sample) - {"c0"} <= set(sample_clients(reversed(CLIENTS[1:]), 3, 0, number))


def test_a_round_that_is_tried_again_does_not_ask_a_strategy_twice():
    class Rotating(splitrt.Strategy):
        turn = 0

        def select(self, round, clients):
            self.turn += 1
            return [clients[self.turn]]

    rotating = runner(Rotating())
    assert [rotating.select(number, CLIENTS) for number in (1, 1, 2)] == [["c1"], ["c1"], ["c2"]]


@pytest.mark.parametrize(
    ("answer", "words"), [(None, "NoneType"), ("c1", "a str"), ([], "0 clients"), (["x"], "'x'"), (["c1"] * 2, "twice")]
)
def test_a_wrong_selection_is_refused(answer, words):
    with pytest.raises(splitrt.InputError, match=words):
        runner(returning(answer)).select(1, CLIENTS)


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (None, "NoneType"),
        ({"w": torch.ones(2)}, "no count"),
        ({"w": torch.ones(2), "count": torch.tensor(1), "x": torch.ones(1)}, "'x'"),
        ({"w": np.ones(2), "count": torch.tensor(1)}, "ndarray for w"),
        ({"w": torch.ones(1), "count": torch.tensor(1)}, r"shape \[1\] for w"),
        ({"w": torch.full((2,), 1e300, dtype=torch.float64), "count": torch.tensor(1)}, "diverged"),
        ({"w": torch.ones(2), "count": torch.tensor(math.nan)}, "diverged"),
    ],
)
def test_wrong_weights_are_refused(answer, words):
    with pytest.raises(splitrt.SplitrtError, match=words):
        runner(returning(answer)).aggregate(1, [], 1)


def test_returned_weights_are_copied_and_take_the_models_types():
    answer = {"w": torch.ones(2, requires_grad=True), "count": torch.tensor(3.0)}
    weights = runner(returning(answer)).aggregate(1, [], 1)
    answer["w"].data.zero_()
    torch.testing.assert_close(weights, {"w": torch.ones(2), "count": torch.tensor(3)})


def test_an_override_gets_every_update_whatever_it_derives_from():
    class Clipped(FedAvg):
        def aggregate(self, round, weights, updates):
            return super().aggregate(round, weights, updates[1:])

    assert [needs_only_mean(each) for each in (FedAvg(), FedOpt(), Clipped())] == [True, True, False]
    updates = [
        splitrt.Update("c", samples, {"w": torch.tensor(value)}) for samples, value in [(9, 9.0), (1, 0.0), (3, 4.0)]
    ]
    assert Clipped().aggregate(1, {"w": torch.tensor(0.0)}, updates) == {"w": 3.0}


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"name": "FedTrimmedMean", "trim": 0.5}, "below 0.5"),
        ({"name": "FedAvg", "trim": 0.1}, "FedAvg refuses"),
        ({"name": "FedOpt", "optimizer": {"name": "Adma"}}, "Did you mean Adam"),
        ({"name": "FedOpt", "optimizer": {"name": "SGD", "rate": 1}}, "rate"),
        ({"name": "FedOpt", "optimizer": {"name": "LBFGS"}}, "closure"),
    ],
)
def test_wrong_settings_of_a_built_in_are_refused(table, words):
    with pytest.raises(splitrt.InputError, match=words):
        load_strategy(TrainSettings(strategy=table), Code(None))


def test_plain_attributes_come_back_as_they_were_and_the_rest_is_named():
    shared = torch.arange(6.0).view(2, 3)
    plain = {
        "by_round": {1: (0.1, None), ("a", 2): [True, -math.inf, 2**70]},
        "seen": {"a"},
        "counts": Counter(a=2),
        "lists": defaultdict(list, a=[1]),
        "recent": deque([1], 3),
        "score": np.float32(0.1),
        "log": Path("log.txt"),
    }
    tensors = {"a": shared, "b": shared.t(), "c": torch.tensor(1j), "d": torch.ones(0).bfloat16(), "e": np.eye(2)}
    draws = {"python": random.Random(1), "numpy": np.random.default_rng(1), "torch": torch.Generator().manual_seed(1)}
    stored = StateFormat(None, {}, {})
    data, unsaved = stored.encode({"turns": [[], itertools.count()]} | plain | {"tensors": tensors, "draws": draws})
    state, left_out = stored.decode(data)

    assert unsaved == left_out == {"turns": "count"}
    torch.testing.assert_close(state.pop("tensors"), tensors, atol=0, rtol=0)
    first, second = (
        (each["python"].random(), each["numpy"].random(), torch.rand(1, generator=each["torch"]).item())
        for each in (draws, state.pop("draws"))
    )
    assert first == second
    assert repr(state) == repr(plain)
    assert stored.encode({}) == (None, {})


@dataclasses.dataclass
class Tally:
    lock: object
    total: float = 0.0


class Phase(enum.Enum):
    EARLY, LATE = 1, 2


class Elaborate(splitrt.Strategy):
    """Its result depends on every kind of state that it has."""

    history = []  # noqa: RUF012

    def __init__(self):
        type(self).history = []  # As in a new process.
        for seed in (random.seed, np.random.seed, torch.manual_seed):
            seed(1)
        self.log, self.tally, self.phase = logging.getLogger("mine"), Tally(threading.Lock()), Phase.EARLY
        self.decay, self.optimizer = lambda epoch: self.phase.value / (1 + epoch), None
        self.token = "hf_abc123"

    def aggregate(self, round, weights, updates):
        if self.optimizer is None:
            self.net = torch.nn.Linear(2, 2)
            self.optimizer = torch.optim.Adam(self.net.parameters(), lr=0.1)
            self.schedule = torch.optim.lr_scheduler.LambdaLR(self.optimizer, self.decay)
        self.optimizer.zero_grad()
        self.net(torch.randn(2)).square().sum().backward()
        self.optimizer.step()
        self.schedule.step()
        self.history.append(round)
        with self.tally.lock:
            self.tally.total += random.random() + np.random.rand() + len(self.history) + len(self.token)
        self.phase = Phase.LATE
        return weights | {"w": self.net.bias + self.tally.total}


def test_a_resumed_strategy_goes_on_as_an_unbroken_one():
    plain = Elaborate()
    expected = [plain.aggregate(number, {}, [])["w"].detach() for number in (1, 2, 3, 4)]
    found, saved = [], None
    for number in (1, 2, 3, 4):
        resumed = runner(Elaborate(), strategy="mine.py:Elaborate")
        if saved:
            resumed.restore(saved)
        torch.rand(1)  # The coordinator draws numbers too.
        found.append(resumed.aggregate(number, [], 1)["w"])
        saved = resumed.save()
        assert not resumed.warnings and b"hf_abc123" not in saved
    torch.testing.assert_close(found, expected, atol=0, rtol=0)


def test_a_state_that_cannot_be_saved_is_refused_as_soon_as_that_shows():
    class Turns(splitrt.Strategy):
        def __init__(self, turns):
            self.turns = turns

        def select(self, round, clients):
            return [clients[next(self.turns)]]

    with pytest.raises(splitrt.InputError, match=r"turns holds a generator, .* Define state_dict"):
        runner(Turns(turn for turn in range(9)))
    first = runner(Turns(iter(range(9))))
    first.select(1, CLIENTS)
    with pytest.raises(splitrt.InputError, match=r"Cannot resume .* turns holds a range_iterator"):
        runner(Turns(iter(range(9)))).restore(first.save())


def test_the_public_interfaces_load_no_torch():
    script = "import sys, splitrt, splitrt.strategies; sys.exit(bool({'torch', 'numpy'} & sys.modules.keys()))"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.parametrize("name", ["krum.py", "mlflow_logging.py", "prometheus_exporter.py"])
def test_an_example_is_short_and_imports_nothing_private(name):
    text = (Path(__file__).parents[2] / "examples" / name).read_text()
    assert len(text.splitlines()) < 40 and "splitrt._" not in text


def test_the_manuals_strategy_goes_half_the_way_to_the_mean():
    page, names = (Path(__file__).parents[2] / "docs/extending.md").read_text(), {}
    exec(page.partition("### Your own strategy")[2].partition("```python")[2].partition("```")[0], names)
    damped = runner(names["Damped"]())
    update = splitrt.Update("a", 1, {"w": torch.ones(2), "count": torch.tensor(4)})

    assert damped.select(1, ["a", "b", "c"]) == ["b"]
    torch.testing.assert_close(damped.aggregate(1, [update], 1), {"w": torch.full((2,), 0.5), "count": torch.tensor(4)})
