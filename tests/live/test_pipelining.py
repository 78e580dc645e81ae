"""Real processes, each client with its own cuts and its own number of micro-batches."""

from collections import Counter

from splitrt._runs.folder import RunFolder
from tests.live.harness import assert_weights, plain_fedavg, run_job, splitrt, write_job

PLANNER = """
from splitrt.planners import Choice, Planner

class Pieces(Planner):
    def choose(self, fleet):
        return {
            "a": Choice((3, 8), "packed", "h1", micro_batches=4),
            "b": Choice((5, 8), "none", "h1", micro_batches=3),
            "c": Choice((2, 10), "packed", "h2", micro_batches=2),
        }
"""


def test_micro_batches_give_plain_fedavg_and_a_timeline_in_pieces(tmp_path, out):
    run_job(write_job(tmp_path / "job", code=PLANNER), out, "plan.planner=tiny.py:Pieces")

    assert_weights(out, plain_fedavg([["a", "b", "c"]] * 2))
    record = RunFolder(out).record(2)
    assert record.plans[0].micro_batches == {"a": 4, "b": 3, "c": 2}
    predicted, measured = (
        Counter((span.client, span.kind) for span in spans if span.batch == 0 and not span.deferred)
        for spans in (record.plans[0].spans, record.spans)
    )
    assert [measured[client, "send4"] for client in "abc"] == [4, 3, 2]
    assert [measured[client, "send2"] for client in "abc"] == [4, 3, 1]  # c's second cut is small.
    assert (measured["a", "t2"], measured["b", "t2"]) == (7, 3)  # b's part-2 has no barrier.
    assert all(predicted[key] == count for key, count in measured.items() if key[1] not in ("load", "step"))
    assert splitrt("report", out).returncode == 0
