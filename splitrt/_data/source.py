"""Calling the job's `data.load` and `data.test`."""

import inspect
from collections.abc import Callable
from typing import Any

from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset

from splitrt._data.arrays import ReaderOptions
from splitrt._data.partition import dirichlet_share, iid_share
from splitrt._data.seeds import derive_seed, seeded
from splitrt._errors import InputError
from splitrt._job.code import Code, describe_failure, is_reader
from splitrt._job.settings import DataSettings


def open_client_data(
    data: DataSettings, code: Code, client: str, path: str | None, index: int, count: int, seed: int
) -> Dataset[Any]:
    """A client's samples, which may be none: share `index` of `count` if the job asks for a partition."""
    where = f"{client}: data.load = {data.load!r}"
    load = code.resolve(data.load, "data.load")
    # The device's own come last, as data.args comes over the network.
    arguments = {**data.args, "path": path} if is_reader(load) else {**data.args, "client": client, "path": path}
    # Shares are disjoint only if every client draws the same whole set.
    with seeded(derive_seed(seed, "load", "" if data.partition else client)):
        dataset = _call(load, arguments, where)
    if data.partition is None:
        return dataset
    if not 0 <= index < count:
        raise InputError(
            f"{client} has no share of the data: data.partition divides it among the clients that the job lists."
        )
    if data.partition == "iid":
        return Subset(dataset, iid_share(len(dataset), index, count, seed))
    try:
        return Subset(dataset, dirichlet_share(dataset, data.alpha, index, count, seed))
    except Exception as error:
        raise InputError(f"{where}: {describe_failure(error)}") from error


def open_test_data(data: DataSettings, code: Code, path: str | None) -> Dataset[Any] | None:
    if data.test is None:
        return None
    where = f"data.test = {data.test!r}"
    test = code.resolve(data.test, "data.test")
    with seeded(derive_seed("test")):
        dataset = _call(test, _test_arguments(test, data.args, path), where)
    if not len(dataset):
        raise InputError(f"{where} gave no samples. Add some, or leave data.test out.")
    return dataset


def _test_arguments(test: Callable[..., Any], args: dict[str, Any], path: str | None) -> dict[str, Any]:
    """`test()` needs no parameters, and gets only those that it has."""
    parameters = inspect.signature(test).parameters
    if is_reader(test):
        taken = {name: value for name, value in args.items() if name in (*parameters, *ReaderOptions.__struct_fields__)}
        return {**taken, "path": path, "split": "test"}
    offered = dict(args)
    if path is not None or ("path" in parameters and parameters["path"].default is inspect.Parameter.empty):
        offered["path"] = path
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return offered
    return {name: value for name, value in offered.items() if name in parameters}


def _call(function: Callable[..., Any], arguments: dict[str, Any], where: str) -> Any:
    try:
        inspect.signature(function).bind(**arguments)
    except TypeError as error:
        call = ", ".join(f"{name}=..." for name in arguments)
        raise InputError(
            f"{where} is called with ({call}), but: {error}. Change its parameters, or data.args."
        ) from None
    try:
        dataset = function(**arguments)
    except (Exception, SystemExit) as error:
        raise InputError(f"{where} failed: {describe_failure(error)}") from error
    indexable = hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")
    if not indexable or isinstance(dataset, IterableDataset | tuple | dict | str):
        fix = "Return its .dataset." if isinstance(dataset, DataLoader) else "Return one, such as TensorDataset(x, y)."
        raise InputError(
            f"{where} returned a {type(dataset).__name__}, not a Dataset with a length and an index. {fix}"
        )
    return dataset
