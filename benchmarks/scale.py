"""Start-up time and the coordinator's memory and CPU time, as the number of live clients grows.

    python -m benchmarks.scale [--clients 26 256] [--per-round 32]

Each size is one `splitrt run` with an empty profile cache. Start-up runs from the command to the first round's plan.
Memory is the peak resident size of the coordinator's process. Its CPU time is that of all its threads, from planning a
round to holding the new global model.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks import live
from benchmarks.tables import hardware, heading, row
from splitrt._runs.folder import RunFolder

_POLL_S = 0.05
_MIB = 1 << 20


def measure(folder: RunFolder, settings: list[str]) -> tuple[float, int]:
    """Run the job. Returns its start-up time in seconds, and the coordinator's peak memory in bytes."""
    command = [sys.executable, "-m", "splitrt", "run", str(live.FLEET), "--out", str(folder.path), "--device", "cpu"]
    command += [word for setting in settings for word in ("--set", setting)]
    log = Path(f"{folder.path}.log")
    log.parent.mkdir(parents=True, exist_ok=True)
    start_up_s, peak_bytes, began_s = 0.0, 0, time.monotonic()
    with tempfile.TemporaryDirectory() as cache, log.open("w") as output:
        environment = os.environ | {"XDG_CACHE_HOME": cache}
        coordinator = psutil.Popen(command, stdout=output, stderr=subprocess.STDOUT, env=environment)
        while coordinator.poll() is None:
            peak_bytes = max(peak_bytes, coordinator.memory_info().rss)
            if not start_up_s and folder.fleet_file.exists():
                start_up_s = time.monotonic() - began_s
            time.sleep(_POLL_S)
    if coordinator.returncode:
        sys.exit(f"The run failed. See {log}.")
    return start_up_s, peak_bytes


def main() -> None:
    parser = live.parser(__doc__)
    parser.add_argument("--clients", type=int, nargs="+", default=[26, 256], help="the sizes of the fleet")
    parser.add_argument("--per-round", type=int, default=32, help="a smaller fleet trains all its clients")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    out = live.out_folder(arguments)

    results = []
    columns = ("Start-up (s)", "Coordinator (MiB)", "Round (s)", "Planning (ms)", "Coordinator per client (ms)")
    heading("Clients", "A round", *columns)
    for count in arguments.clients:
        sampled = min(count, arguments.per_round)
        settings = [
            *live.MODELS["cnn"],
            live.devices("clients", f'name = "c", count = {count}'),
            live.devices("helpers", 'name = "h", count = 4'),
            f"train.rounds={arguments.rounds}",
            f"train.clients_per_round={sampled}",
            "fleet.dead_after_s=120",  # Hundreds of processes that start on a few cores keep each other waiting.
        ]
        folder = RunFolder(out / str(count))
        start_up_s, peak_bytes = measure(folder, settings)
        records = [folder.record(number) for number in range(1, arguments.rounds + 1)]
        assert all(len(record.summary.clients) == sampled for record in records)
        results.append((count, start_up_s, peak_bytes))
        row(
            count,
            sampled,
            f"{start_up_s:.1f}",
            f"{peak_bytes / _MIB:.0f}",
            f"{statistics.fmean(record.summary.measured_ms for record in records) / 1e3:.1f}",
            f"{statistics.fmean(record.planning_ms for record in records):.0f}",
            f"{statistics.fmean(record.coordinator_cpu_ms for record in records) / sampled:.1f}",
        )
    clients, start_up, memory = (last / first for first, last in zip(results[0], results[-1], strict=True))
    print(
        f"\n{clients:.1f} times the clients take {start_up:.2f} times the start-up and {memory:.2f} times the memory."
    )
    print(hardware())


if __name__ == "__main__":
    main()
