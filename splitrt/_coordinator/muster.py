"""Waiting for devices: for all of them at the start, and for enough of them before each round."""

from splitrt._coordinator.live_fleet import LiveFleet
from splitrt._coordinator.roster import Member
from splitrt._errors import InputError, RunError
from splitrt._job.settings import Job
from splitrt._units import format_ms
from splitrt._words import some

#: A resumed run waits this long for devices that have not come back.
RESUME_WAIT_S = 30.0
#: A round waits this long for a newcomer to be profiled, and then starts without it.
NEWCOMER_WAIT_S = 60.0
#: A run that has too few devices waits as long as devices wait for their coordinator.
QUORUM_WAIT_S = 600.0


class Muster:
    def __init__(self, job: Job, fleet: LiveFleet) -> None:
        self._job, self._fleet, self._roster = job, fleet, fleet.roster
        self._names = [device.name for device in (*job.helpers, *job.clients)]
        #: Before a run's first plan, a client without a link is the planner's to report. Later it is waited for.
        self._under_way = False
        #: What newcomers were doing when a round last went on without them.
        self._overdue: set[tuple[str, str]] = set()

    def call_roll(self, resumed: bool, others_may_come: bool) -> None:
        """Wait for the job's devices to join."""
        fleet, members = self._fleet, self._roster.members

        def missing() -> list[str]:
            return [
                name for name in self._names if name not in members and not self._written_off(name, others_may_come)
            ]

        wait_s = RESUME_WAIT_S if resumed and others_may_come else self._job.fleet.join_wait_s
        if not fleet.wait(lambda: not missing(), lambda: f"waiting for {some(missing())} to join", wait_s):
            fleet.report(f"Going on without {some(missing())}. They can still join.")

    def gather(self, resumed: bool, others_may_come: bool) -> None:
        """Wait for the job's devices, cut the model for their data, and have them profiled."""
        fleet, members = self._fleet, self._roster.members
        self._under_way = resumed
        self.call_roll(resumed, others_may_come)

        def loaded() -> bool:
            self._give_up_if_hopeless(not others_may_come)
            return all(member.described for member in members.values()) and not self._shortage(joined_will_do=True)

        while not fleet.wait(loaded, lambda: self._shortage(joined_will_do=True) or "loading data", QUORUM_WAIT_S):
            if shortage := self._shortage(joined_will_do=True):
                raise _gave_up(shortage)
        fleet.show("cutting the model")
        fleet.briefing.settle({name: each.dataset for name, each in members.items() if each.joined.role == "client"})
        fleet.start_profiling()
        fleet.wait(lambda: not self._roster.delays(), lambda: "profiling")

    def before_round(self) -> None:
        fleet = self._fleet

        def enough() -> bool:
            self._give_up_if_hopeless(True)
            return not self._shortage()

        def delays() -> set[tuple[str, str]]:
            return set(self._roster.delays().items())

        while True:
            fleet.wait(lambda: delays() <= self._overdue, lambda: "profiling newcomers", NEWCOMER_WAIT_S)
            self._overdue = delays()
            if not self._shortage():
                self._under_way = True
                return
            if not fleet.wait(enough, lambda: self._shortage() or "", QUORUM_WAIT_S):
                raise _gave_up(self._shortage())

    def _written_off(self, name: str, others_may_come: bool) -> bool:
        """A client without samples sits the run out. After any other mistake, the user starts the device again."""
        failure = self._fleet.failures.get(name)
        return failure is not None and (not others_may_come or name in self._fleet.empty)

    def _shortage(self, joined_will_do: bool = False) -> str | None:
        roles = [member.joined.role for member in self._roster.members.values()]
        helpers = roles.count("helper") if joined_will_do else len(self._roster.ready("helper"))
        clients = roles.count("client") if joined_will_do else len(self._usable("client"))
        lacking = self._job.train.min_clients - clients
        if not helpers:
            return f"waiting for a helper ({self._absent('helper')})"
        if lacking > 0:
            return f"waiting for {lacking} more of the clients ({self._absent('client')}) to reach train.min_clients"
        return None

    def _usable(self, role: str) -> list[Member]:
        return self._roster.linked() if role == "client" and self._under_way else self._roster.ready(role)

    def _absent(self, role: str) -> str:
        ready = {member.name for member in self._usable(role)}
        listed = self._job.helpers if role == "helper" else self._job.clients
        return some([device.name for device in listed if device.name not in ready])

    def _give_up_if_hopeless(self, failures_are_final: bool) -> None:
        """A device that exited with an error does not retry, so there is no use in waiting for it."""
        failures = {
            name: error
            for name, error in self._fleet.failures.items()
            if failures_are_final or name in self._fleet.empty
        }
        job, members = self._job, self._roster.members
        for role, listed, least in (("helper", job.helpers, 1), ("client", job.clients, job.train.min_clients)):
            names = {device.name for device in listed} | {n for n, each in members.items() if each.joined.role == role}
            errors = [failures[name] for name in sorted(names) if name in failures]
            if len(names) - len(errors) < least:
                kind = InputError if all(isinstance(error, InputError) for error in errors) else RunError
                raise kind(f"Too few {role}s are left to go on. " + " ".join(map(str, errors[:3])))


def _gave_up(shortage: str | None) -> RunError:
    waited = format_ms(QUORUM_WAIT_S * 1e3)
    return RunError(f"Gave up after {waited} of {shortage}. Start them, and continue with --resume.")
