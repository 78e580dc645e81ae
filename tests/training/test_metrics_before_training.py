"""A job's metrics are checked before training, also where only the clients have samples for them."""

import pytest

from splitrt._errors import InputError
from splitrt._job.load import load_job
from tests.live.harness import write_job
from tests.own_code.harness import InProcess

METRICS = """
def unsuited(scores, labels):
    return (scores == labels).float().mean()

def undefined_for_one_class(scores, labels):
    return 1 / (len(labels.unique()) - 1)
"""


@pytest.mark.parametrize("data", [[], ["data.test=", "data.validate=tiny.py:load"]], ids=["test", "validate"])
def test_only_a_metric_that_can_never_work_is_refused(tmp_path, data):
    job = write_job(tmp_path / "job", code=METRICS)
    InProcess(load_job(job, [*data, "train.metric=tiny.py:undefined_for_one_class"]))
    with pytest.raises(InputError, match=r"train\.metric cannot give a figure.*size of tensor"):
        InProcess(load_job(job, [*data, "train.metric=tiny.py:unsuited"]))
