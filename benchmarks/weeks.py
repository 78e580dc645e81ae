"""Whether a round costs the same at the end of a long run as at its start.

    python -m benchmarks.weeks [--rounds 5000]

Three clients and a helper stand by on loopback, and train a very small model. Every 10 rounds a file arrives in a
client's folder or leaves it. Every 500 rounds the third client is killed and started again. After round 1,000 the run
is stopped, and resumed with half the learning rate. The last 500 rounds are compared with rounds 100 to 600, and each
of these stretches has one kill. With other --rounds, all these numbers but the 10 change in proportion.

Everything is read from outside, as the rounds' records appear. The time is the wall clock's, with all that lies between
rounds. The writes are all that a process passes to write(), its log included. The memory is what is resident, without
libraries and other files. The exit status is 1 if any ratio is above 1.2.
"""

import contextlib
import csv
import itertools
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import psutil

import splitrt
from benchmarks import live, tables
from splitrt._runs.folder import RunFolder

MOST_RATIO = 1.2
ROLES = {"helper": "helper", "first": "client", "second": "client", "third": "client"}
KILLED = "third"
_FILES, _FILE_SAMPLES, _FILE_EVERY = 3, 8, 10
_POLL_S = 0.005
#: The run goes on past the last round that counts, so that its processes are still there to be read.
_SPARE_ROUNDS = 1000


class Fleet:
    """The processes, and the clients' folders."""

    def __init__(self, out: Path, rounds: int) -> None:
        self._out, self._rounds = out, rounds
        self.run, self._keys = RunFolder(out / "run"), RunFolder(out / "keys")
        self._processes: dict[str, psutil.Popen] = {}
        self._clients = [name for name, role in ROLES.items() if role == "client"]
        self._random = np.random.default_rng(0)
        for client in self._clients:
            (out / client).mkdir(parents=True)
            for _ in range(_FILES):
                self._add_file(client)

    def start_coordinator(self, *options: str) -> None:
        job, rounds = live.JOBS / "weeks.toml", f"--set=train.rounds={self._rounds + _SPARE_ROUNDS}"
        places = ("--out", self.run.path, "--keys", self._keys.path, "--listen", "127.0.0.1:0")
        self._start("coordinator", "coordinator", job, *places, rounds, *options)

    def start_device(self, name: str) -> None:
        ticket = self._keys.ticket_file(ROLES[name])
        self.wait_for(ticket)
        options = ("--name", name, "--code", live.JOBS, "--device", "cpu", "--stay")
        data = ("--data", self._out / name) if name in self._clients else ()
        self._start(name, ROLES[name], "--join", ticket, *options, *data)

    def stop_run(self) -> None:
        command("stop", self.run.path)
        self._processes.pop("coordinator").wait()

    def kill(self, name: str) -> None:
        process = self._processes.pop(name)
        with contextlib.suppress(psutil.NoSuchProcess):
            for each in (process, *process.children(recursive=True)):
                each.kill()
        process.wait()

    def close(self) -> None:
        for name in list(self._processes):
            self.kill(name)

    def change_data(self, turn: int) -> None:
        """Each client in turn gains a file, and then each loses its oldest."""
        lap, place = divmod(turn, len(self._clients))
        if lap % 2:
            min((self._out / self._clients[place]).glob("*.npy")).unlink()
        else:
            self._add_file(self._clients[place])

    def wait_for(self, file: Path) -> None:
        while not file.exists():
            if self._processes["coordinator"].poll() is not None:
                sys.exit(f"The coordinator has ended. See {self._out / 'coordinator.log'}.")
            time.sleep(_POLL_S)

    def reading(self) -> dict[tuple[str, str], float]:
        """By quantity and process. Of a device, it is the process that serves the run."""
        found = {("Time", "all"): time.monotonic() * 1e3}
        for name in self._processes.keys() - {KILLED}:
            (process,) = self._processes[name].children() if name in ROLES else [self._processes[name]]
            memory, cpu = process.memory_info(), process.cpu_times()
            found["CPU time", name] = (cpu.user + cpu.system) * 1e3
            found["Written", name] = process.io_counters().write_chars / 2**10
            found["Memory", name] = (memory.rss - memory.shared) / 2**20
        return found

    def _add_file(self, client: str) -> None:
        unfinished = self._out / client / "unfinished"
        with unfinished.open("wb") as file:
            np.save(file, self._random.standard_normal((_FILE_SAMPLES, 16), np.float32))
        unfinished.rename(unfinished.with_name(f"{time.time_ns()}.npy"))

    def _start(self, name: str, *arguments: object) -> None:
        with (self._out / f"{name}.log").open("a") as log:
            words = [sys.executable, "-m", "splitrt", *map(str, arguments)]
            self._processes[name] = psutil.Popen(words, stdout=log, stderr=log)


def command(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "splitrt", *map(str, arguments)], stdout=subprocess.DEVNULL, check=True)


def train(fleet: Fleet, rounds: int, marks: set[int]) -> Iterator[tuple[int, dict[tuple[str, str], float]]]:
    """Gives a reading at each of the `marks`."""
    fleet.start_coordinator()
    for name in ROLES:
        fleet.start_device(name)
    for number in range(1, rounds + 1):
        fleet.wait_for(fleet.run.round_file(number))
        if number in marks:
            yield number, fleet.reading()
        if number % _FILE_EVERY == 0:
            fleet.change_data(number // _FILE_EVERY)
        if number % (rounds // 10) == rounds // 25:
            fleet.kill(KILLED)
            fleet.start_device(KILLED)
        if number == rounds // 5:
            fleet.stop_run()
            fleet.start_coordinator("--resume", "--set=train.optimizer.lr=0.025")
    fleet.stop_run()


def describe(run: RunFolder) -> None:
    """What happened, by the run's own files."""
    rounds = run.summary().rounds
    with (run.path / "rounds.csv").open(newline="") as file:
        assert [int(row["round"]) for row in csv.DictReader(file)] == list(range(1, len(rounds) + 1))
    present = [KILLED in each.clients for each in rounds]
    returns = sum(now > before for before, now in itertools.pairwise(present))
    rates = ", ".join(
        f"{each.job['train']['optimizer']['lr']} from round {each.first_round}" for each in run.info().stages
    )
    print(f"{len(rounds):,} rounds, of which {sum(bool(each.new_data) for each in rounds):,} had new data.")
    print(f"The client {KILLED} missed {present.count(False):,}, and returned {returns} times. Learning rate: {rates}.")


def seconds(call: Callable[..., object], *arguments: object) -> str:
    began_s = time.monotonic()
    call(*arguments)
    return f"{time.monotonic() - began_s:.2f} s"


def main() -> None:
    parser = live.parser(__doc__)
    parser.add_argument("--rounds", type=int, default=5000)
    arguments = parser.parse_args()
    if (rounds := arguments.rounds) < 500:
        parser.error("--rounds must be at least 500")
    stretches = [(first, first + rounds // 10) for first in (rounds // 50, rounds - rounds // 10)]
    print(tables.hardware(), flush=True)
    began_s = time.monotonic()
    with contextlib.closing(Fleet(live.out_folder(arguments), rounds)) as fleet:
        readings = dict(train(fleet, rounds, {number for stretch in stretches for number in stretch}))
    print(f"It took {time.monotonic() - began_s:.0f} s, in {fleet.run.path}.")
    describe(fleet.run)

    tables.heading("", "Process", *(f"Rounds {first:,} to {last:,}" for first, last in stretches), "Ratio")
    units, ratios = (
        {"Time": "ms a round", "CPU time": "ms a round", "Written": "KiB a round", "Memory": "MiB at the end"},
        [],
    )
    for quantity, unit in units.items():
        for key in sorted(key for key in readings[rounds] if key[0] == quantity):
            early, late = (
                readings[last][key]
                if quantity == "Memory"
                else (readings[last][key] - readings[first][key]) / (last - first)
                for first, last in stretches
            )
            ratios.append(late / early)
            tables.row(f"{quantity}, {unit}", key[1], f"{early:.2f}", f"{late:.2f}", f"{ratios[-1]:.2f}")

    path = fleet.run.path
    tables.heading("read_run", "splitrt status", "splitrt report", "report.html")
    times = seconds(splitrt.read_run, path), seconds(command, "status", path), seconds(command, "report", path)
    tables.row(*times, f"{(path / 'report.html').stat().st_size / 1e6:.2f} MB")
    sys.exit(max(ratios) > MOST_RATIO)


if __name__ == "__main__":
    main()
