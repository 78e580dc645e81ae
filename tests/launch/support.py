"""A stand-in for ssh, and ways to see what a launch left behind."""

import contextlib
import json
import os
import socket
import sys

import psutil

#: Runs the remote command here, in a home of the host's own, as sshd would: through a shell.
_SSH = r"""#!/bin/sh
while [ "$1" != -- ]; do shift; done
host=$2
case $host in
    refusing) echo "ssh: connect to host refusing port 22: Connection refused" >&2; exit 255 ;;
    stranger) echo "Host key verification failed." >&2; exit 255 ;;
    locked) echo "pi@locked: Permission denied (publickey)." >&2; exit 255 ;;
esac
export HOME="$HOSTS/$host"
mkdir -p "$HOME" && cd "$HOME" || exit 255
printf 'A login script greets you, and ends no line'
exec sh -c "$3"
"""


def stand_in_ssh(folder):
    """The environment in which `ssh` is the stand-in. Hosts' homes and temporary files are under `folder`."""
    for name in ("bin", "tmp"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    (folder / "bin/ssh").write_text(_SSH)
    (folder / "bin/ssh").chmod(0o755)
    path = f"{folder / 'bin'}:{os.environ['PATH']}"
    return os.environ | {"PATH": path, "HOSTS": str(folder), "TMPDIR": str(folder / "tmp")}


def write_hosts(path, helpers, clients, listen="127.0.0.1:0", **top):
    """`helpers` and `clients` map each name to its host, or to all its settings."""

    def lines(table):
        return [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in table.items()]

    text = [*lines({"python": sys.executable} | top), "[coordinator]", *lines({"listen": listen})]
    for role, devices in (("helpers", helpers), ("clients", clients)):
        for name, entry in devices.items():
            text += [f"[[{role}]]", *lines({"name": name} | (entry if isinstance(entry, dict) else {"host": entry}))]
    path.write_text("\n".join(text), encoding="utf-8")
    return path


def running_with(variable, value):
    """The command lines of the processes that have this in their environment."""
    found = []
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            if process.environ().get(variable) == str(value):
                found.append(process.cmdline())
    return found


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]
