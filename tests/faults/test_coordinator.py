"""The coordinator is killed, stopped, late or out of disk."""

import signal

import pytest

from tests.faults.site import at_step
from tests.live.harness import assert_weights, plain_fedavg, summary

SMALL = {"clients": ["a", "b"], "helpers": ["h1"]}


def while_saving(round_number, sync, action):
    """A file is synced before it takes its place, and its folder after: the record 1 and 2, the model 3 and 4."""
    return f"""
def sabotage(syncs=[], real=os.fsync):
    def fsync(descriptor):
        saving = list(SITE.glob("out/rounds/.*.tmp")) and this_round() == {round_number}
        if syncs or saving:
            syncs.append(None)
        if len(syncs) == {sync} and first_time("saving-{round_number}"):
            {action}
        real(descriptor)

    os.fsync = fsync

if ME == "coordinator":
    sabotage()
"""


def test_a_coordinator_killed_in_a_round_resumes_and_its_devices_rejoin_with_the_same_tickets(site):
    site.launch(code=at_step("a", "pause()"), **SMALL)
    site.paused("a")
    ticket = site.run.ticket_file("client").read_bytes()
    site["coordinator"].kill()
    site.go_on("a")
    assert "The coordinator is gone, after 1 round" in site.command("status", site.out).ends_with(0)
    site.coordinator("--resume")

    site.finishes("ab", "ab", "ab")
    assert site.run.ticket_file("client").read_bytes() == ticket
    assert all("Lost the coordinator" in site[name].ends_with(0) for name in ("a", "b", "h1"))


@pytest.mark.system
def test_a_coordinator_killed_at_every_stage_of_saving_ends_with_the_same_weights(site):
    stages = range(1, 7)
    site.launch("train.rounds=6", code="".join(while_saving(stage, stage, "die()") for stage in stages), **SMALL)
    for _ in stages:
        site["coordinator"].ends_with(-signal.SIGKILL)
        site.coordinator("--resume")

    site.finishes(*["ab"] * 6)
    assert all("The run has finished" in site[name].ends_with(0) for name in ("a", "b", "h1"))
    assert not list(site.out.rglob("*.tmp"))


@pytest.mark.system
def test_a_resumed_run_goes_on_without_a_device_that_stays_away(site):
    site.launch(code=at_step("b", "pause()"), **SMALL)
    site.paused("b")
    site["coordinator"].kill()
    site["b"].kill()
    site.coordinator("--resume")

    assert "Going on without b" in site.finishes("ab", "a", "a")


def test_a_run_that_never_gets_a_helper_gives_up_and_says_so(site):
    impatient = "import splitrt._coordinator.fleet.quorum as quorum\nquorum.QUORUM_WAIT_S = 1"
    site.launch("fleet.join_wait_s=0", code=impatient, absent=["h1", "a", "b"], **SMALL)

    assert "of waiting for a helper (h1)" in site["coordinator"].ends_with(1)


def test_a_disk_that_fills_while_an_update_is_spooled_is_reported(site):
    full = """
import splitrt._transport.buffers as buffers

def allocate(self, size_bytes):
    if this_round() == 2:
        raise OSError(28, "No space left on device")
    return buffers.MemoryBuffer(size_bytes)

buffers.Spool.allocate = allocate
"""
    site.launch(code=full, **SMALL)

    assert "No space left on device. Mend that, and continue with --resume" in site["coordinator"].ends_with(1)
    assert_weights(site.out, plain_fedavg(["ab"]))


def test_a_full_disk_is_reported_and_the_last_checkpoint_stays_whole(site):
    site.launch(code=while_saving(2, 3, "raise OSError(28, 'No space left on device')"), **SMALL)

    output = site["coordinator"].ends_with(1)
    assert "coordinator cannot write" in output and "No space left" in output and "Traceback" not in output
    assert "No space left" in site["a"].ends_with(1)
    assert (summary(site.out)["status"], len(site.rounds())) == ("failed", 1)
    assert_weights(site.out, plain_fedavg(["ab"]))

    site.coordinator("--resume")
    for name in ("h1", "a", "b"):
        site.device(name)
    site.finishes("ab", "ab", "ab")


def test_status_names_who_is_awaited_and_stop_ends_the_run_cleanly(site):
    site.launch(code=at_step("b", "pause()"), **SMALL)
    site.paused("b")
    status = site.status("batch 2 of 5 on h1")
    second = site.command("coordinator", site.job, "--out", site.out, "--resume").ends_with(2)
    stopped = site.command("stop", site.out).ends_with(0)
    site.go_on("b")

    assert "round 2 of 3" in status and "serving a, b" in status
    assert "Another coordinator is running" in second
    assert "was stopped after 1 round" in stopped and summary(site.out)["status"] == "stopped"
    assert all(site[name].ends_with(0) for name in ("coordinator", "a", "b", "h1"))
    assert_weights(site.out, plain_fedavg(["ab"]))

    files = {path: path.read_bytes() for path in site.out.rglob("*") if path.is_file()}
    assert "already holds a run" in site.coordinator(listening=False).ends_with(2)
    assert "train.seed was 0" in site.coordinator("--resume", "--set", "train.seed=1", listening=False).ends_with(2)
    assert files == {path: path.read_bytes() for path in site.out.rglob("*") if path.is_file()}


@pytest.mark.system
def test_devices_may_start_before_the_coordinator_and_give_up_with_a_reason_after_their_time(site):
    site.write("train.rounds=1", **SMALL)
    site.coordinator().kill()
    for name in ("h1", "a", "b"):
        site.device(name)
    impatient = site.device("impatient", "--retry", "1").ends_with(1)
    site["a"].expect("Trying again for up to 10")
    site.coordinator("--resume")

    assert "Gave up after 1" in impatient and "No answer from the coordinator at 127.0.0.1" in impatient
    site.finishes("ab")


@pytest.mark.system
def test_a_device_that_outlives_the_coordinator_exits_with_a_reason(site):
    site.write(**SMALL)
    site.coordinator()
    site.device("h1", "--retry", "1").expect("Joined")
    site["coordinator"].kill()

    output = site["h1"].ends_with(1)
    assert "Lost the coordinator" in output and "Gave up" in output
