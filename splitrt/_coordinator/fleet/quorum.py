"""Waiting for devices: for all of them at the start, and for enough of them before each round."""

import math
from collections.abc import Callable, Collection

from splitrt._coordinator.fleet.live_fleet import LiveFleet
from splitrt._coordinator.fleet.member import Member
from splitrt._coordinator.fleet.membership import TOO_FEW_SAMPLES, Membership
from splitrt._coordinator.fleet.registry import Registry
from splitrt._coordinator.preparation.data_summary import DataCheck
from splitrt._coordinator.reporting.reporter import Reporter
from splitrt._coordinator.rounds.absences import STILL_BUSY
from splitrt._errors import InputError, RunError, SplitrtError
from splitrt._job.settings import Job
from splitrt._transport.messages import DataSummary
from splitrt._units import format_ms
from splitrt._words import some

#: A coordinator that was resumed or has stalled waits this long for devices that have not come back.
RESUME_WAIT_S = 30.0
#: However short `fleet.join_wait_s` is, the last devices get this long to load their data.
LOADING_WAIT_S = 15.0
#: A run that has not begun waits this long for a standing device that failed, as for its code to be copied.
MENDING_WAIT_S = 30.0
#: A round waits this long for a newcomer to be profiled, and then starts without it.
NEWCOMER_WAIT_S = 60.0
#: A run that has too few devices waits as long as devices wait for their coordinator.
QUORUM_WAIT_S = 600.0


class Quorum:
    """Decides how long the run waits for whom, and when to give up.

    A wait for a device's own work needs no limit here, since a device that hangs says so and leaves.
    """

    def __init__(
        self,
        job: Job,
        fleet: LiveFleet,
        registry: Registry,
        membership: Membership,
        reporter: Reporter,
        *,
        resumed: bool,
        others_may_come: bool,
        data_check: DataCheck,
    ) -> None:
        """`others_may_come` if the user starts the devices, and so may start one again that has failed."""
        self._job, self._fleet, self._registry = job, fleet, registry
        self._membership, self._reporter, self._data_check = membership, reporter, data_check
        self._resumed, self._others_may_come = resumed, others_may_come
        #: Before a run's first plan, a client without a link is the planner's to report. Later it is waited for.
        self._under_way = resumed
        #: What newcomers were doing when a round last went on without them.
        self._overdue: set[tuple[str, str]] = set()

    def least_clients(self) -> int:
        """`train.min_clients`. Its default goes by the job, and not by who is left."""
        job = self._job
        meant = job.train.clients_per_round or len(job.clients)
        if job.data.partition or job.data.reload:  # A client without samples is no loss.
            empty = self._registry.without_data() if job.data.reload else self._membership.empty
            meant = min(meant, sum(client.name not in empty for client in job.clients))
        return job.train.min_clients or max(1, math.ceil(meant / 2))

    def least_of(self, selected: int, available: int) -> int:
        """How many must finish a round. Where a strategy selects only a share, the default is that share of itself."""
        train = self._job.train
        offered = min(available, train.clients_per_round or available)
        return train.min_clients or math.ceil(self.least_clients() * selected / offered)

    def wait_for_joins(self) -> None:
        names = [device.name for device in (*self._job.helpers, *self._job.clients)]

        def missing() -> list[str]:
            self._awaited_mending()
            return [name for name in names if name not in self._registry.members and not self._written_off(name)]

        wait_s = RESUME_WAIT_S if self._resumed and self._others_may_come else self._job.fleet.join_wait_s
        if not self._wait_for(missing, "to join", wait_s):
            self._reporter.fault(f"Going on without {some(missing())}. They can still join.")

    def gather(self) -> dict[str, DataSummary]:
        """Wait for the job's devices to join and load their data. Returns what each client says of its own."""
        self.wait_for_joins()

        def shortage() -> str | None:
            self._awaited_mending()
            self._give_up_if_hopeless(failures_are_final=not self._others_may_come)
            return self._shortage(self._registry.present("helper"), self._registry.present("client"))

        def loading() -> list[str]:
            members = self._registry.members.values()
            return [each.name for each in members if not (each.described or each.no_data)] + self._awaited_mending()

        def enough_have_loaded() -> bool:
            self._require_a_working_loader()
            self._fleet.ask_for_data()
            loaded = [member for member in self._registry.members.values() if member.described]
            return not self._shortage(
                *([each for each in loaded if each.role == role] for role in ("helper", "client"))
            )

        def activity() -> str:
            failed, without = self._awaited_mending(), sorted(self._registry.without_data())
            if without and not loading():
                return f"waiting for data on {some(without)}"
            return f"waiting for {some(failed)} to be started again" if failed else "loading data"

        join_wait_s = self._job.fleet.join_wait_s
        loading_wait_s = None if join_wait_s is None else max(join_wait_s, LOADING_WAIT_S)
        while True:
            if not self._fleet.wait(lambda: not shortage(), lambda: shortage() or "", QUORUM_WAIT_S):
                raise _gave_up(shortage())
            # All clients may be slow to load, so the stragglers' time runs only once the run could begin.
            self._fleet.wait(lambda: bool(shortage()) or enough_have_loaded(), activity)
            if enough_have_loaded():
                self._fleet.wait(lambda: not loading(), activity, loading_wait_s)
            if enough_have_loaded():
                break
        self._go_on_without({name: self._registry.delays()[name] for name in loading()})
        return self._look_at_data()

    def profile(self) -> None:
        """Have the first devices profiled, however slow they are."""
        self._membership.start_profiling()
        self._wait_for_profiles("profiling", None)

    def available_clients(self) -> list[str]:
        """Wait until there are enough devices for a round. Returns the clients that it can have."""

        def shortage() -> str | None:
            clients = self._registry.linked() if self._under_way else self._registry.selectable()
            return self._shortage(self._registry.ready("helper"), clients)

        def enough() -> bool:
            self._give_up_if_hopeless(failures_are_final=True)
            self._fleet.ask_for_data()
            return not shortage()

        while True:
            self._wait_for_profiles("profiling newcomers", NEWCOMER_WAIT_S)
            if self.regroup():
                continue
            if not shortage():
                self._under_way = True
                return [client.name for client in self._registry.selectable()]
            has_enough = self._fleet.wait(enough, lambda: shortage() or "", QUORUM_WAIT_S)
            if not (has_enough or self._awaits_data(self._registry.ready("helper"), self._registry.linked())):
                raise _gave_up(shortage())

    def prepare(self, clients: Collection[str]) -> None:
        """Where rounds sample their clients, wait for those that were never selected before to be profiled."""
        if self._registry.sampled:
            self._fleet.prepare(name for name in clients if name in self._registry.members)
            self._wait_for_profiles("profiling the round's clients", QUORUM_WAIT_S)
        self._membership.has_begun = True

    def unable(self, clients: Collection[str]) -> dict[str, str]:
        """Those of these clients that cannot train now that they have counted their samples, and why."""
        datasets = self._look_at_data()
        emptied = [name for name in clients if name in datasets and not datasets[name].batches]
        busy = dict.fromkeys(sorted(self._registry.behind().intersection(clients)), STILL_BUSY)
        return dict.fromkeys(emptied, TOO_FEW_SAMPLES) | busy

    def regroup(self) -> bool:
        """If the coordinator has stalled, wait for the devices that gave it up to be back. Returns whether it had."""
        if not self._membership.has_stalled:
            return False
        members, failures = self._registry.members, self._membership.failures
        with self._membership.roll_call() as names:
            # A device answers only after what it was doing, and only then finds that it has lost the coordinator.
            self._wait_for(lambda: sorted(names & self._registry.behind()), "to answer", QUORUM_WAIT_S)
            self._wait_for(lambda: sorted(names.difference(members, failures)), "to join", RESUME_WAIT_S)
            self._fleet.wait(lambda: names.isdisjoint(self._registry.delays()), lambda: "profiling", QUORUM_WAIT_S)
        return True

    def _wait_for(self, awaited: Callable[[], list[str]], what: str, wait_s: float | None) -> bool:
        return self._fleet.wait(lambda: not awaited(), lambda: f"waiting for {some(awaited())} {what}", wait_s)

    def _look_at_data(self) -> dict[str, DataSummary]:
        datasets = {client.name: client.dataset for client in self._registry.present("client") if client.described}
        self._data_check.look_at(datasets)
        return datasets

    def _wait_for_profiles(self, activity: str, wait_s: float | None) -> None:
        def are_ready() -> bool:
            self._awaited_mending()
            return self._overdue.issuperset(self._registry.delays().items())

        self._fleet.wait(are_ready, lambda: activity, wait_s)
        self._go_on_without(self._registry.delays())

    def _go_on_without(self, delays: dict[str, str]) -> None:
        if late := [f"{name} ({delay})" for name, delay in delays.items() if (name, delay) not in self._overdue]:
            self._reporter.fault(f"Going on without {some(late)}. They take part once they are ready.")
        self._overdue = set(delays.items())

    def _awaited_mending(self) -> list[str]:
        """The listed devices that failed before the run began, and may yet come back. Raises once one will not.

        Going on without it would be another experiment, unless the user has said that the run may begin with fewer.
        """
        membership = self._membership
        if membership.has_begun or self._resumed or self._job.fleet.join_wait_s is not None:
            return []
        failed = {name: start for name, start in sorted(membership.false_starts.items()) if name in membership.failures}
        for start in failed.values():
            patience_s = MENDING_WAIT_S if start.stays else QUORUM_WAIT_S if self._others_may_come else 0.0
            if self._registry.may_profile or self._fleet.awake_s() - start.failed_s >= patience_s:
                errors = [membership.failures[name] for name in failed]
                causes = " ".join(map(str, errors[:3]))
                raise _kind_of(errors)(f"The run cannot begin without {some(list(failed))}. {causes}")
        return list(failed)

    def _require_a_working_loader(self) -> None:
        """Where it fails on every client of a new run, waiting for data would hide a mistake in the job."""
        clients = self._registry.present("client")
        if clients and not self._resumed and all(each.no_data not in ("", TOO_FEW_SAMPLES) for each in clients):
            raise InputError(
                f"No client can load its data. {clients[0].name}: {clients[0].no_data.rstrip('.')}. "
                "If the data is yet to come, give an empty folder or return an empty dataset until then."
            )

    def _awaits_data(self, helpers: list[Member], clients: list[Member]) -> bool:
        """Whether the devices are there, and only lack data. That may take any time."""
        without = self._registry.without_data()
        return bool(helpers and without) and len(clients) + len(without) >= self.least_clients()

    def _written_off(self, name: str) -> bool:
        """A client without samples sits the run out. After any other mistake, the user starts the device again."""
        return name in self._membership.failures and (not self._others_may_come or name in self._membership.empty)

    def _shortage(self, helpers: list[Member], clients: list[Member]) -> str | None:
        if not helpers:
            return f"waiting for a helper ({some([helper.name for helper in self._job.helpers])})"
        least = self.least_clients()
        if len(clients) >= least:
            return None
        if self._awaits_data(helpers, clients):
            return f"waiting for data on {some(sorted(self._registry.without_data()))}"
        there = {client.name for client in clients} | self._membership.empty
        absent = some([client.name for client in self._job.clients if client.name not in there]) or "unlisted ones"
        return f"waiting for {least - len(clients)} more of the clients ({absent}) to reach train.min_clients = {least}"

    def _give_up_if_hopeless(self, *, failures_are_final: bool) -> None:
        """A device that exited with an error does not retry, so there is no use in waiting for it."""
        job, empty = self._job, self._membership.empty
        failures = {
            name: error for name, error in self._membership.failures.items() if failures_are_final or name in empty
        }
        for role, listed, least in (("helper", job.helpers, 1), ("client", job.clients, self.least_clients())):
            names = {device.name for device in listed} | {member.name for member in self._registry.present(role)}
            errors = [failures[name] for name in sorted(names & failures.keys())]
            awaits_unlisted = self._others_may_come and len(names) < least
            if len(names) - len(errors) >= least or awaits_unlisted:
                continue
            count = f": {len(names) - len(errors)}, and train.min_clients is {least}" if role == "client" else ""
            text = " ".join([f"Too few {role}s are left to go on{count}.", *map(str, errors[:3])])
            if self._membership.has_begun:
                raise RunError(f"{text} Mend that, and continue with --resume.")
            raise _kind_of(errors)(text)


def _kind_of(errors: list[SplitrtError]) -> type[SplitrtError]:
    return InputError if all(isinstance(error, InputError) for error in errors) else RunError


def _gave_up(shortage: str | None) -> RunError:
    waited = format_ms(QUORUM_WAIT_S * 1e3)
    return RunError(f"Gave up after {waited} of {shortage}. Start them, and continue with --resume.")
