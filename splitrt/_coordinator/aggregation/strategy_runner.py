"""Calling the job's strategy, and checking what it returns."""

import contextlib
import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence

import torch
from torch import Tensor

from splitrt._coordinator.aggregation.divergence import NOT_FINITE, DivergedError
from splitrt._coordinator.aggregation.global_model import GlobalModel
from splitrt._coordinator.aggregation.uploads import UploadReader
from splitrt._coordinator.reporting.watcher import Warn
from splitrt._coordinator.rounds.wave import Upload
from splitrt._data.seeds import RandomState
from splitrt._errors import InputError, RunError
from splitrt._job.code import Code, describe_failure
from splitrt._job.extensions import arguments_of, built_in_strategy, is_own, load_extension, name_of
from splitrt._job.settings import TrainSettings
from splitrt._runs.secret_arguments import is_credential, secrets_among
from splitrt._runs.strategy_state import StateFormat
from splitrt._training.fedavg import State, is_finite
from splitrt._training.gradient_rules import entries_flaw
from splitrt._words import some
from splitrt.strategies import Strategy, Update

#: The entry of a saved state that has the global generators of torch, NumPy and Python.
_GENERATORS = "<generators>"
_HOW_TO_SAVE = "Define state_dict and load_state_dict with tensors and plain values."


def load_strategy(train: TrainSettings, code: Code) -> Strategy:
    if is_own(train.strategy):
        return load_extension(train.strategy, Strategy, "train.strategy", code)
    kind: type[Strategy] = built_in_strategy(train.strategy)
    try:
        return kind(**arguments_of(train.strategy))
    except (TypeError, ValueError) as error:
        raise InputError(f"train.strategy: {kind.__name__} refuses its settings: {str(error).rstrip('.')}.") from error


def needs_only_mean(strategy: Strategy) -> bool:
    return getattr(strategy.aggregate, "uses_only_mean", False)


def broadcasts(strategy: Strategy) -> bool:
    return type(strategy).broadcast is not Strategy.broadcast


def sample_clients(clients: Iterable[str], count: int, seed: int, round_number: int) -> list[str]:
    """Each client draws its own lot, so one that is absent changes the sample by no more than itself."""

    def lot(client: str) -> bytes:
        return hashlib.sha256(f"{seed}/{round_number}/{client}".encode()).digest()

    return sorted(sorted(clients, key=lot)[:count])


class StrategyRunner:
    """Stands between the training loop and a `Strategy`, which may be the user's and so is not trusted to be right."""

    def __init__(
        self, strategy: Strategy, train: TrainSettings, model: GlobalModel, uploads: UploadReader, warn: Warn
    ) -> None:
        self._strategy, self._train, self._model, self.uploads = strategy, train, model, uploads
        self._name, self._warn = name_of(train.strategy), warn
        self.selects = type(strategy).select is not Strategy.select
        #: Whether a round may be meant for only some of the clients.
        self.samples_clients = bool(train.clients_per_round) or self.selects
        self._asked: tuple[int, list[str]] | None = None
        self._selected: list[str] = []
        self.broadcasts = broadcasts(strategy)
        self._broadcast: tuple[int, State] = 0, {}
        #: The global generators are the strategy's own while it runs, so that a resumed run draws what this one would.
        self._generators = RandomState(None)
        # Saved, they would give away any noise that a private strategy draws from them.
        self._saves_generators = is_own(train.strategy) and not strategy.needs_independent_updates
        self._format = self._state_format()

    def select(self, number: int, clients: list[str]) -> list[str]:
        """A round that is tried again with the same clients keeps its selection, even if the strategy has state."""
        if self._asked != (number, clients):
            with self._calling("select"):
                answer = self._strategy.select(number, list(clients))
                chosen = list(answer) if isinstance(answer, Iterable) and not isinstance(answer, str) else answer
            self._check_selection(chosen, clients)
            count = self._train.clients_per_round or len(chosen)
            self._selected = sample_clients(map(str, chosen), count, self._train.seed, number)
            self._asked = (number, clients)
        return self._selected

    def broadcast(self, number: int) -> State:
        """It is asked once for a round, however often that is tried."""
        if self.broadcasts and self._broadcast[0] != number:
            names = self._strategy.parameter_names = self._model.trained_parameter_names()
            with self._calling("broadcast"):
                answer = self._strategy.broadcast(number)
            if flaw := entries_flaw(answer, names):
                raise self._wrong("broadcast", f"{flaw}. Return tensors by the names in parameter_names")
            # Copies, as the strategy may change its own while these are on their way.
            self._broadcast = (
                number,
                {name: each.detach().to_dense().to("cpu", copy=True) for name, each in answer.items()},
            )
        return self._broadcast[1]

    def aggregate(self, number: int, uploads: list[Upload], samples: int) -> State:
        """The new values of the trained weights. `samples` is the sum over the clients."""
        if self.uploads.pre_average:
            mean = self.uploads.mean(uploads)
            if type(self._strategy).aggregate is Strategy.aggregate:  # This saves two copies of the model.
                return mean
            before = self._model.trained()
            own = {name: tensor.clone() if tensor is before[name] else tensor for name, tensor in mean.items()}
            updates = [Update("", samples, own)]
        else:
            updates = self.uploads.updates(uploads)
        self._strategy.parameter_names = self._model.trained_parameter_names()
        weights = {name: tensor.clone() for name, tensor in self._model.trained().items()}
        return self._checked_weights(self._aggregated(number, weights, updates), number)

    def _aggregated(self, number: int, weights: State, updates: list[Update]) -> State:
        with self._calling("aggregate"):
            return self._strategy.aggregate(number, weights, updates)

    def save(self) -> bytes | None:
        """The strategy's state as a file's content; None if it has none."""
        with self._calling("state_dict"):
            state = self._strategy.state_dict()
        if not isinstance(state, Mapping):
            raise self._wrong("state_dict", f"a {type(state).__name__}. Return a dict")
        generators = {_GENERATORS: self._generators.states} if self._saves_generators else {}
        data, unsaved = self._format.encode({**state, **generators})
        if unsaved:
            self._warn(f"{_unsaved(unsaved)}, so --resume will be refused. {_HOW_TO_SAVE}")
        return data

    def restore(self, data: bytes) -> None:
        state, unsaved = self._format.decode(data)
        if unsaved:
            raise InputError(
                f"Cannot resume the run. {_unsaved(unsaved)}. Start a new run from its model with model.weights."
            )
        generators = state.pop(_GENERATORS, self._generators.states)
        if state:
            with self._calling("load_state_dict"):
                self._strategy.load_state_dict(state)
        self._generators.states = generators

    def _state_format(self) -> StateFormat:
        """Refuses a strategy of which it is known already that no run could be resumed."""
        initial = {}
        with contextlib.suppress(Exception):  # It may have no state to give until it has aggregated.
            initial = dict(self._strategy.state_dict())
        secrets = secrets_among({"train": {"strategy": self._train.strategy}})
        # An instance from Python has its arguments only as attributes.
        attributes = vars(self._strategy).items()
        secrets |= {
            name: value for name, value in attributes if isinstance(value, str) and value and is_credential(name)
        }
        state_format = StateFormat(self._strategy, initial, secrets)
        if state_format.unsavable:
            raise InputError(f"{_unsaved(state_format.unsavable)} for --resume. {_HOW_TO_SAVE}")
        return state_format

    @contextlib.contextmanager
    def _calling(self, method: str) -> Iterator[None]:
        try:
            with self._generators.in_use():
                yield
        except (Exception, SystemExit) as error:
            raise RunError(f"train.strategy: {method} of {self._name} raised {describe_failure(error)}") from error

    def _wrong(self, method: str, what: str) -> InputError:
        return InputError(f"train.strategy: {method} of {self._name} returned {what}.")

    def _check_selection(self, chosen: object, clients: Sequence[str]) -> None:
        if not isinstance(chosen, list):
            raise self._wrong("select", f"a {type(chosen).__name__}. Return a list of the clients' names")
        offered = set(clients)
        if unknown := [repr(name) for name in chosen if not isinstance(name, str) or name not in offered]:
            raise self._wrong("select", f"{some(unknown)}. Choose among the clients it is given: {some(clients)}")
        if len(set(chosen)) < len(chosen):
            raise self._wrong("select", "a client twice. A client trains once in a round, so name it once")
        if len(chosen) < (least := self._train.min_clients or 1):
            raise self._wrong("select", f"{len(chosen)} clients. Return at least train.min_clients = {least}")

    def _checked_weights(self, answer: object, number: int) -> State:
        before = self._model.trained()
        if not isinstance(answer, Mapping):
            raise self._wrong("aggregate", f"a {type(answer).__name__}. Return a dict like `weights`")
        if missing := [name for name in before if name not in answer]:
            raise self._wrong("aggregate", f"no {some(missing)}. Return a tensor for every name in `weights`")
        if extra := [repr(name) for name in answer if name not in before]:
            raise self._wrong("aggregate", f"{some(extra)}, which `weights` lacks. Return just its names")
        checked = {}
        for name, own in before.items():
            tensor, shape = answer[name], self._model.trained_shape(name)
            if not isinstance(tensor, Tensor):
                raise self._wrong("aggregate", f"a {type(tensor).__name__} for {name}. Return a tensor")
            if tuple(tensor.shape) not in (shape, tuple(own.shape)):
                raise self._wrong("aggregate", f"the shape {list(tensor.shape)} for {name}, not {list(shape)}")
            # A copy, as the strategy may keep the tensor and change it while it is on its way to a device.
            checked[name] = tensor.detach().to("cpu", own.dtype, copy=True, memory_format=torch.contiguous_format)
            if is_finite(own) and not (is_finite(tensor) and is_finite(checked[name])):
                raise DivergedError(number, f"the {name} that {self._name} made holds {NOT_FINITE}")
        return checked


def _unsaved(kinds: Mapping[str, str]) -> str:
    name, kind = next(iter(kinds.items()))
    return f"The strategy's {name} holds a {kind}, which cannot be saved"
