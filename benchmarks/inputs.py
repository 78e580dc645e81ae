"""How soon input past a limit is refused under a 2 GiB cap, and how soon each command says something.

    python -m benchmarks.inputs

Each figure is given as wall time and as CPU time, which other work on the machine disturbs less.
"""

import contextlib
import json
import os
import pty
import re
import resource
import select
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path

import openpyxl
import psutil

from splitrt import _limits as limits

_CAP_BYTES = 2 << 30
_PATIENCE_S = 60
_SPLITRT = [sys.executable, "-m", "splitrt"]
_PROBLEM = {
    "clients": [{"name": "c", "t1": 1, "t3": 1, "t5": 1, "memory": 1}],
    "helpers": [{"name": "h", "memory": 1, "t2": [1], "t4": [1]}],
}
_COMMANDS = (
    "--help",
    "init other",
    "demo",
    "run job.toml",
    "compare job.toml",
    "sweep job.toml --vary train.batch_size=16,32",
    "coordinator job.toml --listen 127.0.0.1:0",
    "launch job.toml --hosts hosts.toml --dry-run",
    "profile job.toml",
    "estimate job.toml",
    "audit job.toml",
    "plan problem.json",
    "workbook small.xlsx",
    "doctor",
    "status",
    "stop",
    "report",
    "systemd run job.toml --out runs/service",
)


def _workbook(file: Path, rows: int, columns: int, sheets: int = 1) -> None:
    book = openpyxl.Workbook(write_only=True)
    for title in [*(f"pi{number}" for number in range(sheets - 1)), "memory"]:
        sheet = book.create_sheet(title)
        for row in range(rows):
            sheet.append([row + 0.5] * columns)
    book.save(file)


def _oversized(folder: Path) -> Iterator[tuple[str, str]]:
    """Writes each file in turn. Gives what is wrong with it, and the command that reads it."""
    job, text, book = (folder / "job.toml").read_text(), folder / "input", folder / "input.xlsx"
    with text.open("wb") as file:
        file.writelines([b"[", *[b"0," * 500_000] * 500, b"0]"])
    yield "JSON of 500 MB", "plan input"
    yield "A job of 500 MB", "run input"
    yield "A file without an end", "plan /dev/zero"
    text.write_text("[" + "[]," * 20_000_000 + "0]")
    yield "JSON of 20 million lists", "plan input"
    text.write_text("[" * 100_000)
    yield "JSON nested 100,000 deep", "plan input"
    text.write_text(json.dumps(_PROBLEM | {"clients": _PROBLEM["clients"] * 390_000}))
    yield "A problem of 390,000 clients", "plan input"
    text.write_text(json.dumps({"layers": [1 / 3] * (limits.JSON_VALUES - 1)}))
    yield "A fleet of 2 million layers", "plan input"
    text.write_text(f"{job}\n[model.args{'.a' * 400_000}]")
    yield "A key nested 400,000 deep", "run input"
    text.write_text(job + "[[clients]]\nname = 'c'\ncount = 10000\n" * 16_000)
    yield "A job of 160 million clients", "run input"
    text.write_text(job.replace("num_classes = 10", f"a = [{'1,' * 500_000}]"))
    yield "A job with a list of 500,000 entries", "run input"
    yield "A billion rounds with a schedule", "run job.toml --set train.rounds=1e9 --set train.schedule.name=StepLR"
    _workbook(book, 3, 2)
    with zipfile.ZipFile(book, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet9.xml", b" " * 500_000_000)
    yield "A workbook that unpacks to 500 MB", "workbook input.xlsx"
    _workbook(book, 2000, 60)
    yield "A workbook of 120,000 cells", "workbook input.xlsx"
    _workbook(book, 9999, 5)
    yield "A workbook of 9,999 layers in 49,995 cells", "workbook input.xlsx"


def _refusal(folder: Path, command: str) -> tuple[float, float]:
    def cap() -> None:
        resource.setrlimit(resource.RLIMIT_AS, (_CAP_BYTES, _CAP_BYTES))

    began_s, before = time.monotonic(), os.times()
    arguments = [*_SPLITRT, *command.split()]
    done = subprocess.run(arguments, cwd=folder, capture_output=True, text=True, preexec_fn=cap, timeout=_PATIENCE_S)
    after = os.times()
    if done.returncode != 2 or "limit" not in done.stderr:
        sys.exit(f"splitrt {command} was not refused for a limit: {done.stderr[-500:]}")
    cpu_s = after.children_user + after.children_system - before.children_user - before.children_system
    return time.monotonic() - began_s, cpu_s


def _first_words(folder: Path, command: str) -> tuple[float, float, str]:
    """On a terminal. The command is ended as soon as it has written a letter."""
    screen, terminal = pty.openpty()
    began_s = time.monotonic()
    process = psutil.Popen([*_SPLITRT, *command.split()], cwd=folder, stdout=terminal, stderr=terminal)
    words = ""
    try:
        while not any(map(str.isalpha, words)) and select.select([screen], [], [], _PATIENCE_S)[0]:
            words += re.sub(r"\x1b\[[0-9;?]*[a-zA-Z]", "", os.read(screen, 4096).decode(errors="replace"))
        return time.monotonic() - began_s, sum(process.cpu_times()[:2]), " ".join(words.split())[:50]
    finally:
        for each in [*process.children(recursive=True), process]:
            with contextlib.suppress(psutil.NoSuchProcess):
                each.kill()
        process.wait()
        os.close(screen)
        os.close(terminal)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run([*_SPLITRT, "init", name], check=True, capture_output=True)
        (folder / "problem.json").write_text(json.dumps(_PROBLEM))
        _workbook(folder / "small.xlsx", 3, 3, sheets=2)
        print("| Input | Refused after | CPU time |\n|---|---|---|")
        for what, command in _oversized(folder):
            print("| {} | {:.2f} s | {:.2f} s |".format(what, *_refusal(folder, command)), flush=True)
        print("\n| Command | First words after | CPU time | They are |\n|---|---|---|---|")
        for command in _COMMANDS:
            print("| {} | {:.2f} s | {:.2f} s | {} |".format(command.split()[0], *_first_words(folder, command)))


if __name__ == "__main__":
    main()
