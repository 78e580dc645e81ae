"""launch/setup-raspberry-pi.sh from nothing to the end, in an arm64 Debian whose processor is a Pi 3's."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.arm.emulation import NICE, PI_3, QEMU, needs_qemu, unpack_debian
from tests.package.environments import ROOT, run

pytestmark = [pytest.mark.sweep, pytest.mark.timeout(7200), needs_qemu]

_OWN_NAMESPACES = ("unshare", "--user", "--map-root-user", "--mount", "--pid", "--fork", "--kill-child")
#: Tells the kernel to run aarch64 programs with QEMU, in these namespaces alone. $0 is the root, and $1 the rule.
_ENTER = """
mount -t binfmt_misc none "$0/mnt"
printf %s "$1" >"$0/mnt/register"
mount --rbind /dev "$0/dev"
mount -t proc none "$0/proc"
shift
exec chroot "$0" "$@"
"""
_AARCH64_HEADER = r"\x7fELF\x02\x01\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x02\x00\xb7\x00"
_HEADER_MASK = r"\xff\xff\xff\xff\xff\xff\xff\x00\xff\xff\xff\xff\xff\xff\xff\xff\xfe\xff\xff\xff"
#: What pip needs of this machine to reach the same packages.
_NETWORK_FILES = ("/etc/hosts", "/etc/resolv.conf", "/etc/ssl/certs/ca-certificates.crt", "/etc/pip.conf")
_NETWORK_VARIABLES = ("PIP_CERT", "PIP_INDEX_URL", "PIP_DEFAULT_TIMEOUT", "https_proxy", "HTTPS_PROXY")


@pytest.fixture
def pi(tmp_path):
    """Runs a command on a new system that has Python and a checkout, as a new Raspberry Pi OS would."""
    trial = subprocess.run([*_OWN_NAMESPACES, "mount", "-t", "binfmt_misc", "none", tmp_path], capture_output=True)
    if trial.returncode:
        pytest.skip("needs user namespaces with a binfmt_misc of their own, which Linux has from 6.7 on")
    root = tmp_path / "root"
    unpack_debian(root, ["base-files", "bash", "coreutils", "dash", "libstdc++6", "python3", "python3-venv"])
    for folder in ("mnt", "home/pi/splitrt"):
        (root / folder).mkdir(parents=True, exist_ok=True)
    for name in filter(os.path.exists, _NETWORK_FILES):
        copy = root / Path(name).relative_to("/")
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(name, copy)
    (root / "etc/passwd").write_text("pi:x:0:0::/home/pi:/bin/bash\n")
    for name in ("pyproject.toml", "README.md", "launch", "splitrt"):
        run("cp", "--archive", ROOT / name, root / "home/pi/splitrt", cwd=tmp_path)
    # Compiling all of torch ahead would take most of the time, and doctor compiles what it imports.
    variables = {"HOME": "/home/pi", "PATH": "/usr/bin:/bin", "QEMU_CPU": PI_3, "PIP_COMPILE": "no"}
    variables |= {name: os.environ[name] for name in _NETWORK_VARIABLES if name in os.environ}
    rule = f":aarch64:M::{_AARCH64_HEADER}:{_HEADER_MASK}:{QEMU}:F"
    enter = [*NICE, *_OWN_NAMESPACES, "sh", "-ec", _ENTER, root, rule, "/usr/bin/env", "--ignore-environment"]
    enter += [f"{name}={value}" for name, value in variables.items()]
    yield lambda *command: run(*enter, *command, cwd=tmp_path)
    shutil.rmtree(root)


def test_the_pis_script_installs_a_cpu_torch_that_passes_the_self_test_on_a_pi_3(pi):
    output = pi("/home/pi/splitrt/launch/setup-raspberry-pi.sh")
    assert "on Linux aarch64" in output and "ok     torch" in output and "splitrt is ready" in output
    installed = output.lower().partition("successfully installed")[2]
    assert "torch-2." in installed and "nvidia" not in installed and "ortools-" not in installed
    assert "The self-test passed." in pi("/home/pi/.splitrt/bin/splitrt", "doctor", "--self-test")
