"""Several hosts on one machine: network namespaces around a bridge that leads nowhere else.

with network("server", "pi") as net:
    net["pi"].shape(up_mbit=10, down_mbit=10)
    subprocess.run([*net["pi"].prefix, "ping", "-c1", net["server"].address])
"""

import os
import secrets
import shutil
import subprocess
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache

import pytest

SUBNET = "10.77.0"


def _run(*command, text=None):
    done = subprocess.run(command, input=text, capture_output=True, text=True, timeout=30)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)}: {done.stderr.strip()}")


def _inside(namespace):
    return ["ip", "netns", "exec", namespace]


def _shaping(namespace, interface, mbit):
    burst_bytes = max(3200, int(mbit * 1e6 / 8 * 0.004))
    bucket = f"rate {int(mbit * 1e6)}bit burst {burst_bytes} latency 200ms"
    return [*_inside(namespace), *f"tc qdisc replace dev {interface} root tbf {bucket}".split()]


@dataclass(frozen=True)
class Host:
    """One namespace, whose `eth0` leads to `port` of the bridge in the namespace `switch`."""

    namespace: str
    address: str
    switch: str
    port: str

    @property
    def prefix(self):
        """Put this before a command to run it on the host. The command keeps the process id."""
        return _inside(self.namespace)

    def shape(self, up_mbit=None, down_mbit=None):
        """Limit what the host sends and what it receives, with the kernel's token bucket."""
        ends = [(self.namespace, "eth0", up_mbit), (self.switch, self.port, down_mbit)]
        for namespace, interface, mbit in ends:
            if mbit is not None:
                _run(*_shaping(namespace, interface, mbit))

    def drop(self, percent=100, peer=None):
        """Silently lose this share of the packets in each direction: all, or those of `peer`."""
        self.heal()
        chance = "" if percent >= 100 else f"numgen random mod 100 < {percent}"
        source, target = (f"ip {end} {peer.address}" if peer else "" for end in ("saddr", "daddr"))
        # Dropping on the way out of the sender would tell its TCP, so the loss is on the bridge.
        rules = f"""
        table bridge {self.port} {{
            chain lose {{
                type filter hook forward priority 0;
                iifname "{self.port}" {target} {chance} drop
                oifname "{self.port}" {source} {chance} drop
            }}
        }}
        """
        _run(*_inside(self.switch), "nft", "-f", "-", text=rules)

    def heal(self):
        """Undo `drop`."""
        rules = f"table bridge {self.port}\ndelete table bridge {self.port}\n"
        _run(*_inside(self.switch), "nft", "-f", "-", text=rules)


class Queue:
    """Moves hosts to a bridge of their own, which one cable joins to the rest: an access point."""

    def __init__(self, hosts, up_mbit, down_mbit=None):
        self._switch, self._name = hosts[0].switch, hosts[0].port
        for command in [
            f"link add {self._name}ap up type bridge",
            f"link add {self._name}up type veth peer name {self._name}down",
            f"link set {self._name}up master {self._name}ap up",
            f"link set {self._name}down master br0 up",
            *(f"link set {host.port} master {self._name}ap" for host in hosts),
        ]:
            _run("ip", "-n", self._switch, *command.split())
        for command in self.shaping(up_mbit, down_mbit):
            _run(*command)

    def shaping(self, up_mbit, down_mbit=None):
        """The commands that give it these rates. By default, both are the same."""
        rates = {"up": up_mbit, "down": down_mbit or up_mbit}
        return [_shaping(self._switch, f"{self._name}{end}", mbit) for end, mbit in rates.items()]


@contextmanager
def _namespace(name):
    _run("ip", "netns", "add", name)
    try:
        _run("ip", "-n", name, "link", "set", "lo", "up")
        yield name
    finally:
        _run("ip", "netns", "delete", name)


@cache
def unavailable():
    """Why this machine cannot make namespaces, or None if it can."""
    if os.geteuid() != 0:
        return "network namespaces need root"
    if missing := [tool for tool in ("ip", "tc", "nft") if not shutil.which(tool)]:
        return f"{', '.join(missing)} not found: install iproute2 and nftables"
    try:
        with _namespace(f"splitrt-{secrets.token_hex(4)}"):
            return None
    except RuntimeError as error:
        return str(error)


@contextmanager
def network(*names):
    """A `Host` for each name. Skips the calling test where namespaces cannot be made.

    The caller ends the processes that it starts on the hosts.
    """
    if reason := unavailable():
        pytest.skip(reason)
    tag = f"splitrt-{secrets.token_hex(4)}"
    with ExitStack() as stack:
        switch = stack.enter_context(_namespace(f"{tag}-switch"))
        _run("ip", "-n", switch, "link", "add", "br0", "up", "type", "bridge")
        hosts = {}
        for number, name in enumerate(names, 1):
            namespace = stack.enter_context(_namespace(f"{tag}-{number}"))
            host = hosts[name] = Host(namespace, f"{SUBNET}.{number}", switch, f"port{number}")
            for where, command in [
                (switch, f"link add {host.port} type veth peer name eth0 netns {namespace}"),
                (switch, f"link set {host.port} master br0 up"),
                (namespace, f"address add {host.address}/24 dev eth0"),
                # One packet at a time, as on a wire: shaping and loss then act on real packets.
                (namespace, "link set eth0 gso_max_segs 1 up"),
            ]:
                _run("ip", "-n", where, *command.split())
        yield hosts
