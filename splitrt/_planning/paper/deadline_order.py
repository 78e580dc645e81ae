"""Orders one helper's tasks for a deadline. This is the local search's inner loop, so it is written for speed."""

from bisect import insort
from collections.abc import Sequence
from typing import Final

from splitrt._planning.paper.instance import BatchJob
from splitrt._planning.paper.schedule import ClientOrder

#: What follows a task: the T3 until the client's T4, that T4's urgency and length, the T5, and the client.
_Sequel = tuple[float, float, float, float, int]
#: A task's release, urgency and length, and its sequel. These are plain tuples because they are made and sorted in the
#: inner loop. The urgency is the time that the client needs after the task, negated, so the most urgent sorts first.
QueuedTask = tuple[float, float, float, _Sequel]
_RELEASE: Final = 0
_URGENCY: Final = 1
#: In place of T3 in the sequel of a T4.
_NO_T3 = -1.0
#: What every client's lateness weighs beside the last one's.
_LATENESS_WEIGHT = 0.2


def queued_t2(job: BatchJob, hurry2_ms: float = 0.0, hurry4_ms: float = 0.0) -> QueuedTask:
    """A job's T2. The search varies the order by making either task seem more or less urgent than it is."""
    after_ms = job.t3 + job.t4 + job.t5
    return (job.t1, -after_ms - hurry2_ms, job.t2, (job.t3, -job.t5 - hurry4_ms, job.t4, job.t5, job.client))


def order_for_deadline(tasks: Sequence[QueuedTask], deadline_ms: float) -> tuple[float, float, ClientOrder]:
    """The most urgent released task first, unless that would make a more urgent one, due soon, miss the deadline.

    Returns when the last client is done, a delay to minimise, and the order. The delay is the last client's past the
    deadline plus a little of everyone's, which shows progress that the last client alone would hide.
    """
    coming = sorted(tasks)
    ready: list[tuple[float, QueuedTask]] = []
    now = finish = late = 0.0
    order = []
    while coming or ready:
        if not ready and coming[0][_RELEASE] > now:
            now = coming[0][_RELEASE]
        while coming and coming[0][_RELEASE] <= now:
            task = coming.pop(0)
            insort(ready, (task[_URGENCY], task))
        place = 0
        for _, (_, urgency, length, sequel) in ready:  # noqa: B007
            end = now + length
            blocks = False
            for other_release, other_urgency, other_length, _ in coming:
                if other_release >= end:
                    break
                if other_urgency < urgency and end + other_length - other_urgency > deadline_ms:
                    # Waiting for the other task pays only if it costs this one less than it saves that one.
                    blocks = other_release - urgency < now - other_urgency
                    if blocks:
                        break
            if not blocks:
                break
            place += 1
        else:
            now = coming[0][_RELEASE]
            continue
        del ready[place]
        now = end
        t3, t4_urgency, t4, t5, client = sequel
        order.append(client)
        if t3 != _NO_T3:
            insort(coming, (end + t3, t4_urgency, t4, (_NO_T3, 0.0, 0.0, t5, client)))
            continue
        end += t5
        if end > finish:
            finish = end
        if end > deadline_ms:
            late += end - deadline_ms
    return finish, max(finish - deadline_ms, 0.0) + _LATENESS_WEIGHT * late, order
