"""What LoRA on a language model costs each party in memory, in traffic and on disk.

    python -m benchmarks.language_models [--billion]

It trains SmolLM2-135M in float32, which it downloads: first with eight clients and an empty cache, then with three.
With --billion it trains two made-up models instead, on clients that are held to 256 MiB. The larger needs 10 GiB of
memory and as much disk.

Each party is a process of its own. Its peak is the most resident memory that Linux saw, with the pages of mapped files.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from benchmarks.live import JOBS, devices, out_folder, parser
from benchmarks.tables import hardware, heading, row
from splitrt._runs.folder import RunFolder

JOB, HELPER, COORDINATOR = JOBS / "language.toml", "h", "coordinator"
#: The width, the blocks and the vocabulary. The second has the shape of Llama 3.2 1B.
MADE_UP = [(512, 8, 32_000), (2048, 16, 128_256)]
POLL_S, LONGEST_S = 0.05, 3600


class Measured(NamedTuple):
    """One run. Sizes are in MiB, and peaks are those of whole processes."""

    coordinator: float
    helper: float
    #: That of the client with the highest.
    client: float
    folder: RunFolder

    def planned(self, device: str) -> float:
        (plan,) = self.folder.record(1).plans
        return plan.memory_bytes[device] / 2**20

    def used(self, prefix: str) -> float:
        """The most that such a device took in the first round, above what it held before. A plan counts this."""
        usage = self.folder.record(1).usage
        return max(each.peak_bytes for name, each in usage.items() if name.startswith(prefix)) / 2**20

    @property
    def sent(self) -> float:
        return self.folder.record(1).summary.bytes / 2**20

    @property
    def stored(self) -> float:
        return sum(file.stat().st_size for file in self.folder.path.rglob("*") if file.is_file()) / 2**20


def peak_mib(status: str) -> float:
    """0 for a process that has ended."""
    return int(status.partition("VmHWM:")[2].partition("kB")[0] or 0) / 1024


def idle_mib(module: str) -> float:
    """A process that has only imported this."""
    code = f"import {module}; print(open('/proc/self/status').read())"
    return peak_mib(subprocess.check_output([sys.executable, "-B", "-c", code], cwd=JOBS, text=True))


def measure(out: Path, cache: str, clients: int, memory: str, rounds: int, settings: Sequence[str] = ()) -> Measured:
    folder, processes = RunFolder(out), {}
    fleet = devices("clients", f'name="c", count={clients}, memory="{memory}"')
    options = [word for each in (fleet, f"train.rounds={rounds}", *settings) for word in ("--set", each)]
    out.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        log = stack.enter_context(out.with_suffix(".log").open("w"))

        def start(name: str, *words: object) -> None:
            command = [sys.executable, "-m", "splitrt", *map(str, words)]
            environment = os.environ | {"XDG_CACHE_HOME": cache, "HF_HOME": _models_home()}
            processes[name] = stack.enter_context(subprocess.Popen(command, env=environment, stdout=log, stderr=log))
            stack.callback(processes[name].kill)

        start(COORDINATOR, "coordinator", JOB, "--out", out, "--listen", "127.0.0.1:0", *options)
        roles = {HELPER: "helper"} | {f"c-{index}": "client" for index in range(clients)}
        peaks, end = dict.fromkeys([COORDINATOR, *roles], 0.0), time.monotonic() + LONGEST_S
        while True:
            now = {name: peak_mib(Path(f"/proc/{each.pid}/status").read_text()) for name, each in processes.items()}
            # A device's figure starts anew in each round, and torch's libraries add to it as the process ends.
            counted = [COORDINATOR] if folder.round_file(rounds).exists() else list(now)
            peaks |= {name: max(peaks[name], now[name]) for name in counted}
            if processes[COORDINATOR].poll() == 0:
                break
            if any(processes[name].poll() for name in counted) or time.monotonic() > end:
                sys.exit(f"The run did not finish. See {log.name}.")
            for name, role in roles.items():
                if name not in processes and (ticket := folder.ticket_file(role)).exists():
                    start(name, role, "--join", ticket, "--name", name, "--code", JOBS, "--device", "cpu")
            time.sleep(POLL_S)
    return Measured(peaks.pop(COORDINATOR), peaks.pop(HELPER), max(peaks.values()), folder)


def _models_home() -> str:
    """Where downloads are, which would else move with the cache."""
    caches = Path(os.environ.get("XDG_CACHE_HOME", "~/.cache")).expanduser()
    return os.environ.get("HF_HOME", str(caches / "huggingface"))


def smollm2(out: Path, cache: str, torch_mib: float, imports_mib: float) -> None:
    first = measure(out / "first", cache, 8, "48MiB", rounds=1)
    second = measure(out / "second", cache, 3, "48MiB", rounds=2)
    client, planned, used = max(first.client, second.client), first.planned(HELPER), first.used(HELPER)
    heading("What", "MiB")
    row("Smallest client, planned", f"{first.planned('c-0'):.0f}")
    row("Smallest client, used in the round", f"{first.used('c-'):.0f}")
    row("Smallest client's peak, above the imports", f"{client - imports_mib:.0f}")
    row("Smallest client's peak, above idle torch", f"{client - torch_mib:.0f}")
    row("Coordinator's peak, above idle torch", f"{max(first.coordinator, second.coordinator) - torch_mib:.0f}")
    row("Helper of eight clients, planned", f"{planned:.0f}")
    row("Helper of eight clients, used in the round", f"{used:.0f} (the plan is {planned / used:.2f} times that)")
    row("Helper's peak, above the imports", f"{first.helper - imports_mib:.0f}")
    row("Sent in round 1 of the first run", f"{first.sent:.1f}")
    row("Sent in round 1 of the second run", f"{second.sent:.1f}")
    row("Run folder of the second run", f"{second.stored:.1f}")


def made_up(out: Path, cache: str, torch_mib: float, imports_mib: float) -> None:
    above = "Client's peak above the imports", "Helper's", "Coordinator's"
    heading("Width, blocks, vocabulary", "Weights (MiB)", "Client, planned", *above, "Client's above idle torch")
    for width, blocks, vocabulary in MADE_UP:
        settings = [f"model.args={{{width=}, {blocks=}, {vocabulary=}}}", f"plan.cuts=[1, {blocks + 1}]"]
        run = measure(out / f"width-{width}", cache, 2, "256MiB", 1, settings)
        fleet = run.folder.fleet()
        assert fleet
        weights = sum(layer.weight_bytes + layer.frozen_bytes for layer in fleet.layers) / 2**20
        peaks = (peak - imports_mib for peak in (run.client, run.helper, run.coordinator))
        sizes = weights, run.planned("c-0"), *peaks, run.client - torch_mib
        row(f"{width}, {blocks}, {vocabulary}", *(f"{size:.0f}" for size in sizes))


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--billion", action="store_true", help="train the made-up models")
    arguments = options.parse_args()
    out, torch_mib, imports_mib = out_folder(arguments), idle_mib("torch"), idle_mib("language")
    print(f"Idle torch takes {torch_mib:.0f} MiB. Importing transformers and peft adds {imports_mib - torch_mib:.0f}.")
    with tempfile.TemporaryDirectory() as cache:
        (made_up if arguments.billion else smollm2)(out, cache, torch_mib, imports_mib)
    print(f"\n{hardware()}. The run folders are in {out}.")


if __name__ == "__main__":
    main()
