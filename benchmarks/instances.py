"""Problems at the paper's four levels of heterogeneity, and fleets with free cuts, drawn from the testbed's data.

| Level | Clients | Cuts | Layer times, and a helper's memory |
| 1 | The two Raspberry Pis | The paper's fixed pair | As measured; 16,000 MB |
| 2 | All measured devices | The same | The same |
| 3 | All measured devices | Drawn for each client | The same |
| 4 | All measured devices | Drawn for each client | Between the device's least and greatest; 4,000 to 15,000 MB |

Each helper is the VM or the laptop, at random. Links are drawn from `LINKS`, or for VGG19 from `FASTEST` as in the
paper. Draws whose helpers have too little memory are skipped. Figure 2 is at level 3, and Figure 4 at level 4.

The published data has gaps. The `memory` sheets of the MNIST workbooks look shifted by one layer, and are used as they
are. Their Jetson sheets are empty, so MNIST has only the Pis. The Pi `d2` was measured in blocks of layers: levels 1
and 2 use the paper's cuts on it regardless, and levels 3 and 4 only cuts at which it was measured.
"""

import random
import sys
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

import msgspec

from splitrt._planning.workbook.reader import Row, Workbook, read_workbook, to_fleet

BOOKS = ("resnet101_CIFAR", "resnet101_MNIST", "vgg19_CIFAR", "vgg19_MNIST")
SOURCE = "the folder real_data of https://github.com/jtirana98/SFL-workflow-optimization"
BOARDS = ("d1", "d2", "jetson-cpu", "jetson-gpu")
SERVERS = ("VM", "laptop")
#: The numbers of clients and helpers in the paper's Table I.
SHAPES = ((8, 2), (10, 2), (10, 5), (12, 2), (15, 2), (15, 5))
#: Ranges of Mbit/s, and the share of clients in each.
LINKS = {(2, 3): 0.11, (4, 9): 0.39, (10, 14): 0.2, (15, 44): 0.3}
FASTEST = {(15, 44): 1.0}
LAN = {(40, 300): 1.0}
#: By the number of layers: the cuts of levels 1 and 2, and the range of the second cut at levels 3 and 4.
CUTS = {37: ((3, 35), range(27, 35)), 25: ((3, 24), range(20, 24))}
FIRST_CUTS = range(2, 10)
#: What a fleet's devices may have.
CLIENT_MEMORY_BYTES = (160 << 20, 256 << 20, 512 << 20)
HELPER_MEMORY_BYTES = (8 << 30, 16 << 30)

Links = dict[tuple[int, int], float]


def read_testbed(folder: Path) -> dict[str, Workbook]:
    """The four workbooks, by the names in BOOKS. If any is absent, the process ends and says where they come from."""
    if absent := [f"{name}.xlsx" for name in BOOKS if not (folder / f"{name}.xlsx").is_file()]:
        sys.exit(f"{folder} lacks {', '.join(absent)}. The workbooks are in {SOURCE}.")
    return {name: read_workbook(folder / f"{name}.xlsx") for name in BOOKS}


def roomy_seeds(book: Workbook, level: int, clients: int, helpers: int) -> Iterator[int]:
    """The draws whose helpers have room for everyone, even when filled carelessly."""
    for seed in count():
        problem = draw_problem(book, level, clients, helpers, seed)
        demands = [client["memory"] for client in problem["clients"]]
        if sum(demands) <= sum(helper["memory"] - max(demands) for helper in problem["helpers"]):
            yield seed


def draw_fleet(book: Workbook, clients: int, helpers: int, seed: int, links: Links = LINKS) -> dict[str, Any]:
    """A fleet file of the boards whose every layer was measured, each device up to 15% faster or slower."""
    draw = random.Random(f"{seed} fleet")
    boards = [sheet for sheet in BOARDS if all(any(row) for row in book.sheet(sheet))]
    drawn_clients = [(draw.choice(boards), 1, _mbit(links, draw)) for _ in range(clients)]
    drawn_helpers = [(draw.choice(SERVERS), 1) for _ in range(helpers)]
    fleet = msgspec.json.decode(msgspec.json.encode(to_fleet(book, drawn_clients, drawn_helpers, 0, 0)))
    for devices, sizes in ((fleet["clients"], CLIENT_MEMORY_BYTES), (fleet["helpers"], HELPER_MEMORY_BYTES)):
        for device in devices:
            device["memory_bytes"], speed = draw.choice(sizes), draw.uniform(0.85, 1.15)
            for key in ("forward_ms", "backward_ms"):
                device[key] = [ms * speed for ms in device[key]]
    return fleet


def draw_problem(
    book: Workbook, level: int, clients: int, helpers: int, seed: int, links: Links = LINKS
) -> dict[str, Any]:
    """With one seed, a problem contains those with fewer clients or helpers."""
    boards = ["d1", "d2"] if level == 1 else [sheet for sheet in BOARDS if book.is_measured(sheet)]
    problem: dict[str, Any] = {"clients": [], "helpers": []}
    all_cuts = []
    for index in range(clients):
        draw = random.Random(f"{seed} client {index}")
        sheet = draw.choice(boards)
        mbit = _mbit(links, draw)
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
        forward, backward = _times(book.sheet(draw.choice(SERVERS)), level, draw)
        problem["helpers"].append(
            {
                "name": f"h{index}",
                "memory": 1000 * draw.randint(4, 15) if level == 4 else 16_000,
                "t2": [round(sum(forward[a:b])) for a, b in all_cuts],
                "t4": [round(sum(backward[a:b])) for a, b in all_cuts],
            }
        )
    return problem


def _mbit(links: Links, draw: random.Random) -> int:
    slowest, fastest = draw.choices(list(links), list(links.values()))[0]
    return draw.randint(slowest, fastest)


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
