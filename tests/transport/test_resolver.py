"""Host names, with a name server of the test's own. Every address that it gives is loopback."""

import contextlib
import socket
import threading

import msgspec
import psutil
import pytest
import zmq

from splitrt._transport import messages as m
from splitrt._transport import resolver
from splitrt._transport.addresses import Address, advertised, dialling_order
from splitrt._transport.calls import AskHelpers, Refused, UnreachableError, call
from splitrt._transport.endpoint import Endpoint
from splitrt._transport.inbox import Heard, Received, Silent
from splitrt._transport.keys import new_key_pair
from splitrt._transport.tickets import Ticket
from tests.transport.test_endpoint import LIMIT_BYTES, next_event


class NameServer:
    def __init__(self):
        self.records, self.asked, self.answers = {}, [], threading.Event()
        self.answers.set()

    def getaddrinfo(self, host, *_, **__):
        if host.endswith(".test"):
            self.asked.append(host)
            self.answers.wait(60)
        hosts = self.records.get(host) if host.endswith(".test") else [host]
        if not hosts:
            raise socket.gaierror(socket.EAI_NONAME, "no such name")
        return [
            (socket.AF_INET6, 0, 0, "", (each, 0, 0, 0)) if ":" in each else (socket.AF_INET, 0, 0, "", (each, 0))
            for each in hosts
        ]


class Echo:
    def knows(self, key):
        return True

    def answer(self, key, request, seen_host):
        return msgspec.msgpack.encode(Refused("heard"))


@pytest.fixture
def dns(monkeypatch):
    server, connect = NameServer(), zmq.Socket.connect

    def connect_to_numbers_only(self, address):
        assert address.startswith(("inproc://", "tcp://127.", "tcp://[::1]")), address
        return connect(self, address)

    monkeypatch.setattr(socket, "getaddrinfo", server.getaddrinfo)
    monkeypatch.setattr(zmq.Socket, "connect", connect_to_numbers_only)
    monkeypatch.setattr(resolver, "_names", {})
    yield server
    server.answers.set()


class Network:
    def __init__(self, stack):
        self._stack, self.keys = stack, new_key_pair()
        self.client = stack.enter_context(contextlib.closing(Endpoint(self.keys)))
        self.client.start(dead_after_s=1.5)

    def listen(self, keys, host="127.0.0.1", port=0):
        endpoint = self._stack.enter_context(contextlib.closing(Endpoint(keys, Address(host, port))))
        endpoint.admit(self.keys.public, LIMIT_BYTES)
        endpoint.start(dead_after_s=1.5, call_handler=Echo())
        return endpoint

    def dial(self, name, host="127.0.0.1"):
        keys = new_key_pair()
        listener = self.listen(keys, host)
        self.client.dial(keys.public, [Address(name, listener.address.port)], LIMIT_BYTES)
        return keys, listener


@pytest.fixture
def network(dns):
    with contextlib.ExitStack() as stack:
        yield Network(stack)


def has_ipv6():
    with contextlib.suppress(OSError), socket.socket(socket.AF_INET6) as probe:
        probe.bind(("::1", 0))
        return True
    return False


@pytest.mark.parametrize("host", ["127.0.0.2", "::1"])
def test_each_address_of_a_name_is_tried(dns, network, host):
    if ":" in host and not has_ipv6():
        pytest.skip("needs IPv6 on loopback")
    dns.records["helper.test"] = ["127.0.0.3", host]
    keys, _ = network.dial("helper.test", host)

    assert next_event(network.client, Heard).key == keys.public


def test_a_name_server_that_hangs_holds_up_no_other_peer(dns, network):
    keys, coordinator = network.dial("127.0.0.1")
    next_event(network.client, Heard)
    dns.answers.clear()
    helper_keys, _ = network.dial("helper.test")

    assert next_event(network.client, Silent).key == helper_keys.public
    network.client.send(keys.public, m.Pong(1))
    assert next_event(coordinator, Received | Silent)[:2] == (network.keys.public, m.Pong(1))
    assert dns.asked == ["helper.test"]

    dns.records["helper.test"] = ["127.0.0.1"]
    dns.answers.set()
    assert next_event(network.client, Heard | Silent) == Heard(helper_keys.public)


@pytest.mark.parametrize(
    ("record", "host"), [(["127.0.0.2"], "127.0.0.2"), ([], "127.0.0.1")], ids=["moves", "vanishes"]
)
def test_a_lost_peer_is_found_again_whatever_has_become_of_its_name(dns, network, record, host):
    dns.records["helper.test"] = ["127.0.0.1"]
    keys, helper = network.dial("helper.test")
    next_event(network.client, Heard)
    dns.records["helper.test"] = record
    helper.close()
    next_event(network.client, Silent)
    network.listen(keys, host, helper.address.port)

    assert next_event(network.client, Heard).key == keys.public
    assert len(dns.asked) > 1


def test_a_call_outlasts_no_time_limit_and_a_late_answer_serves_the_next(dns, network):
    keys = new_key_pair()
    address = network.listen(keys).address

    def ask(*addresses, timeout_s=20):
        ticket = Ticket(role="client", addresses=list(addresses), coordinator_key=keys.public, keys=new_key_pair())
        return call(ticket, AskHelpers(), timeout_s)

    named = Address("coordinator.test", address.port)
    dns.answers.clear()
    with pytest.raises(UnreachableError, match=r"No address was found for coordinator\.test"):
        ask(named, timeout_s=0.2)
    assert ask(named, address) == Refused("heard")

    dns.records["coordinator.test"] = ["127.0.0.1"]
    dns.answers.set()
    assert ask(named) == Refused("heard")
    dns.answers.clear()
    assert ask(named) == Refused("heard")


@pytest.mark.parametrize("broken", ["net_if_stats", "net_if_addrs"])
def test_a_machine_that_cannot_list_its_interfaces_still_dials_and_listens(network, monkeypatch, caplog, broken):
    def fail():
        raise OSError(25, "Inappropriate ioctl for device")

    monkeypatch.setattr(psutil, broken, fail)
    monkeypatch.setattr("splitrt._transport.addresses.log.handlers", [caplog.handler])
    keys, _ = network.dial("127.0.0.1")
    near, far = Address("127.0.0.1", 1), Address("far.test", 1)

    assert next_event(network.client, Heard).key == keys.public
    assert dialling_order([near, far]) == [far, near]
    assert advertised(Address("*", 1))[-1] == near
    assert ("--advertise" in caplog.text) == (broken == "net_if_addrs")
