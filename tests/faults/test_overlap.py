"""A round is evaluated and saved while the next trains, and the run gives what it would give without that."""

import signal
import time
from types import SimpleNamespace

import pytest
import torch
from safetensors.torch import load_file

import splitrt
from splitrt._clock import Clock
from splitrt._coordinator.evaluation import threads
from splitrt._coordinator.overlap import Overlap
from splitrt._transport.place import machine_id
from tests.live import tiny
from tests.live.harness import assert_weights, plain_fedavg, summary, write_job

SMALL = {"clients": ["a", "b"], "helpers": ["h1"]}

#: Every evaluation counts as slow. The coordinator notes each round that it orders.
OVERLAPPING = """
import splitrt._coordinator.overlap
from splitrt._transport.endpoint import Endpoint
from splitrt._transport.messages import Train

splitrt._coordinator.overlap._SLOW_EVALUATION_MS = -1000

def send(self, key, message, blobs=(), real=Endpoint.send):
    if isinstance(message, Train):
        (SITE / f"ordered-{message.round}").touch()
    real(self, key, message, blobs)

Endpoint.send = send
"""


def evaluating(action, round_number=1):
    """Job code that runs the statement in each test batch of a round, once the next has been ordered."""
    return f"""{OVERLAPPING}
def in_evaluation(module, inputs):
    is_beside = this_round() == {round_number} and (SITE / "ordered-{round_number + 1}").exists()
    if is_beside and isinstance(module, nn.Sequential) and not module.training and not torch.is_grad_enabled():
        {action}

nn.modules.module.register_module_forward_pre_hook(in_evaluation)
"""


def plain_loss(weights):
    model, (inputs, labels) = tiny.build().eval(), tiny.test()[:]
    model.load_state_dict(weights)
    return pytest.approx(torch.nn.functional.cross_entropy(model(inputs), labels).item(), abs=1e-4)


def overlapped(site):
    return [each["overlap_ms"] > 0 for each in site.rounds()]


def test_a_round_trains_to_its_end_while_the_one_before_is_evaluated_and_the_wait_is_not_its_time(site):
    def stepped(parameters, number):
        return torch.optim.SGD(parameters, lr=0.05 * 0.5 ** (number - 1), momentum=0.9)

    schedule = "train.schedule={name='StepLR', step_size=1, gamma=0.5}"
    site.launch(schedule, "data.validate='tiny.py:load'", code=evaluating("first_time('held') and pause()"), **SMALL)
    site.paused("coordinator")
    site.status("valuating the round before")
    assert site.rounds() == []
    time.sleep(held_s := 0.5)
    ordered_s, let_go_s = (site.folder / "ordered-2").stat().st_mtime, time.time()
    site.go_on("coordinator")

    output = site["coordinator"].ends_with(0)
    models = [plain_fedavg(["ab"] * count, optimizer=stepped) for count in (1, 2, 3)]
    assert_weights(site.out, models[-1])
    assert [each["test_loss"] for each in site.rounds()] == list(map(plain_loss, models))
    assert all(list(each["validation"]["clients"]) == ["a", "b"] for each in site.rounds())
    best = max(site.rounds(), key=lambda each: each["test_accuracy"])["round"]
    torch.testing.assert_close(load_file(site.run.best_file), dict(models[best - 1]), atol=1e-4, rtol=0)

    assert overlapped(site) == [False, True, True] and "while finishing round 1" in output
    second = site.run.record(2)
    assert second.summary.overlap_ms < (let_go_s - ordered_s - held_s / 2) * 1e3
    (averaging,) = (span for span in second.spans if span.kind == "average")
    assert averaging.start_ms == pytest.approx(second.summary.overlap_ms, abs=held_s / 2 * 1e3)
    assert averaging.end_ms == pytest.approx(second.summary.measured_ms, abs=0.01)


def test_a_round_that_turns_out_unwanted_leaves_no_trace_and_spends_no_privacy(site):
    private = "train.strategy={name='DPFedAvg', clip=1.0, noise=0.001}"
    site.launch("train.stop_at=0.01", private, code=evaluating("time.sleep(0.05)"), **SMALL)

    output = site["coordinator"].ends_with(0)
    assert (site.folder / "ordered-2").exists() and not any(each in output for each in ("Round 2/3", "Round 2 has"))
    assert [file.name for file in site.out.glob("rounds/*")] == [site.run.round_file(1).name]
    assert summary(site.out)["status"] == "finished"
    assert summary(site.out)["privacy"]["statements"][0].startswith("After 1 noisy model,")
    for name in ("h1", "a", "b"):
        site[name].ends_with(0)


@pytest.mark.system
@pytest.mark.parametrize(
    ("action", "status", "saved"),
    [
        ("os.kill(os.getpid(), signal.SIGINT); time.sleep(5)", 130, 2),
        ("raise OSError('the test set is gone')", 1, 2),
        ("die()", -signal.SIGKILL, 1),
    ],
    ids=["interrupt", "error", "kill"],
)
def test_a_run_that_ends_in_the_overlap_resumes_as_an_unbroken_one(site, action, status, saved):
    site.write(code=evaluating(f"if first_time('evaluating'): {action}", round_number=2), **SMALL)
    site.run_here().ends_with(status)
    assert_weights(site.out, plain_fedavg(["ab"] * saved))
    assert [each["evaluated"] for each in site.rounds()] == [True, False][:saved]

    site.run_here("--resume")
    site.finishes("ab", "ab", "ab")
    assert [each["test_loss"] for each in site.rounds()] == [plain_loss(plain_fedavg(["ab"] * n)) for n in (1, 2, 3)]


@pytest.mark.system
def test_a_test_loss_that_diverges_ends_the_run_without_its_round(site):
    site.write(code=evaluating("inputs[0].mul_(float('nan'))", round_number=2), **SMALL)

    assert "diverged in round 2" in site.run_here().ends_with(1)
    assert_weights(site.out, plain_fedavg(["ab"]))
    assert len(site.rounds()) == 1


@pytest.mark.system
def test_faults_and_newcomers_are_handled_during_the_evaluation(site):
    code = evaluating("first_time('held') and pause()")
    code += "\nif ME == 'b':\n    nn.modules.module.register_module_forward_pre_hook("
    code += "lambda *_: (SITE / 'ordered-2').exists() and die() or None)\n"
    site.launch("fleet.join_wait_s=3", "train.min_clients=1", code=code, absent=["c"], helpers=["h1"])
    site.paused("coordinator")
    site.device("c")
    site["coordinator"].expect("Client b is out")
    site["coordinator"].expect("Client c joined")
    site.go_on("coordinator")

    site.finishes("ab", "a", "ac")
    assert not any("b is out" in event for event in site.run.record(1).events)
    assert any("b is out" in event for event in site.run.record(2).events)


@pytest.mark.system
def test_a_round_is_saved_before_the_run_waits_for_devices(site):
    code = f"""{OVERLAPPING}
from splitrt._coordinator.plans.round_planner import RoundPlanner
RoundPlanner.learn = lambda *_: pause()
"""
    site.launch(code=code, **SMALL)
    site.paused("coordinator")
    site["h1"].signal(signal.SIGINT)
    site["h1"].ends_with(130)
    site.go_on("coordinator")

    site.status("aiting for a helper")
    assert [each["test_loss"] for each in site.rounds()] == [plain_loss(plain_fedavg(["ab"]))]


OWN_CODE = """
import splitrt

class Listening(splitrt.Callback):
    def on_round(self, finished):
        assert not (SITE / f"ordered-{finished.round + 1}").exists()

class Selecting(splitrt.Strategy):
    def select(self, round, clients):
        return clients
"""


@pytest.mark.parametrize(
    "setting",
    [
        "train.callbacks=['tiny.py:Listening']",
        pytest.param("train.strategy=tiny.py:Selecting", marks=pytest.mark.system),
        pytest.param("train.schedule={name='ReduceLROnPlateau'}", marks=pytest.mark.system),
    ],
)
def test_the_next_round_waits_where_it_may_depend_on_the_figures(site, setting):
    site.write(setting, "train.rounds=2", code=OVERLAPPING + OWN_CODE, **SMALL)
    site.run_here()

    assert "failed" not in site.finishes("ab", "ab")
    assert overlapped(site) == [False, False]


SLOW_TEST_SET = """
import time

class Slow(TensorDataset):
    def __getitem__(self, row):
        time.sleep(0.02)
        return super().__getitem__(row)

def test():
    return Slow(*load("held out").tensors)
"""


@pytest.mark.system
@pytest.mark.parametrize("model", [None, tiny.build], ids=["in this process", "in another"])
def test_the_next_round_also_waits_for_a_callback_that_is_given_in_python(tmp_path, model):
    job = write_job(tmp_path / "job", code=SLOW_TEST_SET)

    alone = splitrt.run(job, model=model, out=tmp_path / "alone")
    heard = splitrt.run(job, model=model, out=tmp_path / "heard", callbacks=lambda finished: None)

    assert alone.rounds[1].overlap_ms > 0 and heard.rounds[1].overlap_ms == 0
    assert [each.test_loss for each in alone.rounds] == pytest.approx([each.test_loss for each in heard.rounds], 1e-3)


@pytest.fixture
def waited_ms(monkeypatch):
    """There are four threads. Each batch takes 10 ms, and has waited for a core as long as this list's entry says."""
    waited, before = [0.0], torch.get_num_threads()
    monkeypatch.setattr(Clock, "elapsed_ms", lambda _: 10.0)
    monkeypatch.setattr(Clock, "end", lambda _: waited[0])
    torch.set_num_threads(4)
    yield waited
    torch.set_num_threads(before)


@pytest.mark.parametrize(("machine", "count", "yielded_s"), [(machine_id(), 1, 0.02), ("elsewhere", 4, 0)])
def test_the_evaluation_gives_way_only_to_devices_on_its_own_machine(waited_ms, machine, count, yielded_s):
    registry, waits = SimpleNamespace(members={"h": SimpleNamespace(machine=machine)}), []
    round_is_over = SimpleNamespace(wait=waits.append)

    with threads.fitting_threads(Overlap(registry, 0, allowed=True).giving_way(round_is_over)) as between_batches:
        waited_ms[0] = 2.0
        between_batches(0.1)
        assert (torch.get_num_threads(), sum(waits)) == (count, yielded_s)
        round_is_over.wait = lambda _: True
        between_batches(0.2)
        assert torch.get_num_threads() == 4


def test_on_a_busy_machine_the_evaluation_takes_fewer_threads_for_a_while(waited_ms, monkeypatch):
    counts = []
    with threads.fitting_threads(None) as between_batches:
        for now_ms, waited_ms[0] in [(1, 1), (10, 5), (20, 5), (30, 0), (500, 0), (510, 5)]:
            monkeypatch.setattr(threads, "monotonic_ms", lambda now_ms=now_ms: now_ms)
            between_batches(0.5)
            counts.append(torch.get_num_threads())

    assert (counts, torch.get_num_threads()) == ([4, 2, 1, 1, 4, 2], 4)
