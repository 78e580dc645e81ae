"""Asking a user's planner, about a round or a problem file, and checking what it answers."""

import operator
import time
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from splitrt._algorithm.codec_choice import CodecChoice
from splitrt._algorithm.dispatch import Order
from splitrt._algorithm.plan import Choices, ClientPlan
from splitrt._errors import InputError, NoPlanError
from splitrt._job.code import describe_failure
from splitrt._words import did_you_mean
from splitrt.planners import Choice, FleetView, Planner


class Answer(NamedTuple):
    """Choices for all clients that fit together, and by helper the orders, if the planner gave any."""

    choices: Choices
    orders: dict[str, Order] | None


class CheckedFleet(FleetView):
    """What the views of a round and of a problem file have in common."""

    def __init__(self, batches: dict[str, int], limits: dict[str, int | None], deadline_s: float, number: int) -> None:
        """`batches` is by client, and `limits` has each helper's `max_clients`."""
        self._batches, self._limits, self.deadline_s, self._number = batches, limits, deadline_s, number

    @property
    def round(self) -> int:
        return self._number

    @property
    def clients(self) -> tuple[str, ...]:
        return tuple(self._batches)

    @property
    def helpers(self) -> tuple[str, ...]:
        return tuple(self._limits)

    @property
    def time_left_s(self) -> float:
        return max(0.0, self.deadline_s - time.monotonic())

    def batches(self, client: str) -> int:
        check_name(client, self._batches, "client")
        return self._batches[client]

    def max_clients(self, helper: str) -> int:
        check_name(helper, self._limits, "helper")
        return len(self._batches) if (limit := self._limits[helper]) is None else limit

    def fits(self, choices: Mapping[str, Choice]) -> bool:
        typed = self._well_formed(choices)
        return not (self._why_illegal(typed) or self._why_overfull(typed))

    def for_all(self, choices: object) -> Choices:
        checked = self._checked(choices)
        if missing := [client for client in self._batches if client not in checked]:
            raise InputError(f"there is no choice for {missing[0]}. Every one of fleet.clients needs one.")
        return checked

    @abstractmethod
    def _why_illegal(self, choices: Choices) -> str | None: ...

    @abstractmethod
    def _why_overfull(self, choices: Choices) -> str | None: ...

    def _checked(self, choices: object) -> Choices:
        checked = self._well_formed(choices)
        if reason := self._why_illegal(checked):
            raise InputError(f"{reason} fleet.options(client) lists the legal choices.")
        if reason := self._why_overfull(checked):
            raise NoPlanError(f"{reason} fleet.fits(choices) tells whether choices fit together.")
        return checked

    def _well_formed(self, choices: object) -> Choices:
        """A copy in plain types and in the fleet's order, since users' code made it."""
        if not isinstance(choices, Mapping):
            raise InputError(f"the choices must be a dict from each client's name to its Choice, not {choices!r:.80}.")
        for client in choices:
            check_name(client, self._batches, "client")
        return {client: typed_choice(client, choices[client]) for client in self._batches if client in choices}


def gives_order(planner: Planner) -> bool:
    """A planner may also keep data of its own under the name `order`."""
    order = getattr(planner, "order", None)
    return callable(order) and getattr(order, "__func__", None) is not Planner.order


def ask(planner: Planner, fleet: CheckedFleet, *, for_order: bool) -> Answer:
    """Whatever goes wrong, the error says that it was the user's planner."""
    name = type(planner).__name__
    choices = _call(name, lambda: planner.choose(fleet))
    with blaming(name):
        checked = fleet.for_all(choices)
    assert isinstance(choices, Mapping)
    if not (for_order and gives_order(planner)):
        return Answer(checked, None)
    orders = _call(name, lambda: _listed(planner.order(fleet, dict(choices))))
    with blaming(name):
        return Answer(checked, None if orders is None else _typed_orders(orders, fleet.helpers))


@contextmanager
def blaming(planner: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"The plan of {planner} cannot run: {error}") from None


def check_name(name: object, devices: Collection[str], role: str) -> None:
    if not isinstance(name, str) or name not in devices:
        raise InputError(f"{name!r} is not a {role} of this round.{did_you_mean(str(name), devices)}")


def typed_choice(client: str, choice: object) -> ClientPlan:
    if not isinstance(choice, Choice):
        raise InputError(f"the choice for {client} must be a splitrt.planners.Choice, not {choice!r:.80}.")
    try:
        first, second = map(operator.index, choice.cuts)
    except (TypeError, ValueError):
        raise InputError(f"the cuts of {client} must be two whole numbers, not {choice.cuts!r:.80}.") from None
    try:
        micro_batches = operator.index(choice.micro_batches)
    except TypeError:
        raise InputError(
            f"the micro_batches of {client} must be a whole number, not {choice.micro_batches!r:.80}."
        ) from None
    return ClientPlan((first, second), str(choice.helper), CodecChoice.from_name(str(choice.codec)), micro_batches)


def _call(planner: str, method: Callable[[], object]) -> object:
    try:
        return method()
    except NoPlanError as error:
        raise NoPlanError(f"The planner {planner} found no plan: {error}") from error
    except Exception as error:
        raise InputError(f"The planner {planner} failed: {describe_failure(error)}") from error


def _listed(orders: object) -> object:
    """A generator is the user's code too, so it runs here."""
    if not isinstance(orders, Mapping):
        return orders
    return {helper: list(tasks) if isinstance(tasks, Iterable) else [tasks] for helper, tasks in orders.items()}


def _typed_orders(orders: object, helpers: Collection[str]) -> dict[str, Order]:
    if not isinstance(orders, Mapping):
        raise InputError(f"the order must be a dict from each helper's name to its tasks, not {orders!r:.80}.")
    typed: dict[str, Order] = {}
    for helper, tasks in orders.items():
        check_name(helper, helpers, "helper")
        for entry in tasks:
            match entry:
                case [str(client), "t2" | "t4" as task]:
                    typed.setdefault(helper, []).append((str(client), "t2" if task == "t2" else "t4"))
                case _:
                    raise InputError(f'a task of {helper} must be (client, "t2") or (client, "t4"), not {entry!r:.80}.')
    return typed
