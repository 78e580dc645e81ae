"""Orders one helper's tasks for a deadline. This is the local search's inner loop, so it is written for speed."""

from bisect import insort
from collections.abc import Sequence

from splitrt._scheduling.instance import Job
from splitrt._scheduling.schedule import Order

#: (release, urgency, length, gap to the next task, that task's urgency and length, T5, client). For a T4 the gap is -1.
#: A task's urgency is the time that its client needs after it, negated, so that the most urgent sorts first.
Entry = tuple[float, float, float, float, float, float, float, int]


def entry(job: Job, hurry2_ms: float = 0.0, hurry4_ms: float = 0.0) -> Entry:
    """A job's T2. The search varies the order by making either task seem more or less urgent than it is."""
    after_ms = job.t3 + job.t4 + job.t5
    return (job.t1, -after_ms - hurry2_ms, job.t2, job.t3, -job.t5 - hurry4_ms, job.t4, job.t5, job.client)


def sequence(entries: Sequence[Entry], deadline_ms: float) -> tuple[float, float, Order]:
    """The most urgent released task first, unless that would make a more urgent one, due soon, miss the deadline.

    Returns when the last client is done, a delay to minimise, and the order. The delay is the last client's past the
    deadline plus a little of everyone's, which shows progress that the last client alone would hide.
    """
    coming = sorted(entries)
    ready: list[tuple[float, Entry]] = []
    now = finish = late = 0.0
    order = []
    while coming or ready:
        if not ready and coming[0][0] > now:
            now = coming[0][0]
        while coming and coming[0][0] <= now:
            task = coming.pop(0)
            insort(ready, (task[1], task))
        place = 0
        while place < len(ready):
            urgency, task = ready[place]
            end = now + task[2]
            blocks = False
            for other in coming:
                if other[0] >= end:
                    break
                if other[1] < urgency and end + other[2] - other[1] > deadline_ms:
                    blocks = other[0] - urgency < now - other[1]
                    if blocks:
                        break
            if not blocks:
                break
            place += 1
        else:
            now = coming[0][0]
            continue
        del ready[place]
        now = end
        order.append(task[7])
        if task[3] >= 0:
            insort(coming, (end + task[3], task[4], task[5], -1.0, 0.0, 0.0, task[6], task[7]))
            continue
        end += task[6]
        if end > finish:
            finish = end
        if end > deadline_ms:
            late += end - deadline_ms
    return finish, max(finish - deadline_ms, 0.0) + 0.2 * late, order
