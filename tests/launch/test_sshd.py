"""`splitrt launch` through real SSH servers, each in a network namespace."""

import contextlib
import os
import shutil
import subprocess
from pathlib import Path

import psutil
import pytest

from tests.launch.support import write_hosts
from tests.launch.topology import put_behind_nat
from tests.live.harness import Process, assert_weights, plain_fedavg, settings, summary, wait_for
from tests.netns import network

pytestmark = pytest.mark.system

SSHD = shutil.which("sshd", path=f"{os.environ['PATH']}:/usr/sbin")
DEVICES = ("h1", "h2", "a", "b", "c")


class Site:
    """A machine for each device. `c` is behind NAT, where only its SSH port is forwarded."""

    def __init__(self, folder, net, stack):
        self.folder, self.net, self._servers = folder, net, []
        put_behind_nat(net["c"], net["router"], {2222: 22})
        for name in ("user", "host"):
            subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / name], check=True)
        (folder / "known_hosts").write_text(f"site {(folder / 'host.pub').read_text()}")
        (folder / "tmp").mkdir()
        routes = {name: (net[name].address, 22) for name in (*DEVICES, "router")} | {"c": (net["router"].address, 2222)}
        (folder / "ssh_config").write_text(
            "".join(f"Host {name}\n HostName {address}\n Port {port}\n" for name, (address, port) in routes.items())
            + f"Host *\n IdentityFile {folder}/user\n IdentitiesOnly yes\n IdentityAgent none\n HostKeyAlias site\n"
            + f" UserKnownHostsFile {folder}/known_hosts\n StrictHostKeyChecking yes\n"
        )
        (folder / "sshd_config").write_text(
            f"HostKey {folder}/host\nAuthorizedKeysFile {folder}/user.pub\nStrictModes no\nPidFile none\n"
            "PasswordAuthentication no\nKbdInteractiveAuthentication no\nUseDNS no\n"
            f"SetEnv HOME={folder} TMPDIR={folder}/tmp XDG_CACHE_HOME={folder}/cache OMP_NUM_THREADS=1\n"
        )
        Path("/run/sshd").mkdir(mode=0o755, exist_ok=True)
        stack.callback(self._stop)
        for name in DEVICES:
            command = [*net[name].prefix, SSHD, "-D", "-e", "-f", folder / "sshd_config"]
            self._servers.append(Process(command, folder / f"sshd-{name}.log"))
            self._servers[-1].expect("Server listening")

    def launch(self, processes, job, out, *arguments, **hosts):
        placed = {name: hosts.get(name, name) for name in DEVICES}
        helpers, clients = ({name: placed[name] for name in names} for names in (DEVICES[:2], DEVICES[2:]))
        file = write_hosts(self.folder / "hosts.toml", helpers, clients, listen=":5570", ssh_config="ssh_config")
        return processes.start("launch", job, "--hosts", file, "--out", out, *arguments, prefix=self.net["desk"].prefix)

    def leftovers(self):
        return [*(self._pids() - {server.pid for server in self._servers}), *(self.folder / "tmp").glob("splitrt-*")]

    def _pids(self):
        lists = [subprocess.check_output(["ip", "netns", "pids", host.namespace]) for host in self.net.values()]
        return {int(pid) for listed in lists for pid in listed.split()}

    def _stop(self):
        for pid in self._pids():
            with contextlib.suppress(psutil.NoSuchProcess):
                psutil.Process(pid).kill()
        for server in self._servers:
            server.wait()


@pytest.fixture
def site(tmp_path):
    if not (SSHD and shutil.which("ssh")):
        pytest.skip("needs openssh-server and openssh-client")
    (tmp_path / "site").mkdir()
    with network("desk", "router", *DEVICES) as net, contextlib.ExitStack() as stack:
        yield Site(tmp_path / "site", net, stack)


def test_two_helpers_and_three_clients_train_and_nothing_is_left(site, job, out, processes):
    site.launch(processes, job, out).ends_with(0, timeout=240)
    assert summary(out)["status"] == "finished"
    assert_weights(out, plain_fedavg([["a", "b", "c"]] * 2))
    assert all("Joined as" in (out / f"logs/{name}.log").read_text() for name in DEVICES)
    wait_for(lambda: not site.leftovers(), lambda: f"the end of {site.leftovers()}", 5)


def test_a_killed_launcher_leaves_nothing(site, job, out, processes):
    launcher = site.launch(processes, job, out, *settings("train.rounds=10000"), h1="c", h2="c", a="c", b="c")
    launcher.expect("Round 1/")
    assert site.leftovers()
    launcher.kill()
    launcher.wait()
    wait_for(lambda: not site.leftovers(), lambda: f"the end of {site.leftovers()}", 30)


def test_the_users_host_checking_applies_and_a_closed_port_is_named(site, job, out, processes):
    (site.folder / "known_hosts").write_text("")
    launcher = site.launch(processes, job, out, a="router")
    launcher.ends_with(1)
    assert "Host key verification failed. Run `ssh h1` once" in launcher.output
    assert f"router (a): ssh: connect to host {site.net['router'].address} port 22: Connection ref" in launcher.output
