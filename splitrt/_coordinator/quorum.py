"""Waiting for devices: for all of them at the start, and for enough of them before each round."""

from splitrt._coordinator.data_check import DataCheck
from splitrt._coordinator.live_fleet import LiveFleet
from splitrt._coordinator.membership import Membership
from splitrt._coordinator.reporter import Reporter
from splitrt._coordinator.roster import Member, Roster
from splitrt._errors import InputError, RunError
from splitrt._job.settings import Job
from splitrt._transport.messages import DataSummary
from splitrt._units import format_ms
from splitrt._words import some

#: A resumed run waits this long for devices that have not come back.
RESUME_WAIT_S = 30.0
#: A round waits this long for a newcomer to be profiled, and then starts without it.
NEWCOMER_WAIT_S = 60.0
#: A run that has too few devices waits as long as devices wait for their coordinator.
QUORUM_WAIT_S = 600.0


class Quorum:
    """Decides how long the run waits for whom, and when to give up."""

    def __init__(
        self,
        job: Job,
        fleet: LiveFleet,
        roster: Roster,
        membership: Membership,
        reporter: Reporter,
        *,
        resumed: bool,
        others_may_come: bool,
        data_check: DataCheck,
    ) -> None:
        """`others_may_come` if the user starts the devices, and so may start one again that has failed."""
        self._job, self._fleet, self._roster = job, fleet, roster
        self._membership, self._reporter, self._data_check = membership, reporter, data_check
        self._resumed, self._others_may_come = resumed, others_may_come
        #: Before a run's first plan, a client without a link is the planner's to report. Later it is waited for.
        self._under_way = resumed
        #: What newcomers were doing when a round last went on without them.
        self._overdue: set[tuple[str, str]] = set()

    def wait_for_joins(self) -> None:
        names = [device.name for device in (*self._job.helpers, *self._job.clients)]

        def missing() -> list[str]:
            return [name for name in names if name not in self._roster.members and not self._written_off(name)]

        wait_s = RESUME_WAIT_S if self._resumed and self._others_may_come else self._job.fleet.join_wait_s
        if not self._fleet.wait(lambda: not missing(), lambda: f"waiting for {some(missing())} to join", wait_s):
            self._reporter.fault(f"Going on without {some(missing())}. They can still join.")

    def gather(self) -> dict[str, DataSummary]:
        """Wait for the job's devices to join and load their data. Returns what each client says of its own."""
        self.wait_for_joins()

        def shortage() -> str | None:
            return self._shortage(self._roster.present("helper"), self._roster.present("client"))

        def loaded() -> bool:
            self._give_up_if_hopeless(failures_are_final=not self._others_may_come)
            return all(member.described for member in self._roster.members.values()) and not shortage()

        while not self._fleet.wait(loaded, lambda: shortage() or "loading data", QUORUM_WAIT_S):
            if shortage():
                raise _gave_up(shortage())
        return self._look_at_data()

    def profile(self) -> None:
        """Have the first devices profiled, however long it takes."""
        self._membership.start_profiling()
        self._fleet.wait(lambda: not self._roster.delays(), lambda: "profiling")

    def available_clients(self) -> list[str]:
        """Wait until there are enough devices for a round. Returns the clients that it can have."""

        def shortage() -> str | None:
            clients = self._roster.linked() if self._under_way else self._roster.selectable()
            return self._shortage(self._roster.ready("helper"), clients)

        def enough() -> bool:
            self._give_up_if_hopeless(failures_are_final=True)
            return not shortage()

        while True:
            self._wait_for_profiles("profiling newcomers", NEWCOMER_WAIT_S)
            if not shortage():
                self._under_way = True
                self._look_at_data()
                return [client.name for client in self._roster.selectable()]
            if not self._fleet.wait(enough, lambda: shortage() or "", QUORUM_WAIT_S):
                raise _gave_up(shortage())

    def prepare(self, clients: list[str]) -> None:
        """Where rounds sample their clients, wait for those that were never selected before to be profiled."""
        if self._roster.sampled:
            self._fleet.prepare(clients)
            self._wait_for_profiles("profiling the round's clients", QUORUM_WAIT_S)

    def _look_at_data(self) -> dict[str, DataSummary]:
        datasets = {client.name: client.dataset for client in self._roster.present("client") if client.described}
        self._data_check.look_at(datasets)
        return datasets

    def _wait_for_profiles(self, activity: str, wait_s: float) -> None:
        def delays() -> set[tuple[str, str]]:
            return set(self._roster.delays().items())

        self._fleet.wait(lambda: delays() <= self._overdue, lambda: activity, wait_s)
        self._overdue = delays()

    def _written_off(self, name: str) -> bool:
        """A client without samples sits the run out. After any other mistake, the user starts the device again."""
        return name in self._membership.failures and (not self._others_may_come or name in self._membership.empty)

    def _shortage(self, helpers: list[Member], clients: list[Member]) -> str | None:
        if not helpers:
            return f"waiting for a helper ({some([helper.name for helper in self._job.helpers])})"
        lacking = self._job.train.min_clients - len(clients)
        if lacking <= 0:
            return None
        there = {client.name for client in clients}
        absent = [client.name for client in self._job.clients if client.name not in there]
        return f"waiting for {lacking} more of the clients ({some(absent)}) to reach train.min_clients"

    def _give_up_if_hopeless(self, *, failures_are_final: bool) -> None:
        """A device that exited with an error does not retry, so there is no use in waiting for it."""
        job, empty = self._job, self._membership.empty
        failures = {
            name: error for name, error in self._membership.failures.items() if failures_are_final or name in empty
        }
        for role, listed, least in (("helper", job.helpers, 1), ("client", job.clients, job.train.min_clients)):
            names = {device.name for device in listed} | {member.name for member in self._roster.present(role)}
            errors = [failures[name] for name in sorted(names & failures.keys())]
            if len(names) - len(errors) < least:
                kind = InputError if all(isinstance(error, InputError) for error in errors) else RunError
                raise kind(f"Too few {role}s are left to go on. " + " ".join(map(str, errors[:3])))


def _gave_up(shortage: str | None) -> RunError:
    waited = format_ms(QUORUM_WAIT_S * 1e3)
    return RunError(f"Gave up after {waited} of {shortage}. Start them, and continue with --resume.")
