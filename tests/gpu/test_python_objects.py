"""A notebook whose module and tensors are on a GPU."""

import pytest
import torch
from torch.nn import functional
from torch.utils.data import TensorDataset

import splitrt
from tests.live import tiny
from tests.live.harness import BATCH_SIZE, assert_weights, initial_model, plain_fedavg


def train_from_the_gpu(out):
    model, weight = initial_model().cuda(), torch.ones(3).cuda()
    data = TensorDataset(*(tensor.cuda() for tensor in tiny.load("a").tensors))
    run = splitrt.run(
        model=model,
        data={"a": data},
        step=lambda net, batch: functional.cross_entropy(net(batch[0].cuda()), batch[1].cuda(), weight),
        settings={"train": {"rounds": 1, "batch_size": BATCH_SIZE, "shuffle": False}, "plan.time_limit_s": 1},
        out=out,
    )
    assert all(each.is_cuda for each in (*model.parameters(), *run.best_model().parameters()))


@pytest.mark.sweep
def test_objects_on_a_gpu_give_plain_fedavg_and_stay_there(stand_in, out):
    stand_in.call(train_from_the_gpu, str(out))
    assert_weights(out, plain_fedavg(["a"]))
    assert "on cuda" in (out / "logs" / "a.log").read_text()
