"""Made-up fleets for the tests of the round planner."""

import random

from splitrt._types.profiles import (
    ClientProfile,
    CodecCost,
    Encoded,
    FleetProfile,
    HelperProfile,
    LayerProfile,
    Link,
    RoundProfile,
    SharedMedium,
)

PLENTY = 1e12


def flat_fleet(clients=1, batches=1, pace="free", **round_fields):
    """Three layers of 1 kB over links of 1 kB/ms. T1 to T5 compute for 10, 20, 30 + 60, 40 and 20 ms."""
    times = {"forward_ms": [10.0, 20.0, 30.0], "backward_ms": [20.0, 40.0, 60.0], "memory_bytes": PLENTY}
    return FleetProfile(
        layers=[LayerProfile(f"layer{i}", output_bytes=1000, memory_bytes=1) for i in range(3)],
        clients=[
            ClientProfile(name=f"c{i}", up_mbit=8, down_mbit=8, batches=[(batches, 1.0)], **times)
            for i in range(clients)
        ],
        helpers=[HelperProfile(name="h", **times)],
        round=RoundProfile(pace=pace, **round_fields),
    )


def rich_fleet(seed, clients=6, helpers=2, layers=8, pace="free", batches=10, jitter=0.03, unequal=False):
    """Shaped like a CNN, with activations that shrink and weights that grow, and with every optional field set."""
    draw = random.Random(seed).uniform
    model, work_ms = [], [draw(10, 60) / layers for _ in range(layers)]
    for i in range(layers):
        output_bytes = 2e6 * 0.01 ** (i / layers) * draw(0.4, 1)
        model.append(
            LayerProfile(
                f"layer{i}",
                output_bytes,
                memory_bytes=draw(1e6, 1e7),
                scratch_bytes=draw(0, 1e6),
                weight_bytes=2e5 * 50 ** (i / layers) / layers * draw(0.2, 1),
                encoded={"packed": Encoded(output_bytes * draw(0.4, 0.7), output_bytes * draw(0.5, 0.9))},
            )
        )

    def device(name, slowdown):
        return {
            "name": name,
            "memory_bytes": PLENTY,
            "forward_ms": [ms * slowdown * draw(0.8, 1.2) for ms in work_ms],
            "backward_ms": [2 * ms * slowdown * draw(0.8, 1.2) for ms in work_ms],
            "update_ms": [layer.weight_bytes / 1e6 * slowdown for layer in model],
            "task_ms": 0.2 * slowdown,
            "install_ms_per_mb": slowdown,
            "collect_ms_per_mb": slowdown / 2,
            "codecs": {"packed": CodecCost(3 * slowdown, 2 * slowdown)},
            "jitter": jitter,
        }

    def client(name):
        slowdown, mbit = draw(8, 40), draw(4, 40)
        link = Link(mbit, mbit * draw(1, 2), draw(0, 10))
        count = int(draw(1, batches + 1)) if unequal else batches
        return ClientProfile(
            **device(name, slowdown),
            up_mbit=link.up_mbit,
            down_mbit=link.down_mbit,
            coordinator=link,
            links={f"h{i}": link for i in range(helpers)},
            batches=[(count - 1, 1.0), (1, draw(0.1, 1))],
            load_ms=slowdown * draw(0.5, 3),
            loss_ms=slowdown / 10,
        )

    def helper(name):
        return HelperProfile(**device(name, draw(2, 4)), up_mbit=200, down_mbit=200, coordinator=Link(200, 200, 0.5))

    return FleetProfile(
        layers=model,
        clients=[client(f"c{i}") for i in range(clients)],
        helpers=[helper(f"h{i}") for i in range(helpers)],
        round=RoundProfile(
            pace=pace, codecs=["none", "packed"], up_mbit=1000, down_mbit=1000, average_ms_per_mb=1, update_width=2
        ),
    )


def on_medium(fleet, mbit, half_duplex=False, clients=slice(None), name="wifi"):
    names = [client.name for client in fleet.clients[clients]]
    medium = SharedMedium(name=name, clients=names, up_mbit=mbit, down_mbit=mbit, half_duplex=half_duplex)
    fleet.networks = [*fleet.networks, medium]
    return fleet


def set_link(client, link):
    client.coordinator, client.links = link, dict.fromkeys(client.links, link)


def behind_one_queue(fleet, mbit, half_duplex=False):
    """As it is profiled: each path by itself has the medium's rate."""
    for client in fleet.clients:
        set_link(client, Link(mbit, mbit, 1))
    return on_medium(fleet, mbit, half_duplex)


def slow_down(device, factor):
    for name in ("forward_ms", "backward_ms", "update_ms"):
        setattr(device, name, [ms * factor for ms in getattr(device, name)])
    for name in ("task_ms", "install_ms_per_mb", "collect_ms_per_mb", "load_ms", "loss_ms"):
        if hasattr(device, name):
            setattr(device, name, getattr(device, name) * factor)
    device.codecs = {
        k: CodecCost(c.encode_ms_per_mb * factor, c.decode_ms_per_mb * factor) for k, c in device.codecs.items()
    }


def odd_fleet(seed):
    """Small, with frozen layers, zeros, empty clients and optional fields left out at random."""
    draw = random.Random(seed)
    pace = draw.choice(["free", "lockstep"])
    fleet = rich_fleet(seed, draw.randint(1, 3), draw.randint(1, 2), draw.randint(3, 5), pace, batches=2, jitter=0)
    for layer in fleet.layers[: draw.choice([0, 0, 1, 2])]:
        layer.gradient_bytes, layer.frozen_bytes, layer.weight_bytes, layer.encoded = 0, layer.weight_bytes, 0, {}
    device = {"coordinator": None, "update_ms": None, "codecs": {}, "install_ms": 30}
    for structs, oddities in (
        (fleet.layers, {"output_bytes": 0, "weight_bytes": 0}),
        (fleet.clients, {**device, "links": None, "batches": [], "load_ms": 5000}),
        (fleet.helpers, {**device, "up_mbit": None, "down_mbit": None, "collect_ms": 30}),
        ([fleet], {"round": None}),
    ):
        for struct in structs:
            for name, value in oddities.items():
                if draw.random() < 0.25:
                    setattr(struct, name, value)
    if seed % 3 == 2:
        (medium,) = on_medium(fleet, draw.choice([1, 20, 1000]), seed % 2 == 0, slice(2)).networks
        medium.up_mbit = None if seed % 4 == 1 else medium.up_mbit
    return fleet
