"""A standing fleet's memory over many runs, and how long each run waits for it.

    python -m benchmarks.standing --runs 20

Two clients and a helper are started once with --stay. The runs alternate between two models. A device's memory is its
supervisor's resident set and what the run's process holds beyond that. It is read after each run's round, and again
while the device waits for the next run.
"""

import contextlib
import subprocess
import sys
import time
from pathlib import Path

import psutil

from benchmarks import live
from splitrt._coordinator.reporting.watcher import Watcher
from splitrt._job.load import load_job
from splitrt._launch.run import run_and_report
from splitrt._runs.folder import RunFolder
from splitrt._runs.keyring import ticket_for
from splitrt._runs.records import Round
from splitrt._transport.addresses import Address

DEVICES = {"helper": "helper", "first": "client", "second": "client"}
SETTINGS = [
    live.devices("helpers", 'name="helper"'),
    live.devices("clients", 'name="first"', 'name="second"'),
    "train.rounds=1",
    "train.batches_per_round=3",
    "plan.time_limit_s=1",
]
_MIB = 1 << 20


class Fleet(Watcher):
    """Starts the devices once the first run has written their tickets, and times each run's wait for them."""

    def __init__(self, out: Path) -> None:
        self._out = out
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self._listening_s = self.wait_s = 0.0
        self.busy_bytes: dict[str, int] = {}

    def listening(self, folder: RunFolder, addresses: list[Address]) -> None:
        self._listening_s = time.monotonic()
        for name in DEVICES.keys() - self.processes.keys():
            role = DEVICES[name]
            options = ["--join", str(ticket_for(folder, role, name)), "--name", name, "--code", str(live.JOBS)]
            command = [sys.executable, "-m", "splitrt", role, *options, "--device", "cpu", "--stay"]
            with self._log(name).open("w") as log:
                self.processes[name] = subprocess.Popen(command, stdout=log, stderr=log)

    def note(self, text: str) -> None:
        if text.endswith(" joined."):
            self.wait_s = time.monotonic() - self._listening_s

    def on_round(self, finished: Round) -> None:
        self.busy_bytes = {name: self._memory_bytes(name) for name in DEVICES}

    def idle_bytes(self, name: str, runs_done: int) -> int:
        while self._log(name).read_text().count("Waiting for a run") <= runs_done:
            if self.processes[name].poll() is not None:
                sys.exit(self._log(name).read_text())
            time.sleep(0.1)
        time.sleep(0.5)
        return self._memory_bytes(name)

    def close(self) -> None:
        for process in self.processes.values():
            process.terminate()
            process.wait()

    def _memory_bytes(self, name: str) -> int:
        """Not the proportional set size, which changes with every other program that has loaded torch."""
        supervisor = psutil.Process(self.processes[name].pid)
        forks = (fork.memory_maps() for fork in supervisor.children(recursive=True))
        return supervisor.memory_info().rss + sum(each.private_dirty for maps in forks for each in maps)

    def _log(self, name: str) -> Path:
        return self._out / f"{name}.log"


def main() -> None:
    parser = live.parser(__doc__)
    parser.add_argument("--runs", type=int, default=20)
    arguments = parser.parse_args()
    out = live.out_folder(arguments)
    out.mkdir(parents=True, exist_ok=True)
    print(f"The figures are those of: {', '.join(DEVICES)}.")
    with contextlib.closing(Fleet(out)) as fleet:
        for number in range(1, arguments.runs + 1):
            job = load_job(live.FLEET, [*SETTINGS, *live.MODELS["cnn" if number % 2 else "mlp"]])
            listen = Address("127.0.0.1", 0)
            run_and_report(job, out / f"run-{number}", fleet, resume=False, listen=listen, keys=out / "keys")
            busy = ", ".join(f"{fleet.busy_bytes[name] / _MIB:.1f}" for name in DEVICES)
            idle = ", ".join(f"{fleet.idle_bytes(name, number) / _MIB:.1f}" for name in DEVICES)
            print(f"Run {number}: joined in {fleet.wait_s:.1f} s; MiB in the run: {busy}; after it: {idle}", flush=True)


if __name__ == "__main__":
    main()
