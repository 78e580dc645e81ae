import socket
from types import SimpleNamespace

import psutil
import pytest

from splitrt._errors import InputError
from splitrt._transport.addresses import Address, advertised, dialling_order, parse_address
from tests.launch.topology import add_dead_end, admit_only, on, put_behind_nat
from tests.live.harness import JOB, assert_weights, plain_fedavg, summary, write_job
from tests.netns import network

V4, V6 = "255.255.255.0", "ffff:ffff:ffff:ffff::"


@pytest.fixture
def interfaces(monkeypatch):
    """A made-up machine. Nothing is dialled."""
    found = {
        "lo": [("127.0.0.1", "255.0.0.0")],
        "docker0": [("172.17.0.1", V4)],
        "eth0": [("fd00:1::5", V6), ("fe80::5%eth0", V6), ("192.0.2.5", V4)],
        "unplugged": [("198.51.100.5", V4)],
    }

    def entry(address, netmask):
        family = socket.AF_INET6 if netmask == V6 else socket.AF_INET
        return SimpleNamespace(family=family, address=address, netmask=netmask)

    monkeypatch.setattr(psutil, "net_if_addrs", lambda: {name: [entry(*a) for a in found[name]] for name in found})
    monkeypatch.setattr(psutil, "net_if_stats", lambda: {n: SimpleNamespace(isup=n != "unplugged") for n in found})
    return found


def order(*hosts):
    return [address.host for address in dialling_order([Address(host, 1) for host in hosts])]


@pytest.mark.parametrize(
    ("text", "host", "port"),
    [("a.b:1", "a.b", 1), (":5570", "*", 5570), ("[::1]:2", "::1", 2), ("fd00::1", "fd00::1", 0), ("pi", "pi", 0)],
)
def test_an_address_is_read(text, host, port):
    assert parse_address(text, "--listen") == Address(host, port)


@pytest.mark.parametrize("text", ["5570", "pi:70000", "pi:x", "tcp://pi:1", "[::1"])
def test_a_wrong_address_is_refused_with_examples(text):
    with pytest.raises(InputError, match="expected HOST:PORT"):
        parse_address(text, "--listen")


def test_a_wildcard_is_handed_out_as_each_address_that_can_be_dialled(interfaces):
    handed = list(map(str, advertised(Address("*", 7))))
    assert handed == ["192.0.2.5:7", "[fd00:1::5]:7", "172.17.0.1:7", "127.0.0.1:7"]
    assert "[fd00:1::5]:7" not in map(str, advertised(Address("0.0.0.0", 7)))


def test_hundreds_of_container_addresses_do_not_crowd_out_the_real_one(interfaces):
    interfaces |= {f"veth{number}": [(f"172.18.{number}.1", V4)] for number in range(200)}
    handed = advertised(Address("*", 7))
    assert len(handed) <= 64 and handed[0].host == "192.0.2.5"


def test_a_public_address_replaces_the_private_ones(interfaces):
    handed = advertised(Address("*", 7), [Address("gate.example.org", 0), Address("203.0.113.1", 9)])
    assert list(map(str, handed)) == ["gate.example.org:7", "203.0.113.1:9", "127.0.0.1:7"]


def test_a_peer_is_dialled_first_on_a_network_that_both_are_on(interfaces):
    assert order("203.0.113.9", "fd00:1::9", "127.0.0.1") == ["fd00:1::9", "203.0.113.9", "127.0.0.1"]


def test_docker_on_both_machines_does_not_make_them_one(interfaces):
    assert order("192.0.2.9", "172.17.0.1", "127.0.0.1") == ["192.0.2.9", "172.17.0.1", "127.0.0.1"]
    assert order("192.0.2.5", "172.17.0.1", "127.0.0.1")[0] == "127.0.0.1"


@pytest.mark.system
def test_a_fleet_trains_across_several_interfaces_nat_ipv6_and_a_firewall(tmp_path, out, processes):
    links = {"a": "walled", "b": "hidden", "c": "six"}
    text = JOB.partition("[[clients]]")[0] + "".join(
        f'[[clients]]\nname = "{client}"\nhelpers = ["{helper}"]\n[[helpers]]\nname = "{helper}"\n'
        for client, helper in links.items()
    )
    job = write_job(tmp_path / "job", text)
    with network("desk", "router", "clients", "c", *links.values()) as net, processes:
        for number, name in enumerate(("desk", "six", "c"), 1):
            on(net[name], f"ip address add fd77::{number}/64 dev eth0 nodad")
        for name in ("six", "c"):
            on(net[name], "ip -4 address flush dev eth0")
        # The first address of `desk` and `walled` is on a network that the clients seem to be on too.
        for number, name in enumerate(("desk", "walled", "clients"), 1):
            add_dead_end(net[name], f"10.1.0.{number}")
        admit_only(net["desk"], 5570)
        admit_only(net["walled"], 5571)
        put_behind_nat(net["hidden"], net["router"], {7000: 5571})

        def start(host, role, *arguments):
            joining = ("--join", out / f"{role}.ticket", "--code", job.parent)
            return processes.start(role, *joining, "--name", *arguments, prefix=net[host].prefix)

        coordinator = processes.start("coordinator", job, "--out", out, prefix=net["desk"].prefix)
        coordinator.expect("listening on 10.1.0.1:5570")
        start("walled", "helper", "walled", "--listen", ":5571")
        start("hidden", "helper", "hidden", "--listen", ":5571", "--advertise", f"{net['router'].address}:7000")
        start("six", "helper", "six")
        for helper in links.values():
            coordinator.expect(f"Helper {helper} joined")

        doctor = processes.start("doctor", "--join", out / "client.ticket", prefix=net["clients"].prefix)
        doctor.ends_with(1)
        for client in links:
            start("c" if client == "c" else "clients", "client", client)
        coordinator.ends_with(0)
    assert summary(out)["rounds"][-1]["assignment"] == links
    assert_weights(out, plain_fedavg([list(links)] * 2))
    assert f"ok     Helper walled: answers at {net['walled'].address}:5571" in doctor.output
    assert f"ok     Helper hidden: answers at {net['router'].address}:7000" in doctor.output
    assert "FAILED Helper six: No answer at [fd77::2]" in doctor.output  # This host has no IPv6.
