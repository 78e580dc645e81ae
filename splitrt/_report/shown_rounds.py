"""Which rounds of a long run its page holds, so that the page stays small however long the run is."""

import itertools
import math
from collections.abc import Iterable, Sequence

from splitrt._runs.records import Round, error_share
from splitrt._runs.round_table import model_figures

#: A run of up to so many rounds is shown whole.
_MOST_ROUNDS = 1000
#: Of a longer one: the latest rounds, others at even steps, and the first and the latest of those with news.
_LATEST, _SPREAD, _FIRST_NEWS, _LATEST_NEWS = 100, 500, 20, 130


def shown_rounds(rounds: Sequence[Round], wanted: Iterable[int]) -> list[Round]:
    """A round that is `wanted`, or has news, comes with the one before, as the page says what differs between them."""
    if len(rounds) <= _MOST_ROUNDS:
        return list(rounds)
    pairs = list(itertools.pairwise(rounds))
    news = [now.round for before, now in pairs if now.new_data or _plan(before) != _plan(now)]
    turns = [now.round for before, now in pairs if _conditions(before) != _conditions(now)]
    paired = {*wanted, *news[:_FIRST_NEWS], *news[-_LATEST_NEWS:], *turns}
    numbers = {
        *range(1, len(rounds), math.ceil(len(rounds) / _SPREAD)),
        *range(len(rounds) - _LATEST + 1, len(rounds) + 1),
        *paired,
        *(number - 1 for number in paired),
        *_extremes(rounds),
    }
    return [each for each in rounds if each.round in numbers]


def worst_predicted(rounds: Sequence[Round]) -> Round:
    """The first round had nothing to learn from."""
    return max(rounds[1:] or rounds, key=lambda each: abs(error_share(each.predicted_ms, each.measured_ms) or 0))


def _plan(each: Round) -> tuple[object, ...]:
    return each.clients, each.left_out.keys(), each.cuts, each.assignment, each.codecs


def _conditions(each: Round) -> tuple[object, ...]:
    """The page names the stretches of rounds for which these hold."""
    return each.emulated, each.approximations


def _extremes(rounds: Sequence[Round]) -> set[int]:
    """Each curve keeps its lowest and its highest point."""
    curves: dict[str, list[tuple[float, int]]] = {}
    for each in rounds:
        for name, figure in (model_figures(each) | {"measured_ms": each.measured_ms}).items():
            curves.setdefault(name, []).append((figure, each.round))
    return {worst_predicted(rounds).round, *(end(points)[1] for points in curves.values() for end in (min, max))}
