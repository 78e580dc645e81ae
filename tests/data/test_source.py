import re

import numpy as np
import pytest
import torch
from torch.utils.data import TensorDataset

from splitrt._data.partition import dirichlet_share, iid_share
from splitrt._data.source import open_client_data, open_test_data
from splitrt._errors import InputError
from splitrt._job.code import Code
from splitrt._job.settings import DataSettings

TEN_CLASSES = TensorDataset(torch.zeros(1000), torch.arange(1000) % 10)


def test_load_gets_the_clients_name_its_path_and_the_arguments(code):
    data = DataSettings(load="data.py:load", args={"size": 3})
    user = code("def load(client, path, size): return [(client, path, size)]")
    assert open_client_data(data, user, "pi", "here", 0, 1, 0) == [("pi", "here", 3)]


@pytest.mark.parametrize(
    ("parameters", "path", "expected"),
    [
        ("", "here", {}),
        ("path", None, {"path": None}),
        ("path='own'", None, {"path": "own"}),
        ("path='own', size=1, split='val'", "here", {"path": "here", "size": 3, "split": "val"}),
        ("**rest", "here", {"rest": {"path": "here", "size": 3}}),
    ],
)
def test_the_test_function_gets_only_what_it_takes(code, parameters, path, expected):
    data = DataSettings(load="data.py:load", test="data.py:test", args={"size": 3})
    assert open_test_data(data, code(f"def test({parameters}): return [locals()]"), path) == [expected]


def test_one_reader_serves_both_splits(tmp_path):
    np.savez(tmp_path / "a.npz", x_train=np.zeros((5, 2)), y_train=[1] * 5, x_test=np.zeros((1, 2)), y_test=[2])
    data, path = (
        DataSettings(load="splitrt.data:npz", test="splitrt.data:npz", args={"limit": 3}),
        str(tmp_path / "a.npz"),
    )
    assert open_client_data(data, Code(None), "pi", path, 0, 1, 0).targets.tolist() == [1, 1, 1]
    assert open_test_data(data, Code(None), path).targets.tolist() == [2]


def test_a_reader_as_the_test_gets_only_its_own_options():
    data = DataSettings(
        load="data.py:load", test="splitrt.data:fashion_mnist_sample", args={"augment": True, "limit": 3}
    )
    assert len(open_test_data(data, Code(None), None)) == 3


def test_the_jobs_arguments_cannot_replace_a_clients_name_or_path(code):
    data = DataSettings(load="data.py:load", args={"client": "other", "path": "elsewhere"})
    user = code("def load(client, path): return [(client, path)]")
    assert open_client_data(data, user, "pi", None, 0, 1, 0) == [("pi", None)]


@pytest.mark.parametrize("key", ["path", "root"])
def test_a_path_in_the_jobs_arguments_is_never_opened(tmp_path, key):
    np.savez(tmp_path / "a.npz", x=np.zeros((1, 2)), y=[1])
    data = DataSettings(load="splitrt.data:npz", args={key: str(tmp_path / "a.npz")}, path=str(tmp_path / "a.npz"))
    with pytest.raises(InputError, match="--data"):
        open_client_data(data, Code(None), "pi", None, 0, 1, 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("def load(): pass", "is called with (client=..., path=...)"),
        ("def load(client, path): {}['x']", "KeyError: 'x' (data.py, line 2)"),
        ("def load(client, path): pass", "returned a NoneType"),
        ("def load(client, path): return torch.ones(2), torch.ones(2)", "TensorDataset(x, y)"),
        ("def load(client, path): return torch.utils.data.DataLoader([1], None)", "batch_size=None"),
    ],
)
def test_a_faulty_load_names_the_client_and_the_cause(code, text, message):
    with pytest.raises(InputError, match=f"pi: data.load .*{re.escape(message)}"):
        open_client_data(DataSettings(load="data.py:load"), code(text), "pi", None, 0, 1, 0)


@pytest.mark.parametrize("partition", ["iid", "dirichlet"])
def test_shares_cover_the_data_once_even_if_load_shuffles(code, partition):
    user = code("def load(client, path): return [(n, n % 3) for n in torch.randperm(50).tolist()]")
    data = DataSettings(load="data.py:load", partition=partition)
    shares = [open_client_data(data, user, f"pi-{index}", None, index, 4, 2**40) for index in range(4)]
    assert sorted(number for share in shares for number, _ in share) == list(range(50))
    with pytest.raises(InputError, match="late has no share"):
        open_client_data(data, user, "late", None, 4, 4, 0)


def test_iid_shares_are_even_and_follow_the_seed():
    assert [len(iid_share(10, index, 4, 0)) for index in range(4)] == [3, 3, 2, 2]
    assert iid_share(100, 0, 4, 0) != iid_share(100, 0, 4, 1)


@pytest.mark.parametrize("alpha", [1e-6, 0.1, 1, 20])
def test_dirichlet_shares_vary_as_the_distribution_does(alpha):
    shares = [dirichlet_share(TEN_CLASSES, alpha, 0, 4, seed) for seed in range(100)]
    fractions = np.array([np.bincount(np.array(share, int) % 10, minlength=10) / 100 for share in shares])
    assert fractions.mean() == pytest.approx(1 / 4, abs=0.04)
    assert fractions.var() == pytest.approx((1 / 4) * (3 / 4) / (4 * alpha + 1), rel=0.15)


def test_dirichlet_needs_class_numbers():
    with pytest.raises(InputError, match='Use "iid"'):
        dirichlet_share(TensorDataset(torch.zeros(3), torch.zeros(3, 2)), 0.5, 0, 2, 0)
