"""A problem file as a user's planner sees it: a round of one batch, timed as in the paper."""

import time
from collections.abc import Mapping

import numpy as np

from splitrt._algorithm.dispatch import PINNED_RULES, OrderSetting
from splitrt._algorithm.order_check import check_orders
from splitrt._algorithm.plan import Choices
from splitrt._errors import InputError
from splitrt._planning.budget import Budget
from splitrt._planning.own_planner import Answer, CheckedFleet, ask, blaming, check_name, typed_choice
from splitrt._planning.paper.bounds import quick_bound_ms
from splitrt._planning.paper.explain import as_schedule
from splitrt._planning.paper.instance import BatchJob, from_problem
from splitrt._planning.paper.packing import pack
from splitrt._planning.paper.planner import plan_problem, written
from splitrt._planning.paper.problem import Problem
from splitrt._planning.paper.schedule import ORDER_RULES, Schedule, by_rule, longest_tail, with_orders
from splitrt._planning.plan import Plan
from splitrt._words import did_you_mean
from splitrt.planners import Choice, Planner


def plan_by_own(problem: Problem, planner: Planner, time_limit_s: float, order: OrderSetting) -> Plan:
    budget, name = Budget(time_limit_s), type(planner).__name__
    view = ProblemFleet(problem, time.monotonic() + time_limit_s, order)
    pack(view.instance)  # It names a client that has no option, before the planner gets the blame.
    answer = ask(planner, view, for_order=order == "auto")
    with blaming(name):
        return written(view.instance, name, view.score(answer), quick_bound_ms(view.instance), False, budget)


class ProblemFleet(CheckedFleet):
    """Only a choice's helper counts. Its cuts hold the client's place in the file, by which its memory is found."""

    def __init__(self, problem: Problem, deadline_s: float, order: OrderSetting) -> None:
        self._problem, self._order, self.instance = problem, order, from_problem(problem)
        self._clients = {name: place for place, name in enumerate(self.instance.clients)}
        self._helpers = {name: place for place, name in enumerate(self.instance.helpers)}
        limits = {helper.name: helper.max_clients for helper in problem.helpers}
        super().__init__(dict.fromkeys(self._clients, 1), limits, deadline_s, 1)
        self._offered: Schedule | None = None

    def options(self, client: str) -> list[Choice]:
        check_name(client, self._clients, "client")
        chains_ms = self.instance.menu(self._clients[client]).chain_ms[:, 0]
        usable = np.argsort(chains_ms, kind="stable")[: np.isfinite(chains_ms).sum()]
        return [self._choice(client, self.instance.helpers[helper]) for helper in usable]

    def times_ms(self, client: str, choice: Choice) -> tuple[float, float, float, float, float]:
        job = self._job(client, self._checked({client: choice})[client].helper)
        return job.t1, job.t2, job.t3, job.t4, job.t5

    def memory_bytes(self, choice: Choice) -> float:
        place = typed_choice("this client", choice).cuts[0]
        if not 0 <= place < len(self._clients):
            raise InputError(f"On a problem file, a choice must come from fleet.options(client), unlike {choice!r}.")
        return self._problem.clients[place].memory

    def capacity_bytes(self, helper: str) -> float:
        check_name(helper, self._helpers, "helper")
        return self._problem.helpers[self._helpers[helper]].memory

    def predict_ms(self, choices: Mapping[str, Choice]) -> float:
        """Clients without a choice are left out by numbering the others anew."""
        jobs = self._jobs(self._checked(choices))
        return self._by_rule([job._replace(client=place) for place, job in enumerate(jobs)]).makespan_ms

    def choose_by(self, planner: str) -> dict[str, Choice]:
        """What `BuiltInPlanner` asks. Its order of tasks is kept, in case the user's planner answers with these."""
        plan = plan_problem(self._problem, planner, max(0.02, self.time_left_s), self._order)
        self._offered = as_schedule(self.instance, plan)
        return {client: self._choice(client, helper or "") for client, helper in plan.assignment.items()}

    def score(self, answer: Answer) -> Schedule:
        """InputError says why the planner's own order cannot run."""
        choices, orders = answer
        jobs = self._jobs(choices)
        if orders is None:
            return self._offered if self._offered and self._offered.jobs == jobs else self._by_rule(jobs)
        check_orders(orders, {client: choice.helper for client, choice in choices.items()}, self._batches)
        return with_orders(jobs, [[self._clients[name] for name, _ in orders.get(each, ())] for each in self._helpers])

    def _choice(self, client: str, helper: str) -> Choice:
        return Choice((self._clients[client], self._clients[client] + 1), "none", helper)

    def _job(self, client: str, helper: str) -> BatchJob:
        return self.instance.menu(self._clients[client]).job(self._helpers[helper], 0)

    def _jobs(self, choices: Choices) -> list[BatchJob]:
        return [self._job(client, choice.helper) for client, choice in choices.items()]

    def _by_rule(self, jobs: list[BatchJob]) -> Schedule:
        if self._order == "auto":
            return by_rule(jobs, len(self._helpers), longest_tail, *ORDER_RULES.values())
        return by_rule(jobs, len(self._helpers), ORDER_RULES[PINNED_RULES[self._order]])

    def _why_illegal(self, choices: Choices) -> str | None:
        for client, choice in choices.items():
            if choice.helper not in self._helpers:
                near = did_you_mean(choice.helper, self._helpers)
                return f"{client} is given {choice.helper!r}, but there is no such helper.{near}"
            if self._problem.helpers[self._helpers[choice.helper]].t2[self._clients[client]] is None:
                return f"{client} is given {choice.helper}, but it has no link to that helper."
        return None

    def _why_overfull(self, choices: Choices) -> str | None:
        for helper, capacity in zip(self._problem.helpers, self.instance.capacity, strict=True):
            own = [
                self._problem.clients[self._clients[name]] for name in choices if choices[name].helper == helper.name
            ]
            if len(own) > (most := self.max_clients(helper.name)):
                return f"{helper.name} is given {len(own)} clients, and its max_clients is {most}."
            if (need := sum(client.memory for client in own)) > capacity:
                return f"the clients of {helper.name} need {need:.10g} of its memory, and it has {helper.memory:.10g}."
        return None
