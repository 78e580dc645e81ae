import re
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from splitrt._errors import InputError
from splitrt._job.devices import ClientTable, HelperTable
from splitrt._job.links import NetworkTable
from splitrt._job.load import SECTIONS, load_job
from splitrt._job.names import check_name
from splitrt._job.settings import ClientSettings, HelperSettings

CODE = '[model]\nbuild = "net.py:build"\n[data]\nload = "data.py:load"\n'
DEVICES = """
[[clients]]
name = "pi"
count = 2
[[clients]]
name = "Zoë's nano.local"
[[helpers]]
name = "server"
count = 2
"""
TABLES = SECTIONS | {"clients": ClientTable, "helpers": HelperTable, "networks": NetworkTable}
DOC = (Path(__file__).parents[2] / "docs" / "job-file.md").read_text()


@pytest.fixture
def load(tmp_path):
    def load(*overrides, text=CODE + DEVICES):
        (tmp_path / "job.toml").write_text(text)
        return load_job(tmp_path / "job.toml", overrides)

    return load


def test_a_minimal_job_gets_the_defaults(load):
    job = load()
    train = job.train
    assert (train.rounds, train.local_epochs, train.batch_size, train.shuffle, train.seed) == (3, 1, 32, True, 0)
    assert (train.min_clients, train.pace, train.optimizer) == (
        None,
        "free",
        {"name": "SGD", "lr": 0.05, "momentum": 0.9},
    )
    assert (job.plan.planner, job.plan.cuts, job.plan.min_client_layers, job.wire.codec) == ("auto", "auto", 1, "auto")
    assert not job.emulated


def test_a_job_may_state_its_format_and_a_newer_one_is_refused(load):
    assert load(text="format = 1\n" + CODE + DEVICES) == load()
    with pytest.raises(InputError, match=r"has format 2.*Upgrade splitrt"):
        load(text="format = 2\nnovelty = true\n" + CODE + DEVICES)


def test_counts_groups_and_units_are_expanded(load, tmp_path):
    job = load(
        text=CODE
        + """path = "all"
        [[clients]]
        name = "pi"
        count = 2
        cuts = [1, 4]
        helpers = ["server", "server-1"]
        slowdown = 8
        link = "10 Mbps"
        memory = "0.5 GiB"
        data = "own/{name}"
        [[clients]]
        name = "nano"
        [[helpers]]
        name = "server"
        count = 2
        max_clients = 8
        """
    )
    shared = {
        "cuts": (1, 4),
        "helpers": ["server-0", "server-1"],
        "slowdown": 8,
        "link_mbit": 10,
        "memory_bytes": 2**29,
    }
    assert job.clients[:2] == [ClientSettings(name=name, data=f"own/{name}", **shared) for name in ("pi-0", "pi-1")]
    assert job.helpers == [
        HelperSettings(name="server-0", max_clients=8),
        HelperSettings(name="server-1", max_clients=8),
    ]
    paths = [job.data_path(client) for client in (*job.clients[1:], None)]
    assert paths == [str(tmp_path / name) for name in ("own/pi-1", "all", "all")]


def test_set_takes_toml_or_a_bare_word_and_reaches_nested_tables(load):
    job = load(
        "train.rounds=7", "plan.planner=ed-fcfs", "plan.cuts=[2, 5]", "train.optimizer.lr=1e-3", "model.args.a=x=y"
    )
    assert (job.train.rounds, job.plan.planner, job.plan.cuts, job.model.args) == (7, "ed-fcfs", (2, 5), {"a": "x=y"})
    assert job.train.optimizer == {"name": "SGD", "lr": 0.001, "momentum": 0.9}


def test_another_optimizer_does_not_inherit_the_default_arguments(load):
    assert load("train.optimizer.lr=0.01", "train.optimizer.name=Adam").train.optimizer == {"name": "Adam", "lr": 0.01}


@pytest.mark.parametrize(
    ("overrides", "slowdowns"),
    [
        (["clients.pi.slowdown=4"], [4, 4, None]),
        (["clients.pi-1.slowdown=4"], [None, 4, None]),
        (["clients.1.slowdown=4"], [None, None, 4]),
        (["clients[0].slowdown=4"], [4, 4, None]),
        (["clients.Zoe\u0308's nano.local.slowdown=4"], [None, None, 4]),
        (['clients."Zoë\'s nano.local".slowdown=4'], [None, None, 4]),
        (["clients.slowdown=4", "clients.pi-0.slowdown="], [None, 4, 4]),
        (["clients.pi-0.slowdown=2", "clients.pi.slowdown=4"], [4, 4, None]),
        (["clients.pi.count=1", "clients.slowdown=4", "clients.pi.slowdown="], [None, 4]),
    ],
)
def test_set_reaches_devices_by_name_or_index(load, overrides, slowdowns):
    assert [client.slowdown for client in load(*overrides).clients] == slowdowns


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("train.batchsize=8", "train.batchsize is not a setting. Did you mean train.batch_size?"),
        ("trian.rounds=8", "Did you mean train?"),
        ("rounds=8", "Did you mean train.rounds?"),
        ("plan.pace=free", "Did you mean train.pace?"),
        ("train.lr=0.1", "Did you mean train.optimizer.lr?"),
        ("clients.pi.memroy=1GB", "Did you mean clients.pi.memory?"),
        ("train.rounds=0", "train.rounds must be a whole number >= 1, not 0."),
        ("train.rounds=true", "train.rounds must be a whole number"),
        ("plan.time_limit_s=nan", "plan.time_limit_s must be"),
        ("fleet.dead_after_s=inf", "fleet.dead_after_s must be"),
        ("clients.pi.slowdown=0.5", "clients.pi.slowdown must be a number >= 1"),
        ("clients.pi.count=0", "clients.pi.count must be"),
        ("plan.planner=equi", "Did you mean equid?"),
        ("plan.cuts=[3, 3]", "leaves a part empty"),
        ("plan.cuts=[3]", "plan.cuts must be a list of length 2"),
        ("plan.cuts=1,4", "or [a, b]"),
        ("clients.pi-1.cuts=[0, 3]", "clients.pi-1.cuts = [0, 3] leaves a part empty"),
        ("clients.pi.link=fast", "clients.pi.link: 'fast' is not a rate"),
        ("helpers.server.memory=lots", "helpers.server.memory: 'lots' is not a size"),
        ('clients.pi.helpers=["sever"]', "'sever', which is not a helper of this job. Did you mean server?"),
        ("clients.pi.helpers=[]", "helpers is empty"),
        ("clients.1.name=pi-0", "two devices are called 'pi-0'"),
        ("clients.1.name=server-1", "two devices are called 'server-1'"),
        ("clients.1.name=coordinator", "clients[1].name"),
        ("train.min_clients=4", "lists only 3"),
        ("model.build=net.py", "names no function"),
        ("model=", "model.build is missing"),
        ("helpers=", "the job has no helpers"),
        ("data.args.path=/etc", "data.args.path cannot be set"),
        ('data.classes=["a", "a"]', "each class once"),
        ("train.schedule.gamma=0.5", "train.schedule needs the name"),
    ],
)
def test_a_wrong_setting_is_named_with_its_file_and_fix(load, override, message):
    with pytest.raises(InputError, match=rf"job\.toml.*{re.escape(message)}"):
        load(override)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("train.rounds", "table.key=VALUE"),
        ("plan.cuts=[1,", "not TOML"),
        ("model.build.x=1", "build is not a table"),
        ("clients.py-1.link=1", "Did you mean pi-1?"),
        ("clients.7.link=1", "0 to 1"),
        ("clients.pi-0.count=2", "Set count on the group"),
    ],
)
def test_a_malformed_set_is_quoted(load, override, message):
    with pytest.raises(InputError, match=f"--set {re.escape(override)}: .*{re.escape(message)}"):
        load(override)


def test_single_brackets_are_explained(load):
    with pytest.raises(InputError, match="double brackets"):
        load(text=CODE + '[clients]\nname = "a"')


def test_pinned_cuts_must_keep_the_least_layers(load):
    with pytest.raises(InputError, match="min_client_layers = 2"):
        load("plan.cuts=[1, 4]", "plan.min_client_layers=2")


def test_unlisted_clients_may_make_up_the_minimum(load):
    assert load("train.min_clients=9", "fleet.admit_unlisted=true").train.min_clients == 9


KEYS = [f"{name}.{key}" for name, table in TABLES.items() for key in table.__struct_fields__] + list(TABLES)
VALUES = ["", "0", "-1", "1.5", "1e400", "9" * 400, "true", "[]", "[1]", "[[1]]", '["a"]', "{}", "[{}]", "2024-01-01"]


@settings(derandomize=True, max_examples=300, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.lists(st.tuples(st.sampled_from(KEYS) | st.text(), st.sampled_from(VALUES) | st.text()), max_size=3))
def test_any_setting_is_taken_or_refused_cleanly(load, pairs):
    try:
        job = load(*(f"{key}={value}" for key, value in pairs))
    except InputError as error:
        assert "job.toml" in str(error) or "--set" in str(error)
    else:
        assert job.clients and job.helpers and job.train.batch_size >= 1


@pytest.mark.parametrize("name", ["[bold]pi", "<b>", "=1+1", "Zoë's pi", "ラズパイ"])
def test_unusual_names_are_kept(name):
    assert check_name(name) == name


def test_a_name_has_one_spelling():
    assert check_name(" Zoe\u0308\u00a0pi ") == "Zo\u00eb pi"


@pytest.mark.parametrize("name", ["", " ", "a\n", "\x1b[2J", "a\u202eb", "\udcff", "x" * 65, "coordinator"])
def test_impossible_names_are_refused(name):
    with pytest.raises(InputError, match="name"):
        check_name(name)


def test_reading_a_job_imports_no_torch():
    script = (
        "import sys, splitrt._job.code, splitrt._job.load as j; j.load_job(j.DEMO_JOB); print('torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"


def test_the_example_in_the_manual_loads_and_takes_the_manuals_overrides(load):
    overrides = [text.strip("'") for text in re.findall(r"^\| `--set (.+?)` \|", DOC, re.MULTILINE)]
    job = load(*overrides, text=re.search(r"```toml\n(.*?)```", DOC, re.DOTALL)[1])
    assert (job.train.rounds, job.clients[1].memory_bytes) == (10, 10**9)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["train.step=net.py:step", "train.loss=net.py:loss"], "Remove train.loss"),
        (["train.clients_per_round=1", "train.min_clients=2"], "no round would count"),
        (["train.clients_per_round=4"], "lists only 3"),
        (["train.stop_at=0.9"], "no data.test"),
        (["train.stop_at=85", "data.test=data.py:test"], "write 0.85"),
        (["train.stop_at=nan", "data.test=data.py:test", "train.metric=net.py:f1"], "cannot be nan"),
        (["train.strategy=FedMedain"], "Did you mean FedMedian"),
        (["train.strategy.trim=0.1"], "train.strategy needs a name"),
        (["train.callbacks=[{ every = 2 }]"], "train.callbacks[0] needs a name"),
        (["train.gradient_rule=Clip"], "names no class"),
        (["plan.planner=mine.py:"], "names no class"),
        (["wire.codec={ name = 'int8', bits = 4 }"], "takes no arguments. Remove bits"),
        (["wire.codec={ name = 'int9' }"], "Did you mean int8"),
        (["train.metrics=['net.py:f1']"], "Write it as a table"),
        (["train.metrics.f1=f1"], "train.metrics.f1 = 'f1' names no function"),
        (["data.collate_fn=data.py:pad"], "Did you mean data.collate?"),
    ],
)
def test_settings_that_cannot_work_are_refused(load, overrides, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(*overrides)


def test_a_built_in_may_stand_in_a_table_and_an_own_class_keeps_its_arguments(load):
    job = load("wire.codec.name=int8", "plan.planner={ name = 'mine.py:Mine', depth = 2 }")
    assert (job.wire.codec, job.plan.planner) == ("int8", {"name": "mine.py:Mine", "depth": 2})
