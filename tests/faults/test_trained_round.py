"""Whatever goes wrong after a round has been trained, its weights are kept."""

import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from splitrt._coordinator.interrupts import HeldInterrupts
from tests.live.harness import assert_weights, plain_fedavg, summary

SMALL = {"clients": ["a", "b"], "helpers": ["h1"]}
INTERRUPT = "os.kill(os.getpid(), signal.SIGINT); time.sleep(0.01)"


def evaluating(action, round_number=2):
    return f"""
from splitrt._coordinator.evaluation.evaluator import Evaluation

def evaluate(self, *arguments, real=Evaluation.evaluate):
    if this_round() == {round_number} and first_time("evaluating"):
        {action}
    return real(self, *arguments)

Evaluation.evaluate = evaluate
"""


def strategy(method, action):
    """It counts its rounds, and spoils the weights if a resumed run has lost that count."""
    return f"""
import splitrt

class Counting(splitrt.Strategy):
    rounds = 0

    def aggregate(self, round, weights, updates):
        self.rounds += 1
        self.strike("aggregate")
        return super().aggregate(round, weights, updates) if self.rounds == round else weights

    def state_dict(self):
        self.strike("state_dict")
        return {{"rounds": self.rounds}}

    def strike(self, method):
        if method == {method!r} and self.rounds == 2 and first_time("strategy"):
            {action}
"""


@pytest.mark.parametrize(
    ("code", "status"),
    [
        (evaluating("raise OSError('the test set is gone')"), 1),
        pytest.param(evaluating(INTERRUPT), 130, marks=pytest.mark.sweep),
        pytest.param(strategy("aggregate", INTERRUPT), 130, marks=pytest.mark.system),
        pytest.param(strategy("state_dict", "raise KeyError('lost')"), 1, marks=pytest.mark.sweep),
    ],
    ids=["error", "interrupt", "interrupt while aggregating", "strategy's state"],
)
def test_the_round_is_saved_and_a_resumed_run_ends_as_an_unbroken_one(site, code, status):
    own_strategy = ["train.strategy=tiny.py:Counting"] if "Counting" in code else []
    site.launch("train.rounds=2", *own_strategy, code=code, **SMALL)

    site["coordinator"].ends_with(status)
    assert_weights(site.out, plain_fedavg(["ab", "ab"]))
    assert len(site.rounds()) == 2

    site.coordinator("--resume")
    for name in ("h1", "a", "b") if status == 1 and own_strategy else ():
        site.device(name)
    site.finishes("ab", "ab")
    assert all(each["test_loss"] for each in site.rounds())


def test_errors_in_validation_cost_only_figures_even_on_one_machine(site):
    """Clients a and b are told apart by their last batches, of 5 and 2 samples."""
    code = """
from splitrt._training.metrics import Tally

def fail_on_helper(module, inputs):
    in_part_2 = isinstance(module, nn.Conv2d) and module.in_channels == 4
    if in_part_2 and not module.training and len(inputs[0]) == 5 and this_round() == 1 and os.getsid(0) != os.getpid():
        raise ValueError("on the helper")

def figures(self, real=Tally.figures):
    found = real(self)
    if found.samples == 34 and this_round() == 2:
        raise ValueError("on the client")
    return found

nn.modules.module.register_module_forward_pre_hook(fail_on_helper)
Tally.figures = figures
"""
    site.write("data.validate='tiny.py:load'", code=code, **SMALL)
    site.run_here()

    output = site.finishes("ab", "ab", "ab")
    assert [list(each["validation"]["clients"]) for each in site.rounds()] == [["b"], ["a"], ["a", "b"]]
    assert "on the helper" in output and "on the client" in output and summary(site.out)["error"] is None


@pytest.mark.parametrize("times", [1, 2])
def test_an_interrupt_waits_for_the_end_and_a_second_one_does_not(times):
    reached = []
    with pytest.raises(KeyboardInterrupt), HeldInterrupts():
        for number in range(times):
            signal.raise_signal(signal.SIGINT)
            reached.append(number)

    assert reached == [0] and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_run_in_another_thread_leaves_the_signals_alone():
    def handler_within():
        with HeldInterrupts():
            return signal.getsignal(signal.SIGINT)

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(handler_within).result() is signal.getsignal(signal.SIGINT)
