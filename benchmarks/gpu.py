"""What only a real GPU can show, in under eight minutes and without downloads.

    python -m benchmarks.gpu [--only PART ...] [--small] [--minutes 7.8] [--out FOLDER]

It checks equality with plain PyTorch, recovery from running out of memory, a helper's memory and the round's
prediction, and sets a helper's throughput beside a plain loop's. The exit status is 1 if a check fails.
It takes the first GPU in CUDA_VISIBLE_DEVICES. Twelve clients want 14 idle cores.

`equality` and `recovery` train three clients without TF32, ReLU or dropout, and compare with plain FedAvg on that GPU.
The numbered parts have so many clients on CPUs, and give the helper the body of ResNet-18, at 32 x 32 and batch size
128. Missing the target for throughput is no failure: the helper itself is slow only if it had work most of the time.
"""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from benchmarks import live
from benchmarks.tables import hardware, heading, row

#: The numbers are those of clients.
PARTS = ("equality", "recovery", "12", "4", "1")


def run_part(part: str, out: Path, small: bool, limit_s: float) -> bool:
    """In a process of its own, as an error spoils a CUDA context for good, and a hang must end."""
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]}
    if not part.isdigit():  # TF32 keeps 10 bits, so it is off where weights are compared, in every device's process.
        environment["NVIDIA_TF32_OVERRIDE"] = "0"
    command = [sys.executable, "-m", "benchmarks.gpu_parts", part, str(out), "small" if small else "full"]
    process = subprocess.Popen(command, env=environment, start_new_session=True)
    try:
        status = process.wait(limit_s)
    except subprocess.TimeoutExpired:
        row(part, f"no result after {limit_s:.0f} s; see {out / part}.log, or raise --minutes", "FAILED")
        return False
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)  # Devices end with their coordinator.
        process.wait()
    if status < 0:
        row(part, f"its process died of {signal.Signals(-status).name}", "FAILED")
    return status == 0


def main() -> None:
    parser = live.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--small", action="store_true", help="a size for the stand-in GPU, whose times are not judged")
    parser.add_argument("--minutes", type=float, default=7.8, help="the time limit of all parts together")
    arguments = parser.parse_args()
    out, began_s = live.out_folder(arguments).resolve(), time.monotonic()
    out.mkdir(parents=True, exist_ok=True)
    print(f"{hardware()}\nRuns, reports and logs: {out}")
    heading("What", "Measured", "Verdict")
    failed = []
    for done, part in enumerate(arguments.only):
        left_s = 60 * arguments.minutes - (time.monotonic() - began_s)
        # Up to twice an even share, so that one that hangs leaves time for the others.
        if not run_part(part, out, arguments.small, 2 * left_s / (len(arguments.only) - done + 1)):
            failed.append(part)
    print(f"\n{time.monotonic() - began_s:.0f} s.", f"Failed: {', '.join(failed)}." if failed else "No check failed.")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
