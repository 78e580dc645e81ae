"""Lower bounds that need no search."""

import numpy as np

from splitrt._planning.instance import Instance

#: A makespan within this share of its bound counts as optimal.
TOLERANCE = 1e-6


def meets(makespan_ms: float, bound_ms: float) -> bool:
    return makespan_ms <= bound_ms * (1 + TOLERANCE)


def quick_bound_ms(instance: Instance) -> float:
    """The slowest client's best chain, or the least work spread over the helpers between the first T1 and last T5."""
    chain_ms = work_ms = 0.0
    head_ms = tail_ms = np.inf
    for client in range(len(instance.clients)):
        menu = instance.menu(client)
        chain_ms = max(chain_ms, menu.chain_ms.min())
        work_ms += (menu.t2 + menu.t4).min()
        head_ms, tail_ms = min(head_ms, menu.t1.min()), min(tail_ms, menu.t5.min())
    return float(max(chain_ms, head_ms + work_ms / len(instance.helpers) + tail_ms))
