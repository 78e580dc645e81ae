"""Planning from Python. Importing this loads no torch, numpy or solver."""

import operator
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from splitrt._algorithm.dispatch import OrderSetting
from splitrt._errors import InputError
from splitrt._planning.plan import Plan
from splitrt.planners import Planner


def plan(
    source: str | os.PathLike[str] | Mapping[str, Any],
    *,
    planner: str | Planner = "auto",
    time_limit_s: float = 10.0,
    cuts: tuple[int, int] | None = None,
    order: OrderSetting = "auto",
) -> Plan:
    """Plan a problem file or a fleet file, given by its path or as the parsed JSON, like `splitrt plan`.

    `planner` is a built-in planner's name, or an instance of your own `Planner`.
    `cuts` holds every client of a fleet to those cuts, and `order` every helper to "fcfs" or "algorithm-1".
    Raises InputError for bad input, and its subclass NoPlanError when there is no plan or none was found in time.
    """
    from splitrt._planning.offline import OfflinePlanning
    from splitrt._planning.read import parse_input, read_input

    if cuts is not None:
        try:
            first, second = (operator.index(cut) for cut in cuts)
        except (TypeError, ValueError):
            raise InputError(f"cuts must be two whole numbers, such as (3, 35), not {cuts!r}.") from None
        cuts = (first, second)
    parsed = read_input(Path(source)) if isinstance(source, str | os.PathLike) else parse_input(source, "The input")
    return OfflinePlanning(parsed, planner, time_limit_s, cuts, order).plan
