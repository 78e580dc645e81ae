"""Letter case does not count in a choice among fixed words, and counts everywhere else."""

import msgspec
import pytest

import splitrt
from splitrt._errors import InputError
from splitrt._job.load import DEMO_JOB, load_job
from splitrt._runs.resume import stored_settings
from splitrt.data import fashion_mnist_sample


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("data.partition=IID", "data.partition=iid"),
        ("model.save=Trained", "model.save=trained"),
        ("train.preset=FAST", "train.preset=fast"),
        ("train.variant=V2", "train.variant=v2"),
        ("plan.kernels=Stock", "plan.kernels=stock"),
        ("train.strategy=fedmedian", "train.strategy=FedMedian"),
        ("train.strategy={ name = 'FEDOPT', lr = 1 }", "train.strategy={ name = 'FedOpt', lr = 1 }"),
        ("plan.planner=Balanced-Greedy", "plan.planner=balanced-greedy"),
        ("plan.order=FCFS", "plan.order=fcfs"),
        ("plan.cuts=AUTO", "plan.cuts=auto"),
        ("wire.codec=None", "wire.codec=none"),
        ("train.shuffle=False", "train.shuffle=false"),
        ("model.args.bias=FALSE", "model.args.bias=false"),
    ],
)
def test_a_choice_is_stored_as_the_manual_spells_it(written, meant):
    one, other = (stored_settings(load_job(DEMO_JOB, [each, "train.rounds=2.0"])) for each in (written, meant))
    assert one == other


def test_the_users_own_words_keep_their_case():
    own = ["train.pace=Free", "model.args.mode=AUTO", "model.args.word='True'", "wire.codec=INT8.py:Int8"]
    job = load_job(DEMO_JOB, own)
    assert (job.model.args["mode"], job.model.args["word"], job.wire.codec) == ("AUTO", "True", "INT8.py:Int8")
    with pytest.raises(InputError, match=r'cannot be "IDD".*The choices are dirichlet, iid'):
        load_job(DEMO_JOB, ["data.partition=IDD"])


def test_a_reader_takes_its_split_in_any_case():
    assert len(fashion_mnist_sample(split="Test")) == 1000


def test_planning_takes_its_choices_in_any_case():
    problem = {
        "clients": [{"name": name, "t1": 1, "t3": t3, "t5": 1, "memory": 1} for name, t3 in (("a", 1), ("b", 9))],
        "helpers": [{"name": "h", "memory": 2, "t2": [2, 2], "t4": [2, 2]}],
    }
    one, other = (
        msgspec.structs.replace(splitrt.plan(problem, planner=planner, order=order), seconds=0)
        for planner, order in (("Balanced-Greedy", "Algorithm-1"), ("balanced-greedy", "algorithm-1"))
    )
    assert one == other
