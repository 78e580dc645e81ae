"""Data that changes from round to round, across a return to a snapshot."""

import json

import pytest
from torch.utils.data import Subset

import splitrt
from tests.live import tiny
from tests.live.harness import assert_weights, initial_model, plain_fedavg, write_job

ARRIVING = """
def arrived(client, path):
    import json, pathlib

    rows = json.loads(pathlib.Path(path).read_text())[client]
    return torch.utils.data.Subset(load(client), range(*rows))
"""
#: By round, the rows that each client has. Rounds 3 and 4 are trained twice, and the data has gone on meanwhile.
FIRST = {
    1: {"a": (0, 10), "b": (0, 12), "c": (0, 18)},
    2: {"a": (0, 15), "b": (0, 12), "c": (0, 30)},
    3: {"a": (0, 18), "b": (0, 20), "c": (0, 36)},
    4: {"a": (0, 18), "b": (0, 26), "c": (0, 36)},
}
AGAIN = {
    3: {"a": (0, 21), "b": (0, 0), "c": (6, 44)},
    4: {"a": (0, 21), "b": (0, 34), "c": (6, 52)},
}


@pytest.mark.system
def test_growing_data_and_a_return_to_a_snapshot_give_plain_fedavg_on_what_each_round_had(tmp_path, out):
    job, listing = write_job(tmp_path / "job", code=ARRIVING), tmp_path / "rows.json"
    settings = {"data.load": "tiny.py:arrived", "data.path": str(listing), "data.reload": True}
    settings |= {"train.rounds": 4, "train.snapshot_every": 2, "plan.kernels": "stock"}

    def train(rows, **options):
        def arrive(finished):
            listing.write_text(json.dumps(rows.get(finished.round + 1)))

        listing.write_text(json.dumps(rows[min(rows)]))
        return splitrt.run(job, out=out, settings=settings, callbacks=[arrive], **options)

    def plain(rounds):
        model = initial_model()
        for rows in rounds.values():
            data = {name: Subset(tiny.load(name), range(*own)) for name, own in rows.items() if own[1]}
            plain_fedavg([data], model, data.get)
        return model.state_dict()

    train(FIRST)
    run = train(AGAIN, resume=True, from_round=2)

    assert_weights(out, plain(FIRST | AGAIN))
    assert_weights(out / "set-aside" / "1", plain(FIRST))
    assert [each.samples for each in run.rounds] == [
        {name: stop - start for name, (start, stop) in rows.items() if stop} for rows in (FIRST | AGAIN).values()
    ]
    assert [sorted(each.new_data) for each in run.rounds] == [[], ["a", "c"], ["a", "c"], ["b", "c"]]
