import codecs
from pathlib import Path

import pytest

from splitrt._doctor.torch_probe import EVERY_GPU
from splitrt._errors import InputError
from splitrt._job.load import DEMO_JOB, load_job
from splitrt._launch.gpus import devices_to_check, spread_over_gpus
from splitrt._launch.hosts import load_hosts

LAUNCH = Path(__file__).parents[2] / "launch"
JOB = """
model.build = "net.py:build"
data.load = "net.py:load"
clients = [{ name = "pi", count = 2, helpers = ["big"], data = "~/sets/{name}" }]
helpers = [{ name = "big", max_clients = 3 }, { name = "small" }]
"""
HOSTS = """
[[helpers]]
name = "big"
host = "rack"
listen = ":6000"
advertise = "gate.example.org:7000"

[[helpers]]
name = "small"
host = "desk"

[[clients]]
name = "pi"
host = "me@{name}"
"""


@pytest.fixture
def load(tmp_path):
    def load(hosts=HOSTS, job=JOB):
        (tmp_path / "job.toml").write_text(job)
        (tmp_path / "hosts.toml").write_bytes(hosts.encode() if isinstance(hosts, str) else hosts)
        loaded = load_job(tmp_path / "job.toml")
        return loaded, load_hosts(tmp_path / "hosts.toml", loaded)

    return load


def spread(job, hosts, **gpus):
    return spread_over_gpus(job, hosts, {host: range(gpus.get(host.destination, 0)) for host in hosts.by_host()})


def test_a_counted_table_is_placed_by_its_name(load):
    placed = [(each.name, each.host.destination, each.data) for each in load()[1].devices if each.role == "client"]
    assert placed == [("pi-0", "me@pi-0", "~/sets/pi-0"), ("pi-1", "me@pi-1", "~/sets/pi-1")]


@pytest.mark.parametrize(
    ("written", "for_ssh"),
    [("me@rack:2222", "ssh://me@rack:2222"), ("[fd00::1]:22", "ssh://[fd00::1]:22"), ("me@fd00::1", "me@fd00::1")],
)
def test_a_port_is_given_to_ssh_in_the_form_that_it_takes(load, written, for_ssh):
    assert load(HOSTS.replace("rack", written))[1].devices[0].host.destination == for_ssh


def test_this_machine_is_local_in_any_case(load):
    assert load(HOSTS.replace("rack", " Local"))[1].devices[0].host.destination == "local"


def test_a_file_saved_on_windows_reads_the_same(load):
    assert load(codecs.BOM_UTF16_LE + HOSTS.replace("\n", "\r\n").encode("utf-16-le")) == load()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('host = "desk"', 'hots = "desk"', "Did you mean helpers[1].host?"),
        ('"small"', '"smal"', "no helper named 'smal'. Did you mean small?"),
        ('"small"', '"big"', "big is placed twice"),
        ('name = "pi"', 'name = "pi-0"', "no host is given for pi-1"),
        ('"me@{name}"', '["one"]', "lists 1, but the job has 2"),
        ('"desk"', '"-v"', "helpers.small.host cannot be '-v'"),
        ('"desk"', '"my desk"', "helpers.small.host cannot be"),
        ('"desk"', '"desk"\ndevice = "gpu"', "Use cpu, cuda, cuda:N or auto"),
        ('"desk"', '"desk"\nmemory = "lots"', "helpers.small.memory"),
        ('":6000"', '"6000"', "helpers.big.listen 6000: expected HOST:PORT"),
        ("gate.example.org", "0.0.0.0", "helpers.big.advertise needs a host that peers can dial"),
        ("[[clients]]", "[clients]", "needs double brackets"),
        ("\n[[helpers]]", "format = 2\nnovelty = 1\n[[helpers]]", "has format 2, and this splitrt reads up to 1"),
        ("\n[[helpers]]", 'ssh_config = "absent"\n[[helpers]]', "absent, which does not exist"),
    ],
)
def test_a_mistake_is_named_with_its_place(load, old, new, message):
    with pytest.raises(InputError, match=r"hosts\.toml") as error:
        load(HOSTS.replace(old, new, 1))
    assert message in str(error.value)


def test_a_server_gets_a_helper_and_a_port_for_each_gpu(load):
    job, hosts = spread(*load(), rack=2, desk=1)
    helpers = [(each.name, each.device, str(each.listen), *map(str, each.advertise)) for each in hosts.devices[:3]]
    assert helpers == [
        ("big-0", "cuda:0", "*:6000", "gate.example.org:7000"),
        ("big-1", "cuda:1", "*:6001", "gate.example.org:7001"),
        ("small", "auto", "None"),
    ]
    assert [(helper.name, helper.max_clients) for helper in job.helpers] == [
        ("big-0", 3),
        ("big-1", 3),
        ("small", None),
    ]
    assert job.clients[0].helpers == ["big-0", "big-1"]


def test_helpers_that_share_a_server_take_its_gpus_in_turn(load):
    job, hosts = spread(*load(job=JOB.replace("max_clients = 3", "count = 3")), rack=2)
    assert [each.device for each in hosts.devices[:3]] == ["cuda:0", "cuda:1", "cuda:0"]
    assert len(job.helpers) == 4


def test_a_gpu_that_does_not_work_gets_no_helper(load):
    job, hosts = load()
    _, hosts = spread_over_gpus(job, hosts, {hosts.devices[0].host: [1, 3]})
    assert [(each.name, each.device) for each in hosts.devices[:2]] == [("big-1", "cuda:1"), ("big-3", "cuda:3")]


def test_an_emulated_helper_takes_no_gpu(load):
    _, hosts = spread(*load(job=JOB.replace("max_clients = 3", "slowdown = 4")), rack=2)
    assert (hosts.devices[0].name, hosts.devices[0].device) == ("big", "cpu")


def test_only_a_helper_without_a_device_has_every_gpu_checked(load):
    _, hosts = load(HOSTS.replace('"rack"', '"rack"\ndevice = "cuda:1"'))
    checked = [devices_to_check(devices) for devices in hosts.by_host().values()]
    assert checked == [["cuda:1"], [EVERY_GPU], ["auto"], ["auto"]]


def test_a_helper_with_a_device_of_its_own_stays_one(load):
    job, hosts = spread(*load(HOSTS.replace('"rack"', '"rack"\ndevice = "cuda:1"')), rack=4)
    assert (hosts.devices[0].device, [helper.name for helper in job.helpers]) == ("cuda:1", ["big", "small"])


def test_a_helper_per_gpu_never_takes_another_devices_name(load):
    with pytest.raises(InputError, match="has a big-1 already"):
        spread(*load(HOSTS.replace("small", "big-1"), JOB.replace("small", "big-1")), rack=2)


@pytest.mark.parametrize(
    ("job", "hosts", "count"),
    [(DEMO_JOB, "hosts.toml", 8), (LAUNCH / "two-machines/job.toml", "two-machines/hosts.toml", 2)],
)
def test_the_examples_place_every_device(job, hosts, count):
    assert len(load_hosts(LAUNCH / hosts, load_job(job)).by_host()) == count
