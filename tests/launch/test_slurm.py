"""The scripts of `splitrt slurm` on a real Slurm of one node, on the loopback of a network namespace."""

import contextlib
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import psutil
import pytest

from tests.live.harness import Process, assert_weights, plain_fedavg, splitrt, summary, wait_for
from tests.netns import network

pytestmark = pytest.mark.system

PATH = f"{os.environ['PATH']}:/usr/sbin"
CONFIG = """
ClusterName=test
SlurmctldHost={node}(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
CredType=cred/munge
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0
ReturnToService=2
NodeName={node} NodeAddr=127.0.0.1 CPUs=8
PartitionName=all Nodes=ALL Default=YES State=UP
"""


class Cluster:
    def __init__(self, host, folder):
        self.host, self.folder, self.daemons = host, folder, []
        self.environment = os.environ | {"PATH": PATH, "SLURM_CONF": str(folder / "slurm.conf")}

    def start(self):
        folder = self.folder
        (folder / "slurm.conf").write_text(CONFIG.format(folder=folder, node=socket.gethostname().partition(".")[0]))
        # slurmd looks for a cgroup file system even when nothing uses one, unless it is told a version.
        (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        (folder / "state").mkdir()
        (folder / "spool").mkdir()
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        self._daemon("munged", "--foreground", f"--socket={folder}/munge.socket", *files)
        wait_for((folder / "munge.socket").exists, self.logs, 30)
        self._daemon("slurmctld", "-D")
        self._daemon("slurmd", "-D")
        wait_for(lambda: self.run("sinfo", "--noheader", "--format=%t").strip() == "idle", self.logs, 60)

    def run(self, *command, **options):
        return subprocess.run(
            [*self.host.prefix, *command], env=self.environment, capture_output=True, text=True, timeout=60, **options
        ).stdout

    def submit(self, folder, command, *options):
        script = splitrt("slurm", *command, cwd=folder, check=True).stdout
        return self.run("sbatch", "--parsable", *options, input=script, cwd=folder, check=True).strip()

    def outcome(self, number):
        def ended():
            state = self.run("squeue", "--noheader", "--states=all", "--format=%T", f"--jobs={number}").strip()
            return state not in ("PENDING", "RUNNING", "COMPLETING") and state

        return wait_for(ended, self.logs, 200)

    def logs(self):
        return "\n".join(daemon.output[-2000:] for daemon in self.daemons)

    def stop(self):
        for pid in subprocess.check_output(["ip", "netns", "pids", self.host.namespace]).split():
            with contextlib.suppress(psutil.NoSuchProcess):
                psutil.Process(int(pid)).kill()
        for daemon in self.daemons:
            daemon.wait()

    def _daemon(self, *command):
        log = self.folder / f"{command[0]}.log"
        self.daemons.append(Process([*self.host.prefix, *command], log, env=self.environment))


@pytest.fixture(scope="module")
def cluster():
    if missing := [tool for tool in ("munged", "slurmctld", "slurmd", "sbatch") if not shutil.which(tool, path=PATH)]:
        pytest.skip(f"{', '.join(missing)} not found: install slurm-wlm")
    with network("node") as net, tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)  # munged insists that all can reach its socket.
        cluster = Cluster(net["node"], Path(folder))
        try:
            cluster.start()
            yield cluster
        finally:
            cluster.stop()


def job_logs(folder):
    return "\n".join(log.read_text() for log in folder.glob("splitrt-*.log"))


def test_helpers_and_clients_run_as_the_tasks_of_slurm_jobs(cluster, job, out, processes):
    arguments = ("coordinator", job, "--out", out, "--listen", "127.0.0.1:0")
    coordinator = processes.start(*arguments, prefix=cluster.host.prefix)
    coordinator.expect("listening on")
    numbers = [
        cluster.submit(job.parent, [role, "--join", out / f"{role}.ticket", "--code", "."], f"--ntasks={tasks}")
        for role, tasks in (("helper", 2), ("client", 3))
    ]
    assert [cluster.outcome(number) for number in numbers] == ["COMPLETED"] * 2, job_logs(job.parent)
    coordinator.ends_with(0)
    assert_weights(out, plain_fedavg([["a", "b", "c"]] * 2))


def test_an_emulated_fleet_runs_as_a_slurm_job(cluster, job, out):
    number = cluster.submit(job.parent, ["run", "job.toml", "--out", out, "--set", "clients.a.slowdown=2"])
    assert cluster.outcome(number) == "COMPLETED", job_logs(job.parent)
    assert summary(out)["status"] == "finished"
    assert_weights(out, plain_fedavg([["a", "b", "c"]] * 2))
