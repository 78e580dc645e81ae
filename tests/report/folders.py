"""Run folders of any size, made without training: a made-up fleet is planned, and its timeline is stretched."""

import random

import msgspec
from msgspec.structs import replace

from splitrt._planning.round.costs import Costs
from splitrt._planning.round.planner import plan_round
from splitrt._planning.round.simulation import Simulation
from splitrt._runs.folder import RunFolder
from splitrt._runs.records import Round, RoundRecord, RunInfo, Summary, Usage
from splitrt._types.figures import Figures, Validation
from splitrt._types.profiles import ClientProfile, FleetProfile, HelperProfile, LayerProfile, RoundProfile

#: Everything takes this many times as long as predicted, so every error is -20%.
STRETCH = 1.25
AWKWARD = ["=1+1", "</script><script>window.hit=1</script>", "<img src=x onerror=hit=1>", "<!--<script>", "__proto__"]


def made_up_fleet(clients, helpers, batches):
    rng = random.Random(1)

    def device(name, layer_ms):
        times = {"forward_ms": [layer_ms] * 8, "backward_ms": [2 * layer_ms] * 8}
        return {"name": name, "memory_bytes": 1e9, "install_ms": 5, "collect_ms": 5, **times}

    def client(name):
        mbit = rng.choice([10, 20, 50])
        return ClientProfile(
            **device(name, rng.uniform(20, 60)), up_mbit=mbit, down_mbit=mbit, batches=[(batches, 1.0)]
        )

    return FleetProfile(
        layers=[LayerProfile(f"layer{index}", 2e5 / (index + 1), 1e6, weight_bytes=2e4) for index in range(8)],
        clients=[client(name) for name in clients],
        helpers=[HelperProfile(**device(name, 1.0)) for name in helpers],
        round=RoundProfile(pace="lockstep", codecs=["none"], average_ms_per_mb=10),
    )


def write_run(path, clients=("a", "b"), helpers=("h",), rounds=3, batches=8, changes=None, fleet=None, **summary):
    """`changes` gives, by round, fields of its summary, and its `events`."""
    fleet = fleet or made_up_fleet(clients, helpers, batches)
    plan = plan_round(fleet, "auto", 0.05)
    spans, _ = Simulation(Costs(fleet, {}), plan.choices, plan.dispatch).timeline(10**6)
    spans = [
        replace(span, start_ms=round(STRETCH * span.start_ms, 3), end_ms=round(STRETCH * span.end_ms, 3))
        for span in spans
    ]
    folder, finished = RunFolder(path), []
    (path / "rounds").mkdir(parents=True)
    for number in range(1, rounds + 1):
        changed = dict((changes or {}).get(number, {}))
        events = changed.pop("events", [])
        finished.append(replace(_round(number, plan), **changed))
        record = RoundRecord(
            summary=finished[-1],
            plans=[plan],
            spans=spans,
            usage={name: Usage(3 * 2**20) for name in (*clients, *helpers)},
            events=events,
            planning_ms=1,
            coordinator_cpu_ms=1,
        )
        folder.round_file(number).write_bytes(msgspec.json.encode(record))
    train = {"rounds": max(3, rounds), "pace": "lockstep", "batch_size": 8, "metric": None}
    job = {"model": {"build": "net.py:build"}, "plan": {"planner": "auto"}, "wire": {"codec": "auto"}, "train": train}
    for role, names in (("clients", clients), ("helpers", helpers)):
        job[role] = [{"name": name, "slowdown": 1.0, "link_mbit": None} for name in names]
    info = RunInfo(version="0", started="2026-01-02T03:04:05+00:00", job_file="job.toml", job=job)
    summary = Summary(**{"status": "finished", "emulated": False} | summary, rounds=finished)
    for file, content in ((folder.info_file, info), (folder.summary_file, summary), (folder.fleet_file, fleet)):
        file.write_bytes(msgspec.json.encode(content))
    return folder


def _round(number, plan):
    return Round(
        round=number,
        clients=list(plan.cuts),
        cuts=plan.cuts,
        assignment=plan.assignment,
        codecs=plan.codecs,
        predicted_ms=plan.predicted_ms,
        measured_ms=STRETCH * plan.predicted_ms,
        batch_predicted_ms=plan.batch_predicted_ms,
        batch_measured_ms=STRETCH * plan.batch_predicted_ms,
        train_loss=2 / number,
        test_accuracy=number / (number + 1),
        test_loss=None,
        bytes=1000 * number,
    )


def write_federated_run(path, text="f1"):
    """Two of 40 clients a round, with the user's planner, a strategy, a warning, validation and a metric `text`."""
    figures = Figures(samples=5, loss=0.75, accuracy=0.625, metrics={text: 0.125})
    validation = Validation(samples=10, loss=0.5, accuracy=0.875, clients={"a": figures, "b": figures})
    fields = {"samples": {"a": 61, "b": 39}, "metrics": {text: 0.25}, "validation": validation}
    folder = write_run(path, changes={2: fields, 3: fields}, warnings=[f"The labels of {text} are all alike."])
    info = folder.info()
    info.job["clients"] += [{"name": f"resting{i}", "slowdown": 1.0, "link_mbit": None} for i in range(38)]
    info.job["train"] |= {"clients_per_round": 2, "strategy": {"name": "FedOpt", "secret": "hunter2"}}
    info.job["plan"]["planner"] = {"name": "mine.py:Mine", "secret": "hunter2"}
    folder.info_file.write_bytes(msgspec.json.encode(info))
    for number in (1, 2, 3):
        record = folder.record(number)
        record.plans[0].planner = "Mine"
        folder.round_file(number).write_bytes(msgspec.json.encode(record))
    return folder
