"""Real splitrt processes for tests, and plain PyTorch to compare their results with."""

import contextlib
import copy
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import torch
from safetensors.torch import load_file, save_file
from torch.utils.data import DataLoader

from tests.live import tiny
from tests.live.forks import Fork, can_fork

SPLITRT = [sys.executable, "-m", "splitrt"]
BATCH_SIZE = 8

JOB = f"""
[model]
build = "tiny.py:build"
weights = "start.safetensors"

[data]
load = "tiny.py:load"
test = "tiny.py:test"

[train]
rounds = 2
batch_size = {BATCH_SIZE}
shuffle = false

[plan]
time_limit_s = 2

[[clients]]
name = "a"

[[clients]]
name = "b"

[[clients]]
name = "c"

[[helpers]]
name = "h1"

[[helpers]]
name = "h2"
"""


def write_job(folder, text=JOB, code="", model=None):
    """A job of three clients and two helpers. `code` is appended to its tiny.py, and can replace what is there."""
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copy(tiny.__file__, folder / "tiny.py")
    with (folder / "tiny.py").open("a") as file:
        file.write(code)
    save_file((model or initial_model()).state_dict(), folder / "start.safetensors")
    (folder / "job.toml").write_text(text)
    return folder / "job.toml"


def initial_model():
    torch.manual_seed(7)
    return tiny.build()


def plain_fedavg(clients_by_round, model=None, load=tiny.load, epochs=1, optimizer=None):
    """What those rounds must compute: FedAvg on the unsplit model, with nothing from splitrt."""
    model = model or initial_model()
    optimizer = optimizer or (lambda parameters, _: torch.optim.SGD(parameters, lr=0.05, momentum=0.9))
    for number, clients in enumerate(clients_by_round, 1):
        trained = []
        for client in clients:
            local, data = copy.deepcopy(model).train(), load(client)
            stepper = optimizer([each for each in local.parameters() if each.requires_grad], number)
            for _ in range(epochs):
                for inputs, labels in DataLoader(data, BATCH_SIZE):
                    stepper.zero_grad()
                    torch.nn.functional.cross_entropy(local(inputs), labels).backward()
                    stepper.step()
            trained.append((local.state_dict(), len(data)))
        total = sum(samples for _, samples in trained)
        model.load_state_dict(
            {
                name: sum(state[name].double() * samples for state, samples in trained) / total
                if tensor.is_floating_point()
                else max(state[name] for state, _ in trained)
                for name, tensor in model.state_dict().items()
            }
        )
    return model.state_dict()


def assert_weights(out, expected, tolerance=1e-4):
    saved = load_file(Path(out) / "model.safetensors")
    torch.testing.assert_close(saved, dict(expected), atol=tolerance, rtol=0)


def summary(out):
    return json.loads((Path(out) / "summary.json").read_text())


def settings(*pairs):
    return [word for pair in pairs for word in ("--set", pair)]


def splitrt(*arguments, timeout=240, fresh=False, **options):
    """Run a command to its end. `.stdout` holds both streams. A `fresh` one has a new interpreter, as a user's does."""
    words = list(map(str, arguments))
    if fresh or not can_fork(options):
        return subprocess.run(
            [*SPLITRT, *words], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=timeout, **options
        )
    with tempfile.TemporaryDirectory() as folder:
        process = ForkedProcess(words, Path(folder, "output"), **options)
        try:
            return subprocess.CompletedProcess(process.args, process.wait(timeout), process.output)
        finally:
            process.kill()


def run_job(job, out, *pairs, **options):
    result = splitrt("run", job, "--out", out, *settings(*pairs), **options)
    assert result.returncode == 0, result.stdout
    return result


def wait_for(condition, what, timeout=120):
    deadline = time.monotonic() + timeout
    while not (found := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what() if callable(what) else what}"
        time.sleep(0.05)
    return found


class _Logged:
    """A process whose output goes to the file `log`."""

    @property
    def output(self):
        return self.log.read_text()

    def expect(self, text, timeout=120):
        wait_for(
            lambda: self.poll() is not None or text in self.output, lambda: f"{text!r} in:\n{self.output}", timeout
        )
        assert text in self.output, self.output

    def ends_with(self, status, timeout=120):
        wait_for(lambda: self.poll() is not None, lambda: f"the end of:\n{self.output}", timeout)
        assert self.returncode == status, self.output


class Process(_Logged, subprocess.Popen):
    def __init__(self, command, log, **options):
        self.log = log
        with log.open("w") as file:
            super().__init__(
                command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, start_new_session=True, **options
            )


class ForkedProcess(_Logged, Fork):
    def __init__(self, arguments, log, **options):
        self.log = log
        super().__init__(arguments, log, **options)


class Processes(contextlib.AbstractContextManager):
    """Starts commands in the background, and kills what is left of them at the end."""

    def __init__(self, logs):
        self._logs, self._started = logs, []

    def start(self, *arguments, prefix=(), fresh=False, **options):
        words, log = list(map(str, arguments)), self._logs / f"process-{len(self._started)}.log"
        if fresh or prefix or not can_fork(options):
            self._started.append(Process([*prefix, *SPLITRT, *words], log, **options))
        else:
            self._started.append(ForkedProcess(words, log, **options))
        return self._started[-1]

    def __exit__(self, *_):
        for process in self._started:
            if process.poll() is None:
                with contextlib.suppress(psutil.NoSuchProcess, ProcessLookupError):
                    for child in psutil.Process(process.pid).children(recursive=True):
                        child.kill()
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                process.wait()
