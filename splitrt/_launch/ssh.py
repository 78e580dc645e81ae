"""A Python program on a host, run through the system's OpenSSH client with the user's own config and keys."""

import contextlib
import io
import os
import shlex
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import cast

from splitrt._errors import InputError
from splitrt._launch.agent_messages import MARK, FromAgent
from splitrt._launch.hosts import LOCAL, Host
from splitrt._launch.json_lines import decode_line, encode_line

#: No prompts, as all hosts are contacted at once. ssh gives a silent link ten minutes, as long as a device retries.
_OPTIONS = ("BatchMode=yes", "ConnectTimeout=15", "ServerAliveInterval=15", "ServerAliveCountMax=40")
_SSH_FAILED, _NO_SUCH_COMMAND = 255, (126, 127)
_FIXES = {
    "IDENTIFICATION HAS CHANGED": "Its key is not the one that you know. Find out why, then mend known_hosts.",
    "Host key verification failed": "Run `ssh {host}` once, and check the key that it shows.",
    "Permission denied": "Give it your key with `ssh-copy-id {host}`, and unlock that key with `ssh-add`.",
    "Could not resolve": "Correct its name in the hosts file.",
    "Connection refused": "Start its SSH server, or correct the port.",
}
_ANY_FIX = "Check that it is on, and that `ssh {host}` works."


def command_for(host: Host, arguments: Sequence[str], config: Path | None) -> list[str]:
    """The command that runs the host's Python with these arguments."""
    if host.destination == LOCAL:
        return [sys.executable, *arguments]
    python = f"~/{shlex.quote(host.python[2:])}" if host.python.startswith("~/") else shlex.quote(host.python)
    options = ["-F", str(config)] if config else []
    for option in _OPTIONS:
        options += ["-o", option]
    return ["ssh", "-T", *options, "--", host.destination, f"{python} {shlex.join(arguments)}"]


class RemoteProgram:
    """A Python program on a host, and the pipes to it. It ends when its input does, so it cannot outlive us."""

    def __init__(self, host: Host, arguments: Sequence[str], config: Path | None) -> None:
        self.host = host
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115
        try:
            # In a session of its own, so that Ctrl-C reaches the launcher alone, which then ends the run in order.
            self._process = subprocess.Popen(
                command_for(host, arguments, config),
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._errors,
                start_new_session=True,
            )
        except FileNotFoundError:
            self._errors.close()
            raise InputError("There is no `ssh` on this machine. Install the OpenSSH client.") from None
        # The input is unbuffered, so that one thread can close it while another is stuck in a write.
        self._input = cast(io.FileIO, self._process.stdin)
        self._output = io.BufferedReader(cast(io.FileIO, self._process.stdout))

    def send(self, message: object) -> None:
        """If the connection has ended, `reports` and `failure` tell."""
        rest = memoryview(encode_line(message))
        with contextlib.suppress(OSError, ValueError):
            while rest:
                rest = rest[self._input.write(rest) :]

    def reports(self) -> Iterator[FromAgent]:
        while line := self._output.readline():
            if MARK in line and line.endswith(b"\n"):
                yield decode_line(line.partition(MARK)[2], FromAgent)

    def failure(self) -> str | None:
        """Wait for the end, and give its cause and the fix if it was no success."""
        self._output.read()
        if not (status := self._process.wait()):
            return None
        self._errors.seek(0)
        errors = self._errors.read().decode(errors="replace")
        lines = [line.strip() for line in errors.splitlines() if line.strip()]
        # pip follows its error with advice.
        marked = [line for line in lines if line.lower().startswith("error:")]
        said = " ".join((marked or lines)[-2:]).rstrip(".")
        if status == _SSH_FAILED:
            fix = next((fix for sign, fix in _FIXES.items() if sign in errors), _ANY_FIX)
            return f"{said or 'The connection was lost'}. {fix.format(host=self.host.destination)}"
        if status in _NO_SUCH_COMMAND:
            return f"there is no Python at {self.host.python}. Set python in the hosts file, or leave it to --install."
        if "No module named 'splitrt" in errors or "No module named splitrt" in errors:
            return f"{self.host.python} has no splitrt. Add --install, or set python in the hosts file."
        return f"{said or f'Its Python ended with status {status}'}."

    def hang_up(self) -> None:
        with contextlib.suppress(OSError):
            self._input.close()

    def wait(self, timeout_s: float) -> None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(max(0.0, timeout_s))

    def kill(self) -> None:
        if self._process.poll() is None:
            os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()

    def close(self) -> None:
        """Call once nothing reads any more."""
        self._output.close()
        self._errors.close()
