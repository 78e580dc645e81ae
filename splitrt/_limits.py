"""How large, how deep and how many: the limits on what users write. The `#:` comments make docs/limits.md.

Each lies well above real use, and is checked before any work that grows with it.
"""

from collections.abc import Mapping
from typing import Any

from splitrt._errors import InputError

#: A job file, a hosts file or a trace.
TOML_BYTES = 1 << 20
#: Entries of one table or list in a job.
TOML_VALUES = 50_000
#: A problem file, a fleet file or a plan file.
JSON_BYTES = 64 << 20
#: Values in such a file.
JSON_VALUES = 2_000_000
# Each costs several times as much to parse as a number.
#: Lists and objects in such a file.
JSON_CONTAINERS = 500_000
#: Tables and lists inside each other.
DEPTH = 32
# A `Welcome` has room for a client's own trace and its network's.
#: Rows of a trace.
TRACE_ROWS = 10_000

#: A workbook.
WORKBOOK_BYTES = 64 << 20
#: A workbook once it is unpacked, without pictures.
WORKBOOK_XML_BYTES = 8 << 20
#: Its sheets.
WORKBOOK_SHEETS = 200
#: Its filled cells.
WORKBOOK_CELLS = 50_000
#: Rows that are read of a sheet.
SHEET_ROWS = 10_000
#: Columns that are read of a sheet.
SHEET_COLUMNS = 100

#: Clients.
CLIENTS = 10_000
#: Helpers.
HELPERS = 1_000
#: Characters in a device's name.
NAME_LENGTH = 64
#: Layers in a fleet file or a workbook.
LAYERS = 2_000
#: Runs in a sweep.
SWEEP_RUNS = 1_000

#: By setting of `[train]`.
TRAIN_COUNTS = {
    "rounds": 1_000_000_000,
    "local_epochs": 100_000,
    "batches_per_round": 10_000_000,
    "batch_size": 10_000_000,
    "accumulate": 10_000_000,
    "patience": 1_000_000_000,
    "min_clients": CLIENTS,
    "clients_per_round": CLIENTS,
}
#: Replayed steps after each fresh batch.
MOST_REPLAY = 100
# A resumed run steps its schedule through every round up to the present one.
#: Rounds with a `train.schedule`.
SCHEDULED_ROUNDS = 1_000_000
#: A client's batches in one round.
BATCHES = TRAIN_COUNTS["batches_per_round"]
#: Entries of `train.metrics`, and of `train.callbacks`.
METRICS = CALLBACKS = 100

_CONTAINERS = {dict, list, tuple}


def check_count(count: int, most: int, things: str, where: object, fix: str = "") -> None:
    if count > most:
        raise InputError(f"{where} has {count:,} {things}, and the limit is {most:,}. {fix or 'Use fewer.'}")


def too_deep(where: object) -> InputError:
    return InputError(f"{where} nests tables or lists more than {DEPTH} deep, which is the limit. Flatten them.")


def check_depth(parsed: Any, where: object) -> None:
    """Level by level, as recursion would overflow on just the input that this is to catch."""
    level = [parsed] if isinstance(parsed, Mapping | list | tuple) else []
    for _ in range(DEPTH):
        contents = (each.values() if isinstance(each, Mapping) else each for each in level)
        nesting = (items for items in contents if not _CONTAINERS.isdisjoint(map(type, items)))
        # By identity, since Python objects can hold one list many times over.
        inner = {id(item): item for items in nesting for item in items if type(item) in _CONTAINERS}
        level = list(inner.values())
    if level:
        raise too_deep(where)
