"""The state machines under seeded schedules of faults. `check(seed)` replays one."""

import itertools
from collections import Counter

import pytest

from splitrt._algorithm import operations
from splitrt._algorithm.replay import ReplayBuffer
from splitrt._algorithm.shared_part import SharedSteps
from splitrt._coordinator.rounds.wave import Wave
from splitrt._transport import messages as m
from splitrt._transport.channel import Channel
from tests.machines.simulation import Simulation, unpack

SCHEDULES = 1200


def stepped(placement, part):
    """The batches that a part steps on. Replayed ones are numbered on after the fresh."""
    replayed = itertools.count(placement.batches)
    for batch in range(placement.batches):
        yield batch
        yield from itertools.islice(replayed, 0 if part == "part-1" else placement.replay)


def check(seed):
    fleet = Simulation(seed)
    for number in (1, 2):
        outcome, began_with = fleet.train_round(number)

        assert sorted([*outcome.averaged, *outcome.left_out]) == began_with
        for part in ("part-1", "part-2", "part-3"):
            placements = sorted(outcome.averaged.items())
            steps = [[name, number, batch] for name, placement in placements for batch in stepped(placement, part)]
            held = [step[:3] for upload in outcome.uploads for step in unpack(upload.blobs).get(part, [])]
            assert sorted(held, key=lambda step: step[0]) == steps, part
        weighed = Counter(placement.client for upload in outcome.uploads for placement in upload.placements)
        assert weighed == {name: 1 if placement.is_unsplit else 2 for name, placement in outcome.averaged.items()}
        for wave in outcome.waves:
            for name, reason in wave.redo.items():
                assert not wave.placements[name].is_unsplit or reason == "mishap", "a helper's fault reached it"
        if not fleet.deadline_ms and not fleet.suspects.issuperset(fleet.helpers):
            assert set(outcome.left_out) <= fleet.suspects, "a sound client with a sound helper was left out"
        if fleet.gentle:
            assert sum(len(wave.placements) for wave in outcome.waves) == len(outcome.averaged) == len(fleet.batches)
    return fleet.seen


def test_no_schedule_hangs_and_each_average_holds_exactly_the_steps_of_the_clients_it_reports():
    seen = Counter()
    for seed in range(SCHEDULES):
        try:
            seen += check(seed)
        except Exception as error:
            raise AssertionError(f"schedule {seed}: {error!r}") from error

    kinds = ("crash", "stall", "loss", "duplicate", "reconnect", "partition", "exception", "bad update", "redo")
    assert min(seen[kind] for kind in (*kinds, "unsplit", "replay", "sequential")) >= 50, seen


def never_resend(real):
    return lambda self, peer: real(self, peer._replace(resend=-1))


def collect_twice(real):
    def advance(self, now_ms):
        for send in real(self, now_ms):
            if isinstance(send.message, m.Collect):
                send.message.clients[:] = send.message.clients * 2
            yield send

    return advance


def step_twice(real):
    def doubled(*arguments):
        for operation in real(*arguments):
            yield from [operation] * (1 + (operation.kind == "step"))

    return doubled


def count_twice(real):
    def deliver(self, upload):
        self.uploads += [upload] * upload.placements[0].is_unsplit
        real(self, upload)

    return deliver


def keep_one_more(real):
    sizes = itertools.cycle([0, 1])
    return lambda self, size: real(self, size + next(sizes))


def ignore_turns(real):
    return lambda *_: True


def overlook_deaths(real):
    return lambda *_: iter(())


@pytest.mark.parametrize(
    ("owner", "method", "damage"),
    [
        (Channel, "on_progress", never_resend),
        (Wave, "_advance", collect_twice),
        (Wave, "_deliver", count_twice),
        (Wave, "lost", overlook_deaths),
        (operations, "_train_split", step_twice),
        (ReplayBuffer, "__init__", keep_one_more),
        (SharedSteps, "may_begin", ignore_turns),
    ],
)
def test_the_simulation_notices_code_that_is_broken_on_purpose(monkeypatch, owner, method, damage):
    monkeypatch.setattr(owner, method, damage(getattr(owner, method)))

    with pytest.raises(AssertionError):
        for seed in range(100):
            check(seed)
