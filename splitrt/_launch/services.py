"""A splitrt command as a systemd unit or a Slurm batch script."""

import os
import pwd
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from splitrt._errors import InputError

_TEMPLATES = Path(__file__).parent / "templates"
#: A shell program. $0 is the run's folder, and the other arguments are the command.
_RESUME_IF_BEGUN = 'if [ -e "$0/run.json" ]; then exec "$@" --resume; else exec "$@"; fi'


def systemd_unit(arguments: Sequence[str], out: Path | None, user: str | None) -> str:
    """`arguments` follow `splitrt`. `out` is the run's folder if they coordinate one, and None for a device."""
    folder = str(Path.cwd())
    if not folder.isprintable() or folder != folder.strip() or folder.endswith("\\"):
        raise InputError(f"systemd cannot be given the folder {folder!r}. Run this command in another.")
    program, *rest = _command(arguments, out)
    # systemd expands variables in the arguments, but not in the program's path.
    words = [_systemd_word(program), *(_systemd_word(word.replace("$", "$$")) for word in rest)]
    return _fill(
        "device.service" if out is None else "coordinator.service",
        role=arguments[0],
        user=_unprivileged(user),
        folder=folder.replace("%", "%%"),
        command=" ".join(words),
    )


def slurm_script(arguments: Sequence[str], out: Path | None) -> str:
    return _fill(
        "devices.sbatch" if out is None else "coordinator.sbatch",
        role=arguments[0],
        folder=shlex.quote(str(Path.cwd())),
        command=shlex.join(_command(arguments, out)),
    )


def _command(arguments: Sequence[str], out: Path | None) -> list[str]:
    command = [sys.executable, "-m", "splitrt", *arguments]
    return command if out is None else ["/bin/sh", "-c", _RESUME_IF_BEGUN, str(out), *command]


def _unprivileged(user: str | None) -> str:
    user = user or os.environ.get("SUDO_USER") or pwd.getpwuid(os.getuid()).pw_name
    if user in ("root", "0"):
        raise InputError("A splitrt service does not run as root. Name its user first: splitrt systemd --user NAME ...")
    if not re.fullmatch(r"\w[\w.@-]*", user):
        raise InputError(f"--user {user!r} is not a user's name.")
    return user


def _systemd_word(word: str) -> str:
    word = word.replace("%", "%%")
    if re.fullmatch(r"[\w./:=%-]+", word):
        return word
    escaped = re.sub(r'[\\"]', r"\\\g<0>", word)
    escaped = re.sub(r"[\x00-\x1f\x7f]", lambda control: f"\\x{ord(control[0]):02x}", escaped)
    return f'"{escaped}"'


def _fill(template: str, **values: str) -> str:
    return re.sub(r"@(\w+)", lambda match: values[match[1]], (_TEMPLATES / template).read_text(encoding="utf-8"))
