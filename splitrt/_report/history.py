"""A run folder as the report needs it: a little of many rounds, and all of a few."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from msgspec import Struct

from splitrt._errors import InputError
from splitrt._report.shown_rounds import shown_rounds, worst_predicted
from splitrt._runs.folder import RunFolder
from splitrt._runs.records import Round, RoundRecord, RunInfo, Summary, Usage, read_record
from splitrt._types.profiles import FleetProfile

_MOST_TIMELINES = 24
_MOST_EVENTFUL = 6


class _PlanDigest(Struct):
    memory_bytes: dict[str, float]


class RoundDigest(Struct):
    """A round's record without its spans, which are nearly all of it."""

    plans: list[_PlanDigest] = []
    usage: dict[str, Usage] = {}
    events: list[str] = []
    left_out_samples: dict[str, int] = {}


class History(NamedTuple):
    folder: RunFolder
    info: RunInfo
    summary: Summary
    #: The summary's status, or "interrupted" if the coordinator died without ending the run.
    status: str
    fleet: FleetProfile | None
    #: The rounds whose figures are shown: all, unless the run is long.
    shown: list[Round]
    digests: dict[int, RoundDigest]
    #: The rounds whose timelines are shown, in order.
    records: dict[int, RoundRecord]
    #: What could not be read. The rest is still worth a report.
    damage: list[str]
    #: The records of this many of the first rounds were not read at all.
    skipped: int


def read_history(
    folder: RunFolder, most_spans: int, wanted: int | None = None, most_bytes: float = math.inf
) -> History:
    """Takes whole records until they hold `most_spans`, beginning with round `wanted` and the last.

    The others that are shown are skimmed, from the last one back, until `most_bytes` have been read.
    """
    live = folder.is_live()
    summary, info = folder.summary(), folder.info()
    if wanted is not None and not 1 <= wanted <= len(summary.rounds):
        raise InputError(f"There is no round {wanted}: {folder.path} holds {len(summary.rounds)} finished rounds.")
    stages = info.stages_until(len(summary.rounds))
    shown = shown_rounds(summary.rounds, [wanted or 1, *(stage.first_round for stage in stages)])
    digests, damage, fleet, unread = {}, [], None, list(shown)
    while unread and most_bytes > 0:
        number = unread.pop().round
        try:
            digests[number] = read_record(folder.round_file(number), RoundDigest)
            most_bytes -= folder.round_file(number).stat().st_size
        except InputError as error:
            damage.append(str(error))
    records: dict[int, RoundRecord] = {}
    for number in dict.fromkeys([wanted or len(summary.rounds), *_by_interest(shown, digests)]):
        if number in digests and len(records) < _MOST_TIMELINES and most_spans > 0:
            record = records[number] = folder.record(number)
            most_spans -= len(record.spans) + sum(len(plan.spans) for plan in record.plans)
    try:
        fleet = folder.fleet()
    except InputError as error:
        damage.append(str(error))
    status = "interrupted" if summary.status == "running" and not live else summary.status
    records, skipped = dict(sorted(records.items())), unread[-1].round if unread else 0
    return History(folder, info, summary, status, fleet, shown, digests, records, damage, skipped)


def _by_interest(rounds: Sequence[Round], digests: dict[int, RoundDigest]) -> Iterator[int]:
    if not rounds:
        return
    yield from (rounds[-1].round, rounds[0].round, worst_predicted(rounds).round)
    eventful = [each for each in rounds if each.round in digests and (each.left_out or digests[each.round].events)]
    yield from (each.round for each in sorted(eventful, key=lambda each: not each.left_out)[:_MOST_EVENTFUL])
    # Then the middle, the quarters and so on, so that any number of them is spread over the run.
    step = len(rounds)
    while step := step // 2:
        yield from (each.round for each in rounds[step::step])
