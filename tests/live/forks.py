"""Commands that start at once: real processes, forked from a server that has imported torch and the solvers.

Importing those is half of what a tiny run costs. A command that needs a new interpreter gets one: see `can_fork`.
"""

import atexit
import multiprocessing
import os
import runpy
import signal
import subprocess
import sys
import tempfile
import threading
import traceback

_FORKS = multiprocessing.get_context("forkserver")
#: Variables that are read only while Python starts, or while torch is imported.
_START_UP_VARIABLES = ("PYTHON", "LD_", "OMP_", "MKL_", "CUDA_", "TORCH_", "PYTORCH_", "MALLOC_", "LANG", "LC_")
_server_variables = {}


def configure():
    """Call this before the first fork, in the environment that the server will have."""
    _FORKS.set_forkserver_preload(["tests.live.preloaded"])
    _server_variables.update(_start_up_variables(os.environ))


def can_fork(options):
    """Whether a fork behaves as a new interpreter would with these options of `subprocess.Popen`."""
    variables = _start_up_variables(options.get("env") or os.environ)
    return options.keys() <= {"cwd", "env"} and variables == _server_variables


def _start_up_variables(environment):
    return {name: value for name, value in environment.items() if name.startswith(_START_UP_VARIABLES)}


class Fork:
    """`python -m splitrt` in a session of its own, writing to `log`. It is handled like a `subprocess.Popen`."""

    def __init__(self, arguments, log, cwd=None, env=None):
        self.args = ["splitrt", *arguments]
        log.write_bytes(b"")
        self._process = _FORKS.Process(target=_command, args=(arguments, log, cwd, dict(env or os.environ)))
        self._process.start()
        self.pid = self._process.pid

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _command(arguments, log, cwd, environment):
    os.setsid()
    os.environ.clear()
    os.environ.update(environment)
    tempfile.tempdir = None
    with log.open("a") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    os.chdir(cwd or ".")
    subprocess.Popen._execute_child = _fork_the_spawner
    _run_module("splitrt", arguments)


def _fork_the_spawner(self, command, *rest, execute=subprocess.Popen._execute_child):
    """Stands in for the step of `Popen` that starts the program, so that local devices skip the imports too."""
    is_spawner = isinstance(command, list) and command[:3] == [sys.executable, "-m", "splitrt._launch.spawner"]
    if not is_spawner or threading.active_count() > 1:
        return execute(self, command, *rest)
    given = dict(zip(execute.__code__.co_varnames[2:], rest, strict=False))
    pipes = [given[name] for name in ("p2cread", "p2cwrite", "c2pread", "c2pwrite", "errread", "errwrite")]
    self.pid = os.fork()
    if self.pid:
        self._child_created = True
        return self._close_pipe_fds(*pipes)
    os.setsid()
    os.environ.update(given["env"] or {})
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    for number, name in enumerate(("p2cread", "c2pwrite", "errwrite")):
        if given[name] != -1:
            os.dup2(given[name], number)
    for pipe in set(pipes) - {-1, 0, 1, 2}:
        os.close(pipe)
    sys.stdin = os.fdopen(0)
    _run_module(command[2], command[3:])


def _run_module(name, arguments):
    """Run and end as `python -m` does."""
    import numpy
    import torch

    # Forks would otherwise all draw the same numbers, which would hide a missing seed.
    torch.default_generator.seed()
    numpy.random.seed()
    sys.argv, status = [name, *arguments], 0
    sys.modules.pop(name if "." in name else f"{name}.__main__", None)
    try:
        runpy.run_module(name, run_name="__main__", alter_sys=True)
    except SystemExit as ending:
        status = ending.code or 0
        if not isinstance(status, int):
            print(status, file=sys.stderr)
            status = 1
    except BaseException:
        traceback.print_exc()
        status = 1
    threading._shutdown()
    atexit._run_exitfuncs()
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)
