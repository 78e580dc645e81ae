"""The units of `splitrt systemd` under a real systemd, which boots in namespaces and a control group of its own."""

import contextlib
import json
import os
import secrets
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from tests.launch.test_standing import SMALL_JOB
from tests.live.harness import Process, assert_weights, plain_fedavg, settings, splitrt, wait_for, write_job

ROOT = Path(__file__).parents[2]
USER = "daemon"
#: The units' own settings stand, but for the pause before a restart. There is no journal here.
DROP_IN = """
[Service]
Environment=HOME={site} PYTHONPATH={root} OMP_WAIT_POLICY=PASSIVE
StandardOutput=append:{site}/%N.log
RestartSec=0.2
"""
QUICK_LINKS = "import splitrt._profiling.links\nsplitrt._profiling.links._MOST_BYTES = 16 << 10\n"


class Machine:
    """What runs below that systemd. `site` is the only folder that it shares with the test for writing."""

    def __init__(self, site):
        self.site, self.units, self.init = site, site / "units", None
        for folder in ("service.d", "multi-user.target.wants"):
            (self.units / folder).mkdir(parents=True)
        (self.units / "service.d/test.conf").write_text(DROP_IN.format(site=site, root=ROOT))
        for target in ("multi-user", "sysinit", "basic", "network-online"):
            (self.units / f"{target}.target").write_text("[Unit]\nDescription=empty\n")

    def install(self, name, *command):
        unit = splitrt("systemd", "--user", USER, *command, cwd=self.site)
        assert unit.returncode == 0, unit.stdout
        (self.units / f"{name}.service").write_text(unit.stdout)
        (self.units / f"multi-user.target.wants/{name}.service").symlink_to(f"../{name}.service")

    @contextlib.contextmanager
    def booted(self):
        mounts = psutil.disk_partitions(all=True)
        hierarchy = next((each.mountpoint for each in mounts if each.fstype == "cgroup2"), "/sys/fs/cgroup/absent")
        group = Path(hierarchy, f"splitrt-test-{secrets.token_hex(4)}")
        try:
            group.mkdir()
        except OSError as error:
            pytest.skip(f"systemd needs a control group of its own: {error}")
        namespaces = ["--pid", "--mount", "--cgroup", "--net", "--uts", "--ipc", "--mount-proc", "--kill-child"]
        folders = [self.site, *sorted({str(ROOT), sys.prefix, sys.base_prefix})]
        joining = ["sh", "-c", 'echo $$ >"$0/cgroup.procs" && exec "$@"', group, "timeout", "--signal=KILL", "300"]
        script = ["sh", Path(__file__).with_name("boot_systemd.sh"), *folders]
        boot = Process([*joining, "unshare", *namespaces, *script], self.site.with_name("boot.log"))
        try:
            wait_for(lambda: boot.poll() is not None or self._is_up(boot), lambda: f"systemd:\n{boot.output}", 30)
            if boot.poll() is not None:
                pytest.skip(f"systemd cannot start here: {boot.output}")
            yield
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(boot.pid, signal.SIGKILL)
            boot.wait()
            wait_for(lambda: "populated 0" in (group / "cgroup.events").read_text(), "systemd to end")
            for folder, _, _ in os.walk(group, topdown=False):
                Path(folder).rmdir()

    def _is_up(self, boot):
        with contextlib.suppress(psutil.Error):
            for process in psutil.Process(boot.pid).children(recursive=True):
                if process.name() == "systemd":
                    self.init = process
                    return self.run("systemctl", "is-active", "multi-user.target").returncode == 0

    def run(self, *command):
        inside = ["nsenter", "--target", str(self.init.pid), "--all", *map(str, command)]
        return subprocess.run(inside, capture_output=True, text=True, timeout=100)

    def show(self, unit, *names):
        lines = self.run("systemctl", "show", unit).stdout.splitlines()
        return [dict(line.partition("=")[::2] for line in lines)[name] for name in names]

    def kill_child(self, unit):
        """As the kernel does when memory runs out."""
        (main,) = self.show(unit, "MainPID")
        assert self.run("sh", "-c", f"kill -9 $(cat /proc/{main}/task/{main}/children)").returncode == 0

    def expect(self, unit, text, times=1):
        log = self.site / f"{unit}.log"
        wait_for(lambda: log.exists() and log.read_text().count(text) >= times, lambda: f"{text}: {log.read_text()}")


@pytest.mark.system
@pytest.mark.skipif(os.geteuid() != 0 or not shutil.which("systemctl"), reason="needs root and systemd")
def test_a_fleet_boots_trains_outlives_killed_processes_and_stops(tmp_path):
    machine = Machine(site := tmp_path / "site")
    write_job(site / "job", SMALL_JOB, QUICK_LINKS)
    assert splitrt("keys", site / "fleet", "--advertise", "127.0.0.1:5570").returncode == 0
    for name, role in (("h", "helper"), ("a", "client")):
        machine.install(name, role, "--join", f"fleet/{role}.ticket", "--name", name, "--code", "job", "--stay")
    job = ("job/job.toml", *settings("clients=[{name='a'}]"))
    machine.install("run", "coordinator", *job, "--keys", "fleet", "--out", "run")
    for path in (site, *site.rglob("*")):
        shutil.chown(path, USER)

    with machine.booted():
        wait_for(lambda: machine.show("run", "SubState", "Result") == ["dead", "success"], "the run")
        assert_weights(site / "run", plain_fedavg([["a"]] * 2))

        machine.expect("a", "Waiting for a run", 2)
        before = machine.show("a", "MainPID", "NRestarts", "SubState", "OOMPolicy")
        machine.kill_child("a")
        machine.expect("a", "killed by signal 9")
        assert machine.show("a", "MainPID", "NRestarts", "SubState", "OOMPolicy") == before
        assert before[1:] == ["0", "running", "continue"]

        assert machine.run("systemctl", "stop", "a").returncode == 0
        assert machine.show("a", "SubState", "Result", "ExecMainStatus") == ["dead", "success", "130"]
        assert machine.run("systemctl", "kill", "--signal=KILL", "h").returncode == 0
        machine.expect("h", "Waiting for a run", 3)
        status = machine.run(
            "env", f"PYTHONPATH={ROOT}", sys.executable, "-m", "splitrt", "status", site / "fleet", "--json"
        )
        assert [device["name"] for device in json.loads(status.stdout)["standing_by"]] == ["h"]
