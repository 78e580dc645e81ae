"""Problems at the paper's four levels of heterogeneity, drawn from a testbed workbook."""

import random
from typing import Any

from splitrt._scheduling.workbook import Row, Workbook

#: Ranges of Mbit/s, and the share of clients in each.
LINKS = {(2, 3): 0.11, (4, 9): 0.39, (10, 14): 0.2, (15, 44): 0.3}
FASTEST = {(15, 44): 1.0}
#: By the number of layers: the cuts of levels 1 and 2, and the range of the second cut at levels 3 and 4.
CUTS = {37: ((3, 35), range(27, 35)), 25: ((3, 24), range(20, 24))}
FIRST_CUTS = range(2, 10)


def draw_problem(
    book: Workbook, level: int, clients: int, helpers: int, seed: int, links: dict[tuple[int, int], float] = LINKS
) -> dict[str, Any]:
    """With one seed, a problem contains those with fewer clients or helpers."""
    boards = (
        ["d1", "d2"] if level == 1 else [s for s in ("d1", "d2", "jetson-cpu", "jetson-gpu") if book.is_measured(s)]
    )
    problem: dict[str, Any] = {"clients": [], "helpers": []}
    all_cuts = []
    for index in range(clients):
        draw = random.Random(f"{seed} client {index}")
        sheet = draw.choice(boards)
        mbit = draw.randint(*draw.choices(list(links), list(links.values()))[0])
        a, b = _cuts(book, sheet, level, draw)
        forward, backward = _times(book.sheet(sheet), level, draw)
        first_ms, second_ms = (book.layers[cut - 1].output_bytes * 8 / 1000 / mbit for cut in (a, b))
        problem["clients"].append(
            {
                "name": f"c{index}",
                "t1": round(sum(forward[:a]) + first_ms),
                "t3": round(sum(forward[b:] + backward[b:]) + 2 * second_ms),
                "t5": round(first_ms + sum(backward[:a])),
                "memory": round(sum(layer.memory_bytes for layer in book.layers[a:b]) / 2**20),
            }
        )
        all_cuts.append((a, b))
    for index in range(helpers):
        draw = random.Random(f"{seed} helper {index}")
        forward, backward = _times(book.sheet(draw.choice(["VM", "laptop"])), level, draw)
        problem["helpers"].append(
            {
                "name": f"h{index}",
                "memory": 1000 * draw.randint(4, 15) if level == 4 else 16_000,
                "t2": [round(sum(forward[a:b])) for a, b in all_cuts],
                "t4": [round(sum(backward[a:b])) for a, b in all_cuts],
            }
        )
    return problem


def _cuts(book: Workbook, sheet: str, level: int, draw: random.Random) -> tuple[int, int]:
    fixed, seconds = CUTS[len(book.layers)]
    if level <= 2:
        return fixed
    if len(book.layers) == 37 and sheet in ("d2", "jetson-cpu") and book.is_measured("jetson-cpu"):
        # The authors keep these two devices to these cuts on ResNet101 with CIFAR-10.
        return draw.randint(2, 3), draw.randint(34, 35)
    measured = book.client(sheet, sheet, 0, 1).allowed_cuts
    usual = [(a, b) for a in FIRST_CUTS for b in seconds]
    return draw.choice([cuts for cuts in usual if measured is None or cuts in measured] or measured or usual)


def _times(rows: list[Row], level: int, draw: random.Random) -> tuple[list[float], list[float]]:
    """Forward, and backward with the weight update. Level 4 draws each between the device's least and greatest."""
    forward, backward = [row[0] for row in rows], [row[1] + row[2] for row in rows]
    if level == 4:
        forward, backward = ([draw.uniform(min(times), max(times)) for _ in rows] for times in (forward, backward))
    return forward, backward
