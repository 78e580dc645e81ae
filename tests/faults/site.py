"""A run whose commands are real processes, forked from a server that has imported torch, so that each starts at once.

Faults strike at a chosen step, from the job's own code: see `at_step`.
"""

import contextlib
import ctypes
import json
import multiprocessing
import os
import signal
import sys
import textwrap
from pathlib import Path

from splitrt._runs.folder import RunFolder
from tests.live.harness import JOB, assert_weights, plain_fedavg, settings, summary, wait_for, write_job

_FORKS = multiprocessing.get_context("forkserver")
_HEAVY = ("_cli.main", "_cli.display", "_launch.run", "_launch.device_process")
_FORKS.set_forkserver_preload(["pytest", __name__, *(f"splitrt.{module}" for module in _HEAVY)])
_CLONE_NEWNET = 0x40000000

#: Short, yet long enough for a busy machine: heartbeats go out eight times as often.
DEAD_AFTER_S = 3
CLIENTS, HELPERS = ["a", "b", "c"], ["h1", "h2"]

_HOOKS = '''

import os, signal, time
from pathlib import Path

import splitrt._profiling.links

splitrt._profiling.links._MOST_BYTES = 16 << 10  # Good rates are not what these tests are about, and take long.
ME, SITE = os.environ.get("WHO"), Path(os.environ["SITE"])


def this_round():
    return len(list(SITE.glob("out/rounds/0*.json"))) + 1


def first_time(tag):
    """True once, however often the process is started."""
    mark = SITE / f"{tag}.struck"
    fresh = not mark.exists()
    mark.touch()
    return fresh


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def freeze():
    os.kill(os.getpid(), signal.SIGSTOP)


def pause():
    """Until the test lets it go on."""
    (SITE / f"{ME}.paused").touch()
    while (SITE / f"{ME}.paused").exists():
        time.sleep(0.02)


def at_step(who, round_number, step, action):
    calls = []

    def hook(module, inputs):
        in_part_2 = isinstance(module, nn.Conv2d) and module.in_channels == 4
        in_part_3 = isinstance(module, nn.Linear) and module.out_features == 3
        if (in_part_2 or in_part_3) and this_round() == round_number:
            calls.append(None)
            if len(calls) == step and first_time(f"{who}-{round_number}"):
                action(module)

    if ME == who:
        nn.modules.module.register_module_forward_pre_hook(hook)
'''

#: Job code that puts a tensor of a megabyte before each client's weights, and before its update.
BALLAST = """
from splitrt._transport.instructions import filler
from splitrt._transport.endpoint import Endpoint
from splitrt._transport.messages import Pong, Train, TrainedWeights

def send(self, key, message, blobs=(), real=Endpoint.send):
    if isinstance(message, Train | TrainedWeights):
        real(self, key, Pong(-1), filler(1_000_000))
    real(self, key, message, blobs)

Endpoint.send = send
"""


def at_step(who, action, round_number=2, step=2):
    """Job code that runs the statement `action` once, in the middle of this device's `step`th T2 or T3 of a round."""
    body = textwrap.indent(action, "    ")
    return f"\ndef action(module):\n{body}\n\nat_step({who!r}, {round_number}, {step}, action)\n"


def _main(arguments, environment, log, namespace):
    os.setsid()
    if namespace:
        with Path("/run/netns", namespace).open() as handle:
            assert ctypes.CDLL(None).setns(handle.fileno(), _CLONE_NEWNET) == 0
    os.environ.update(environment)
    with log.open("a") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    sys.argv = ["splitrt", *arguments]
    from splitrt._cli.main import main

    main()


class Command:
    def __init__(self, arguments, environment, log, namespace):
        self._log = log
        log.touch()
        self._process = _FORKS.Process(target=_main, args=(arguments, environment, log, namespace))
        self._process.start()
        self.pid = self._process.pid

    @property
    def output(self):
        return self._log.read_text()

    @property
    def running(self):
        return self._process.is_alive()

    def expect(self, text, times=1):
        wait_for(lambda: self.output.count(text) >= times or not self.running, lambda: f"{text!r} in:\n{self.output}")
        assert self.output.count(text) >= times, self.output

    def ends_with(self, status):
        wait_for(lambda: not self.running, lambda: f"the end of:\n{self.output}")
        assert self._process.exitcode == status, self.output
        return self.output

    def signal(self, number):
        if self.running:
            os.kill(self.pid, number)

    def kill(self):
        self.signal(signal.SIGKILL)
        self._process.join()


class Site(contextlib.AbstractContextManager):
    """One job, its run folder and its processes."""

    def __init__(self, folder):
        self.folder, self.out = folder, folder / "out"
        self.run = RunFolder(self.out)
        #: The latest process of each name, and the namespace host of those that have one.
        self.latest, self.hosts = {}, {}
        self._all = []

    def __getitem__(self, name):
        return self.latest[name]

    def __exit__(self, *_):
        for command in self._all:
            command.kill()

    def write(self, *pairs, code="", clients=CLIENTS, helpers=HELPERS):
        self.clients, self.helpers = clients, helpers
        tables = [("clients", name) for name in clients] + [("helpers", name) for name in helpers]
        text = JOB.partition("[[clients]]")[0] + "".join(f'[[{kind}]]\nname = "{name}"\n' for kind, name in tables)
        self.job = write_job(self.folder / "job", text, _HOOKS + code)
        self._settings = [
            "train.rounds=3",
            "plan.cuts=[3, 7]",
            "wire.codec=none",
            f"fleet.dead_after_s={DEAD_AFTER_S}",
            *pairs,
        ]

    def launch(self, *pairs, absent=(), **job):
        """Write the job, and start the coordinator and every device."""
        self.write(*pairs, **job)
        self.coordinator()
        for name in (*self.helpers, *self.clients):
            if name not in absent:
                self.device(name)

    def command(self, *arguments, who="operator"):
        environment = {**os.environ, "WHO": who, "SITE": str(self.folder), "COLUMNS": "200"}
        log, host = self.folder / f"{len(self._all)}-{who}.log", self.hosts.get(who)
        self._all.append(Command(list(map(str, arguments)), environment, log, host and host.namespace))
        self.latest[who] = self._all[-1]
        return self._all[-1]

    def coordinator(self, *flags, listening=True):
        host = self.hosts["coordinator"].address if self.hosts else "127.0.0.1"
        arguments = (self.job, "--out", self.out, "--listen", f"{host}:0", *settings(*self._settings), *flags)
        command = self.command("coordinator", *arguments, who="coordinator")
        if listening:
            command.expect("listening on")
        return command

    def run_here(self, *flags):
        """`splitrt run`, in which every process is called the coordinator."""
        return self.command("run", self.job, "--out", self.out, *settings(*self._settings), *flags, who="coordinator")

    def device(self, name, *flags, role=None, ticket=None, code=None):
        role = role or ("helper" if name in self.helpers else "client")
        ticket = ticket or self.run.ticket_file(role)
        return self.command(role, "--join", ticket, "--name", name, "--code", code or self.job.parent, *flags, who=name)

    def paused(self, name):
        """Wait until this process has called `pause()`."""
        mark = self.folder / f"{name}.paused"
        wait_for(mark.exists, lambda: f"{name} to pause:\n{self['coordinator'].output}\n{self[name].output}")

    def go_on(self, name):
        (self.folder / f"{name}.paused").unlink()

    def status(self, text, times=1):
        """What `splitrt status` prints, once that includes the text."""

        def shown():
            output = self.command("status", self.out).ends_with(0)
            return output.count(text) >= times and output

        return wait_for(shown, lambda: f"{text!r} in:\n{self['operator'].output}")

    def rounds(self):
        return summary(self.out)["rounds"]

    def transfers_s(self, client):
        """How long the client's weights and its update took in round 1."""
        spans = [span for span in self.run.record(1).spans if span.kind in ("weights", "update")]
        return [(span.end_ms - span.start_ms) / 1e3 for span in spans if span.client == client]

    def finishes(self, *expected):
        """The run ends well, with the weights that plain FedAvg gives for the clients that each round reports."""
        output = self["coordinator"].ends_with(0)
        averaged = [entry["clients"] for entry in self.rounds()]
        assert summary(self.out)["status"] == "finished"
        assert not expected or averaged == [list(names) for names in expected], output
        assert_weights(self.out, plain_fedavg(averaged))
        return output

    def everything_written(self):
        """All logs, and every file of the run that is not a key file."""
        files = [*self.folder.glob("*.log"), *(path for path in self.out.rglob("*") if path.is_file())]
        return b"".join(path.read_bytes() for path in files if path.suffix != ".ticket" and path.name != "keys.json")

    def secrets(self):
        keyring = json.loads(self.run.keys_file.read_text())
        return [keyring["coordinator"]["secret"], *(grant["keys"]["secret"] for grant in keyring["grants"])]
