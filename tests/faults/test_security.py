"""Who gets in, and what a device that is in can do. Every process here is the test's own, on loopback."""

import shutil
import stat

import pytest
from msgspec.structs import replace

from splitrt import __version__
from splitrt._errors import InputError
from splitrt._transport import calls, frames
from splitrt._transport.addresses import Address
from splitrt._transport.keys import new_key_pair
from splitrt._transport.tickets import read_ticket
from tests.faults.site import at_step

SMALL = {"clients": ["a", "b"], "helpers": ["h1"]}


def enrol(ticket, name, process="one", **fields):
    fields = {"key": new_key_pair().public, "addresses": [Address("127.0.0.1", 1)], **fields}
    request = calls.Enrol(name=name, process=process, hostname="host", machine="machine", **fields)
    return calls.call(ticket, request, timeout_s=30)


def test_a_ticket_gives_its_own_role_and_a_free_name_and_nothing_else(site, monkeypatch):
    site.write("fleet.dead_after_s=120", **SMALL)
    site.coordinator()
    client, helper, operator = (read_ticket(site.run.ticket_file(role)) for role in ("client", "helper", "operator"))
    key = new_key_pair().public

    assert "is not a client" in enrol(replace(client, role="helper"), "h1").reason
    assert "is not a helper" in enrol(helper, "a").reason
    assert "must give an address" in enrol(helper, "h1", addresses=[]).reason
    assert "enrols no device" in enrol(operator, "a").reason
    assert "no client named" in enrol(client, "stranger").reason
    assert isinstance(enrol(client, "coordinator"), calls.Refused)
    for request in (calls.AskStatus(), calls.Stop()):
        assert "cannot see or stop" in calls.call(replace(client, role="operator"), request, 30).reason
    assert enrol(client, "a", key=key).name == "a"
    assert "in use" in enrol(client, "a", "two").reason
    assert "another's" in enrol(client, "b", "two", key=key).reason
    assert "another's" in enrol(client, "b", "two", key=operator.keys.public).reason
    with pytest.raises(InputError, match="refuses this ticket"):
        enrol(replace(client, keys=new_key_pair()), "b")
    with pytest.raises(calls.UnreachableError):
        calls.call(replace(client, coordinator_key=key), calls.AskHelpers(), timeout_s=0.5)
    assert f"runs splitrt 0.2.0+h0, and the coordinator {__version__}." in enrol(client, "b", version="0.2.0+h0").reason
    with monkeypatch.context() as patch:
        patch.setattr(frames, "PROTOCOL", (own := frames.PROTOCOL) + 1)
        assert f"protocol version {own + 1} cannot talk to version {own}" in enrol(client, "b").reason
    assert calls.call(operator, calls.AskStatus(), 30).rounds == 3


def test_a_devices_own_ticket_can_be_issued_and_revoked_and_no_secret_is_written_elsewhere(site):
    site.write(code=at_step("a", "pause()") + at_step("b", "pause()"), **SMALL)
    site.coordinator()
    site.command("ticket", site.out, "--client", "b").ends_with(0)
    own, secrets = site.run.ticket_file("client", "b"), site.secrets()

    assert "has a ticket of its own" in site.device("b").ends_with(2)
    assert "issued for b, not for a" in site.device("a", ticket=own).ends_with(2)
    assert "for the role client, not helper" in site.device("h1", ticket=own).ends_with(2)
    site.device("h1")
    site.device("a")
    site.device("b", ticket=own)
    site.paused("a")
    site.paused("b")
    site.command("ticket", site.out, "--revoke", "b").ends_with(0)
    site["coordinator"].expect("Client b is out: its ticket was revoked")
    site.go_on("b")
    assert "revoked" in site["b"].ends_with(2)
    assert "revoked" in site.device("b", ticket=own).ends_with(2)

    leaked = shutil.copy(site.run.ticket_file("operator"), site.folder)
    site.command("ticket", site.out, "--revoke", leaked).ends_with(0)
    assert "revoked" in site.command("stop", leaked).ends_with(2)
    assert "Running" in site.command("status", site.out).ends_with(0)
    site.go_on("a")

    site.finishes("ab", "a", "a")
    key_files = [site.run.keys_file, *site.out.rglob("*.ticket")]
    assert [stat.S_IMODE(path.stat().st_mode) for path in key_files] == [0o600] * 5
    written = site.everything_written()
    assert not [secret for secret in secrets if secret.encode() in written]


def test_a_device_builds_only_the_coordinators_model_and_only_from_its_own_code_folder(site):
    site.write("train.rounds=1", **SMALL)
    other = shutil.copytree(site.job.parent, site.folder / "other")
    (other / "tiny.py").write_text((other / "tiny.py").read_text().replace("16", "17"))
    (empty := site.folder / "empty").mkdir()
    site.coordinator()
    site.device("h1")
    site.device("a")

    assert "tiny.py" in site.device("b", code=empty).ends_with(2)
    site["coordinator"].expect("Client b is out")
    assert "fleet.allow_other_code" in site.device("b", code=other).ends_with(2)
    assert "b: it has another version of tiny.py" in site["coordinator"].ends_with(2)
    assert not site.run.model_file.exists()


def test_a_job_cannot_make_a_device_run_code_from_outside_its_code_folder(site):
    (site.folder / "outside.py").write_text(
        "import os, pathlib\npathlib.Path(os.environ['SITE'], os.environ['WHO'] + '.ran').touch()\nload = print"
    )
    site.write("data.load='../outside.py:load'", **SMALL)
    site.coordinator()

    assert "outside.py" in site.device("a").ends_with(2)
    assert not (site.folder / "a.ran").exists()


NONSENSE = {
    "no-batches": ("Described", "message.dataset.batches = []"),
    "no-samples": ("Described", "message.dataset.samples = 0"),
    "endless": ("Described", "message.dataset.batches, message.dataset.samples = [(1 << 40, 8)], 8 << 40"),
    "shapeless": ("Described", "message.dataset.example = replace(message.dataset.example, batch=SequenceSpec([]))"),
    "nan-time": ("Measured", "message.profile.task_ms = float('nan')"),
    "short": ("Measured", "message.profile.forward_ms.pop()"),
    "zero-rate": ("Probed", "message.link.up_mbit = 0.0"),
    "nan-rate": ("Probed", "message.link.down_mbit = float('nan')"),
    "no-link": ("Probed", "message.link = None"),
    "early": ("Installed", "message = m.TrainedWeights(message.wave)"),
    "skips": ("BatchDone", "message.batch += 1"),
    "bossy": (
        "Installed",
        "real(self, key, m.Finish(0, 'bye')); message = m.TrainedWeights(message.wave, {'a': 'out'})",
    ),
    "nan-trace": ("Trace", "message.spans[0].codec_ms = float('nan')"),
    "false-trace": ("Trace", "message.spans[-1].kind = 't2'"),
    "too-large": ("TrainedWeights", "blobs = filler(129 << 20)"),
    "misshapen": ("Activations", "blobs = filler(10)"),
}


def tampering(edits):
    """Job code by which each of these devices edits the messages of one kind that it sends."""
    return f"""
from msgspec.structs import replace
from splitrt._types.batch import SequenceSpec
from splitrt._transport.instructions import filler
from splitrt._transport import messages as m
from splitrt._transport.endpoint import Endpoint

def send(self, key, message, blobs=(), real=Endpoint.send):
    kind, edit = {edits!r}.get(ME, ("", ""))
    scope = globals() | locals()
    if type(message).__name__ == kind:
        exec(edit, scope)
    real(self, key, scope["message"], scope["blobs"])

Endpoint.send = send
"""


@pytest.mark.system
def test_devices_that_talk_nonsense_are_left_out_and_the_others_are_served(site):
    early = [name for name, (kind, _) in NONSENSE.items() if kind == "Described"]
    listed = ["a", *(name for name in NONSENSE if name not in early)]
    pairs = ("train.rounds=2", "fleet.dead_after_s=12", "train.min_clients=1", "fleet.admit_unlisted=true")
    site.launch(*pairs, code=tampering(NONSENSE), clients=listed, helpers=["h1"], absent=["a"])
    for command in [site.device(name) for name in early]:
        command.ends_with(1)
    site.device("a")

    output = site.finishes("a", "a")
    assert "Traceback" not in output and "past the limit" in output
    assert all(f"Client {name} is out" in output or f"{name} is left out" in output for name in NONSENSE)
