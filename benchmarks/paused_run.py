"""A live run that waits between its rounds, so that several methods can take turns without starting again.

As a script this is the run's own process: `python paused_run.py JOB OUT [SETTING ...]`, in the folder of the splitrt to
run. That may be the released commit's, so at the top nothing of splitrt is imported.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from splitrt._transport.calls import RunStatus

#: Never reached, so that a run always waits before another round, and is ended there.
_ROUNDS = 1000
_EXIT_S = 20


class PausedRun:
    """Starts, or resumes, at its first turn. In between its devices are idle."""

    def __init__(self, tree: Path, job: Path, out: Path, settings: Sequence[str], cache: Path) -> None:
        self._command = [sys.executable, __file__, str(job), str(out), *settings, f"train.rounds={_ROUNDS}"]
        self._tree, self._environment = tree, os.environ | {"PYTHONPATH": str(tree), "XDG_CACHE_HOME": str(cache)}
        self._process: subprocess.Popen[str] | None = None

    def advance(self, rounds: int) -> float:
        """Train until so many rounds are done. Returns the seconds that profiling and probing took at the start."""
        if self._process is None:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            self._process = subprocess.Popen(self._command, cwd=self._tree, env=self._environment, **pipes)
        print(rounds, file=self._process.stdin, flush=True)
        if not (answer := self._process.stdout.readline()):
            raise RuntimeError(f"The run in {self._command[3]} has ended. Its error is above.")
        return json.loads(answer)["profiling_s"]

    def close(self) -> None:
        if self._process:
            try:
                self._process.communicate(timeout=_EXIT_S)
            except subprocess.TimeoutExpired:
                self._process.kill()
                self._process.wait()


def _serve(job_file: Path, out: Path, settings: list[str]) -> None:
    import splitrt
    from splitrt._job.load import load_job

    assert Path(splitrt.__file__).resolve().parents[1] == Path.cwd().resolve(), f"this is {splitrt.__file__}"
    if Path("splitrt/_deploy/local.py").exists():  # The released commit's names.
        from splitrt._deploy.local import run_locally
        from splitrt._roles.coordinator.watcher import Watcher
    else:
        from splitrt._coordinator.reporting.watcher import Watcher
        from splitrt._launch.local import run_locally

    class Turns(Watcher):
        holds_rounds = True

        def __init__(self) -> None:
            self._allowed_rounds = _next_order()
            self._profiling_began_s: float | None = None
            self._profiling_s: float | None = None

        def warn(self, text: str) -> None:
            print(f"  {out.name}: {text}", file=sys.stderr)

        def status(self, status: "RunStatus") -> None:
            now_s = time.monotonic()
            if status.activity.startswith("profiling") and self._profiling_began_s is None:
                self._profiling_began_s = now_s
            if not status.activity.startswith("planning round"):
                return
            if self._profiling_s is None:
                self._profiling_s = now_s - (self._profiling_began_s or now_s)
            while status.rounds_done >= self._allowed_rounds:
                print(json.dumps({"profiling_s": self._profiling_s}), flush=True)
                self._allowed_rounds = _next_order()

    resume = (out / "run.json").exists()
    run_locally(load_job(job_file, settings), out, Turns(), resume=resume, device="cpu")


def _next_order() -> int:
    if not (line := sys.stdin.readline()):
        os._exit(0)  # Every round is on disk, and the devices end with this process. A report would only take time.
    return int(line)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
