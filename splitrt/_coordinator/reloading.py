"""The data that a round has: counted again before it, and under `data.reload` loaded again."""

from collections.abc import Callable, Collection, Mapping

from splitrt._coordinator.aggregation.global_model import GlobalModel
from splitrt._coordinator.evaluation.evaluator import Evaluation
from splitrt._coordinator.fleet.live_fleet import ASKING_PAUSE_S, LiveFleet
from splitrt._coordinator.fleet.member import Member
from splitrt._coordinator.reporting.reporter import Reporter
from splitrt._data.reloaded import UnreadableError
from splitrt._job.code import describe_failure
from splitrt._runs.records import Round
from splitrt._runs.writer import RunWriter
from splitrt._types.figures import BestAgain, Figures

_TEST = "data.test"
#: The test set is loaded so many times for one round, if its files keep vanishing while they are read.
_TEST_TRIES = 3


class Reloader:
    """Has the clients count their data, gives new classes their numbers, and tells when figures are of other data."""

    def __init__(
        self, model: GlobalModel, fleet: LiveFleet, evaluation: Evaluation, run: RunWriter, reporter: Reporter
    ) -> None:
        self._model, self._cutting, self._fleet, self._evaluation = model, model.cutting, fleet, evaluation
        self._run, self._reporter, self._data = run, reporter, model.cutting.job.data
        self._number = 0
        #: The clients whose count is of this moment, and when the last of them answered.
        self._counted: set[str] = set()
        self._counted_s = 0.0
        #: By subject, what was last said to be wrong with it.
        self._said: dict[str, str] = {}
        self._losing_files: set[str] = set()
        #: What the rounds that are ranked together were judged on.
        self._judged_on: dict[str, object] = {}
        for finished in run.rounds[run.ranked_from - 1 :] if self._data.reload else ():
            self._judged_on |= self._basis(finished)

    def begin_round(self, number: int) -> None:
        """The clients that had no data look again, so that they can be selected."""
        self._number, self._counted = number, set()
        if without := self._fleet.registry.without_data():
            self._ask(without)

    def count(self, clients: Collection[str]) -> bool:
        """Whether the round can begin with these clients. If not, they are to be selected again."""
        if self._fleet.awake_s() - self._counted_s > ASKING_PAUSE_S / 2:
            self._counted.clear()
        self._ask(set(clients) - self._counted)
        if not self._data.reload:
            return True
        members = [each for each in self._fleet.registry.ready("client") if each.name in clients]
        if any(member.no_data for member in members) or not self._deal_alike(members):
            return False
        self.load_test()
        self._number_classes(members)
        for member in members:
            problem = member.count.held_out_problem if member.count else ""
            self._say(member.name, problem and f"{member.name} has no validation figures for now: {problem}")
        return True

    def load_test(self) -> None:
        problem = ""
        try:
            if self._data.reload:
                self._evaluation.reload()
        except Exception as error:
            problem = f"The rounds have no test figures for now: {describe_failure(error)}"
        self._say(_TEST, problem)

    def evaluate(self, number: int, figures: Callable[[], Figures | None]) -> Figures | None:
        """A test set that cannot be read as it was when the round began is taken as it is now."""
        found = None
        for tries_left in reversed(range(_TEST_TRIES)):
            try:
                if (found := figures()) and self._data.reload:
                    self._judge_best_again(number, found)
                break
            except UnreadableError as error:
                if not tries_left:
                    self._reporter.fault(f"The test set cannot be read to its end: {error}")
                    break
                self.load_test()
                if self._cutting.is_cut:
                    self._number_classes([])
        return found

    def rank(self, finished: Round) -> None:
        """Before a round is committed. It begins a ranking if the best model was judged only on other samples."""
        if not self._data.reload:
            return
        for name in sorted(finished.gone_samples.keys() - self._losing_files):
            self._losing_files.add(name)
            self._reporter.fault(f"Files of {name} were gone in round {finished.round}. Its other samples stand in.")
        basis = self._basis(finished)
        if not finished.best_again and any(self._judged_on.get(owner, now) != now for owner, now in basis.items()):
            self._judged_on = {}
            self._run.restart_ranking()
        self._judged_on |= basis

    def _judge_best_again(self, number: int, figures: Figures) -> None:
        """On a test set that has changed, so that the ranking can go on. The result becomes part of `figures`."""
        if figures.checksum == self._judged_on.get(_TEST) or self._run.ranked_from >= number:
            return
        best, weights = self._run.saved_best()
        again = self._evaluation.evaluate(self._model.completed(weights), self._cutting.classes)
        if again and self._run.ranked_from <= best.round < number:
            figures.best_again = BestAgain(best.round, again.accuracy, again.loss)

    def _basis(self, finished: Round) -> Mapping[str, object]:
        """By owner, what identifies the samples whose figures rank this round."""
        if self._data.test:
            return {_TEST: finished.test_data.checksum} if finished.test_data else {}
        if self._data.validate:
            figures = finished.validation.clients if finished.validation else {}
            return {name: name in figures and figures[name].checksum for name in finished.clients if figures}
        return {name: self._run.data.get(name) for name in finished.clients}

    def _ask(self, clients: Collection[str]) -> None:
        ready = {member.name for member in self._fleet.registry.ready("client")}
        self._fleet.recount(clients, self._number, self._cutting.classes, self._cutting.job.train.round_deadline_s)
        self._counted |= ready.intersection(clients)
        self._counted_s = self._fleet.awake_s()

    def _deal_alike(self, members: list[Member]) -> bool:
        """Shares of a dataset that changed between two clients' listings would overlap. If so, it pauses."""
        lengths = {each.dataset.stats.loaded_samples for each in members if each.dataset.stats} - {None}
        text = "The clients loaded different numbers of samples, so data.partition waits until they all have the same."
        self._say("data.partition", text if len(lengths) > 1 else "")
        if len(lengths) > 1:
            self._fleet.wait(lambda: False, lambda: "waiting for the clients to load the same data", ASKING_PAUSE_S)
        return len(lengths) <= 1

    def _number_classes(self, members: list[Member]) -> None:
        counts = {member.name: member.count for member in members if member.count}
        listed = {name: count.new_classes for name, count in counts.items()} | {_TEST: self._evaluation.classes or []}
        for sentence in self._cutting.add_classes(listed):
            self._reporter.event(sentence)
        for name, count in counts.items():
            if count.highest_label is not None:
                self._cutting.require_output(count.highest_label, name)
        self._run.describe(self._cutting.classes, {})

    def _say(self, subject: str, problem: str) -> None:
        """Once, for as long as it lasts."""
        if problem and problem != self._said.get(subject):
            self._reporter.fault(problem)
        self._said[subject] = problem
