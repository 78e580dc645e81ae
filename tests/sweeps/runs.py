"""Run folders with given figures, made without training."""

import json

import msgspec

from splitrt._job.code import Code
from splitrt._job.digest import code_digests
from splitrt._runs.folder import RunFolder
from splitrt._runs.records import Round, RunInfo, Summary
from splitrt._runs.resume import stored_settings


def write_run(path, job, accuracies, round_ms=1000, status="finished", metrics=None, left_out=None, batches=()):
    """`batches` has, for each round, the batch's predicted and measured makespan, and the planning time."""
    figures = {"batch_predicted_ms": None, "batch_measured_ms": None, "train_loss": 1.0, "test_loss": 2.0, "bytes": 10}
    plan = {"clients": ["a"], "cuts": {}, "assignment": {}, "codecs": {}, "predicted_ms": 1, "measured_ms": round_ms}
    rounds = [
        Round(round=number, test_accuracy=accuracy, metrics=metrics or {}, left_out=left_out or {}, **plan, **figures)
        for number, accuracy in enumerate(accuracies, 1)
    ]
    code = code_digests(job, Code(job.folder, trusted=True))
    info = RunInfo(version="0", started="", job_file=str(job.file), job=stored_settings(job), code=code)
    info.schedules_by_round = False
    folder = RunFolder(path)
    path.mkdir(parents=True, exist_ok=True)
    for each, (predicted_ms, measured_ms, planning_ms) in zip(rounds, batches, strict=False):
        each.order = "fcfs" if each.round == 1 else "given, fcfs"
        each.batch_predicted_ms, each.batch_measured_ms = predicted_ms, measured_ms
        folder.round_file(each.round).parent.mkdir(exist_ok=True)
        folder.round_file(each.round).write_text(json.dumps({"format": 1, "planning_ms": planning_ms}))
    folder.info_file.write_bytes(msgspec.json.encode(info))
    folder.summary_file.write_bytes(msgspec.json.encode(Summary(status=status, emulated=False, rounds=rounds)))
    if rounds:
        folder.model_file.touch()
    return path
