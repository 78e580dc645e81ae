"""Whether helpers can follow given orders to their end.

A task waits for its client's last task, for the batch before in lockstep, and for the step of a shared part-2. What a
client does in between needs nothing later of its helper, also with staleness, clipping or micro-batches. A client that
leaves only lifts some of these waits, so an order that passes cannot hang after a fault either.
"""

from collections import Counter
from collections.abc import Mapping

from splitrt._algorithm.dispatch import Order, in_full, repeats
from splitrt._algorithm.operations import Algorithm
from splitrt._algorithm.shared_part import SharedSteps
from splitrt._errors import InputError
from splitrt._words import did_you_mean

_HOW_MANY = "Give each client one T2 and one T4, or one of each for every batch of the round."


def check_orders(
    orders: Mapping[str, Order],
    assignment: Mapping[str, str],
    batches: Mapping[str, int] | None = None,
    algorithm: Algorithm | None = None,
    *,
    lockstep: bool = False,
) -> None:
    """Without `batches`, it checks what it can. InputError has the end of a sentence."""
    for helper in dict.fromkeys([*orders, *assignment.values()]):
        order = orders.get(helper, [])
        listed = Counter(client for client, task in order if task == "t2")
        own = {
            name: batches[name] if batches else listed[name] or 1 for name in assignment if assignment[name] == helper
        }
        if fault := _wrong_tasks(order, own, assignment) or _deadlock(order, own, algorithm or Algorithm(), lockstep):
            raise InputError(f"the order of {helper} {fault}")


def _wrong_tasks(order: Order, batches: Mapping[str, int], assignment: Mapping[str, str]) -> str | None:
    counts, is_of_a_batch = Counter(order), repeats(order)
    for client, _ in counts:
        if client not in batches:
            why = f"its helper is {assignment[client]}." if client in assignment else "that is none of its clients."
            return f"has a task of {client}, but {why}{did_you_mean(client, batches)}"
    for client, count in batches.items():
        for task in ("t2", "t4"):
            if count and not counts[client, task]:
                return f"lacks the {task.upper()} of {client}. Add it."
        if (t2s := counts[client, "t2"]) != (t4s := counts[client, "t4"]):
            return f"has {t2s} T2(s) and {t4s} T4(s) of {client}. {_HOW_MANY}"
    for client, count in batches.items():
        if not is_of_a_batch and counts[client, "t2"] != count:
            twice = next(name for (name, _), times in counts.items() if times > 1)
            return (
                f"has the T2 of {twice} more than once, so it is the round's. But it has {counts[client, 't2']} T2(s) "
                f"of {client}, for {count} batch(es). {_HOW_MANY}"
            )
    return None


def _deadlock(order: Order, batches: Mapping[str, int], algorithm: Algorithm, lockstep: bool) -> str | None:
    steps = SharedSteps(batches, algorithm, lockstep=lockstep) if algorithm.shares_part2 else None
    # Only shared steps make one repetition differ from another.
    tasks = in_full(order, batches) if steps else order
    done, ahead = dict.fromkeys(batches, 0), (0, "")
    for client, task in tasks:
        batch, is_t4_due = divmod(done[client], 2)
        cause = None
        if is_t4_due and task == "t2":
            cause = f"a further T2 of {client} stands before the T4 of its batch {batch}. Let the two alternate."
        elif task == "t4" and not is_t4_due:
            cause = f"the T4 of {client} stands before its T2, in batch {batch}. Swap them."
        elif lockstep and batch < ahead[0]:
            cause = (
                f"batch {ahead[0]} of {ahead[1]} stands before the {task.upper()} of batch {batch} of {client}, which "
                'it waits for in lockstep. End each batch before the next, or set train.pace = "free".'
            )
        elif steps and not steps.may_begin(client):
            cause = (
                f"batch {batch} of {client} waits for a step of the shared part-2, which waits for a later task. "
                "A client with fewer batches spreads them evenly over the steps. Order the whole round so, "
                'set train.batches_per_round, or set train.variant = "v1".'
            )
        if cause:
            return f"would deadlock: {cause}"
        done[client] += 1
        ahead = ahead if batch <= ahead[0] else (batch, client)
        if steps and task == "t4":
            steps.hand_in(client)
            steps.take_step()
    return None
