"""Planning and reading runs on Windows. Here, Python is only stripped of what it lacks there."""

import json
import os
import shutil
import subprocess
import sys

import pytest
import typer

from splitrt._cli.main import app
from tests.package.environments import ROOT

#: The standard library and filelock choose their ways by sys.platform, so they are loaded first.
STRIP = """
import asyncio, filelock, os, shutil, signal, socket, subprocess, sys, tempfile, time

for module in ("fcntl", "resource", "pwd", "grp", "termios", "tty", "pty"):
    sys.modules[module] = None
unix_only = {
    os: "fork register_at_fork killpg setsid getuid geteuid getpgid sched_getaffinity getloadavg nice posix_spawn "
    "fdatasync pread pwrite O_NONBLOCK O_DIRECTORY O_CLOEXEC WNOHANG",
    signal: "SIGKILL SIGHUP SIGPIPE SIGALRM SIGCHLD SIGSTOP SIGUSR1 alarm setitimer pthread_kill pthread_sigmask",
    socket: "AF_UNIX",
    time: "clock_gettime clock_gettime_ns",
}
for module, names in unix_only.items():
    for name in names.split():
        delattr(module, name)
"""
COMMAND = "from splitrt._cli.main import main; main()"
PORTABLE = {"init", "plan", "report", "workbook"}


@pytest.fixture
def on_windows(tmp_path):
    def run(program, *arguments):
        # Text files are not UTF-8 by default there, so splitrt must name the encoding of each.
        variables = {"PYTHONPATH": str(ROOT), "PYTHONWARNDEFAULTENCODING": "1"}
        strict = "import warnings; warnings.filterwarnings('error', category=EncodingWarning, module='splitrt')\n"
        command = [sys.executable, "-c", STRIP + strict + program, *map(str, arguments)]
        return subprocess.run(command, cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True)

    return run


@pytest.fixture
def stored_run(tmp_path):
    return shutil.copytree(ROOT / "tests/formats/1/run", tmp_path / "run")


@pytest.mark.parametrize("planner", ["auto", "equid"])
def test_plan_works(on_windows, stored_run, tmp_path, planner):
    options = ["--planner", planner, "--time-limit", "1", "--html", "plan.html"]
    done = on_windows(COMMAND, "plan", stored_run / "fleet.json", *options)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("Round") and (tmp_path / "plan.html").stat().st_size


def test_report_works(on_windows, stored_run):
    done = on_windows(COMMAND, "report", stored_run)
    assert done.returncode == 0, done.stderr
    assert all((stored_run / name).stat().st_size for name in ("report.html", "trace.json", "rounds.csv"))


def test_read_run_works(on_windows, stored_run):
    done = on_windows("import splitrt; print(len(splitrt.read_run('run').rounds))")
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) == len(json.loads((stored_run / "summary.json").read_text())["rounds"])


def test_init_works(on_windows, tmp_path):
    assert on_windows(COMMAND, "init").returncode == 0
    assert (tmp_path / "job.toml").exists()


def test_every_other_command_says_in_a_sentence_that_it_cannot_work(on_windows):
    commands = typer.main.get_command(app).commands
    lines = []
    for name in sorted(set(commands) - PORTABLE):
        required = [parameter for parameter in commands[name].params if parameter.required]
        words = [f"{each.opts[0]}=x" if each.param_type_name == "option" else "x" for each in required]
        lines.append([name, *words])
    program = f"""
from splitrt._cli.main import main
for sys.argv[1:] in {lines!r}:
    try:
        main()
    except SystemExit as end:
        print(end.code)
"""
    done = on_windows(program)
    assert done.stdout.split() == ["2"] * len(lines), done.stderr
    for (name, *_), sentence in zip(lines, done.stderr.splitlines(), strict=True):
        assert sentence.startswith(f"`splitrt {name}` needs Linux or macOS")
