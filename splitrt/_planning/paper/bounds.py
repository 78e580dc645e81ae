"""Lower bounds that need no search."""

import numpy as np

from splitrt._planning.paper.instance import Instance


def quick_bound_ms(instance: Instance) -> float:
    """The slowest client's best chain, or the least work spread over the helpers between the first T1 and last T5."""
    chain_ms, head_ms, tail_ms = 0.0, np.inf, np.inf
    load = np.empty((len(instance.clients), len(instance.helpers)))
    for client in range(len(load)):
        menu = instance.menu(client)
        chain_ms = max(chain_ms, menu.chain_ms.min())
        load[client] = (menu.t2 + menu.t4).min(axis=1)
        head_ms, tail_ms = min(head_ms, menu.t1.min()), min(tail_ms, menu.t5.min())
    # The largest load is at least any weighted mean of the loads. Weighting by speed suits unequal helpers.
    usable = np.isfinite(load)
    speed = (usable.sum(axis=0) + 1e-9) / (np.where(usable, load, 0.0).sum(axis=0) + 1e-9)
    work_ms = max(load.min(axis=1).mean() * len(load) / len(speed), (load * speed).min(axis=1).sum() / speed.sum())
    return float(max(chain_ms, head_ms + work_ms + tail_ms))
