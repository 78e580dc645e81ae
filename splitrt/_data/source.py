"""Calling the job's `data.load`, `data.validate` and `data.test`, and finding its `data.collate`."""

import dis
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch.utils.data import DataLoader, Dataset

from splitrt._data.arrays import ReaderOptions
from splitrt._data.collate import Collate
from splitrt._data.loader import Sampled, check_loader
from splitrt._data.partition import Share
from splitrt._data.seeds import derive_seed, seeded
from splitrt._data.stream import Stream, StreamShare, is_stream, without_loader
from splitrt._errors import InputError
from splitrt._job.code import Code, describe_failure, is_reader
from splitrt._job.early_checks import HOLD_ROWS_OUT
from splitrt._job.settings import DataSettings
from splitrt._schema import call_with_args, float_hint


class NoSamplesError(InputError):
    """The test set is empty."""


def open_validation_data(
    data: DataSettings, code: Code, client: str, path: str | None, index: int, count: int, seed: int
) -> Dataset[Any] | None:
    """A client's held-out samples, divided like its training samples. None if the job has no `data.validate`."""
    if data.validate is None:
        return None
    return open_client_data(data, code, client, path, index, count, seed, key="validate")


def open_client_data(
    data: DataSettings, code: Code, client: str, path: str | None, index: int, count: int, seed: int, key: str = "load"
) -> Dataset[Any]:
    """A client's samples from `data.<key>`, which may be none: share `index` of `count` under `data.partition`."""
    reference = getattr(data, key)
    where = f"{client}: data.{key} = {reference!r}"
    load = code.resolve(reference, f"data.{key}")
    # `client` and `path` come last, so that data.args, which comes over the network, cannot override them.
    if not is_reader(load):
        arguments = {**data.args, "client": client, "path": path}
    elif key == "validate":
        arguments = _test_arguments(load, data, path)
    else:
        arguments = {**_reader_defaults(load, data), **data.args, "path": path}
    # Shares are disjoint only if every client draws the same whole set. `validate` gets the seed of `load`, so that
    # the two agree on a random_split.
    load_seed = derive_seed(seed, "load", "" if data.partition else client)
    open_whole = functools.partial(_call, load, arguments, where, load_seed)
    dataset = open_whole()
    if key == "validate" and is_reader(load) and reference == data.load and getattr(dataset, "is_undivided", False):
        raise InputError(f"{where} would give the rows that the client trains on. {HOLD_ROWS_OUT}")
    if data.partition is not None and not 0 <= index < count:
        raise InputError(
            f"{client} has no share of the data: data.partition divides it among the clients that the job lists."
        )
    if is_stream(without_loader(dataset)):
        if data.partition == "dirichlet":
            raise InputError(
                f'{where} gave a stream, and data.partition = "dirichlet" must know every label beforehand. '
                'Use "iid", or return a dataset with an index.'
            )
        share = StreamShare(index, count, seed) if data.partition else None
        return Stream(dataset, where, derive_seed(load_seed, key), open_whole, share)
    if not isinstance(dataset, DataLoader):
        return Share(dataset, data, index, count, seed, where) if data.partition else dataset
    sampled = Sampled(dataset, where)
    if data.partition is None:
        return sampled
    whole, shuffles = sampled.plain(
        "data.partition cannot divide what that draws. Remove data.partition, and divide the data in the function."
    )
    return sampled.over(Share(whole, data, index, count, seed, where), shuffles)


def open_test_data(data: DataSettings, code: Code, path: str | None) -> Dataset[Any] | None:
    if data.test is None:
        return None
    where = f"data.test = {data.test!r}"
    test = code.resolve(data.test, "data.test")
    seed = derive_seed("test")
    open_whole = functools.partial(_call, test, _test_arguments(test, data, path), where, seed)
    dataset = open_whole()
    if is_stream(without_loader(dataset)):
        dataset = Stream(dataset, where, seed, open_whole)
    elif isinstance(dataset, DataLoader):
        dataset = Sampled(dataset, where)
    if not len(dataset):
        raise NoSamplesError(f"{where} gave no samples. Add some, or leave data.test out.")
    return dataset


def open_collate(data: DataSettings, code: Code) -> Collate | None:
    """The job's `data.collate`: a function, a callable object, or a class."""
    if data.collate is None:
        return None
    found: Any = code.resolve(data.collate, "data.collate")
    # As in a DataLoader, a class whose objects cannot be called is the batch itself, made from the samples.
    if not any("__call__" in vars(kind) for kind in getattr(found, "__mro__", ())):
        return found
    try:
        return found()
    except Exception as error:
        raise InputError(
            f"data.collate = {data.collate!r} cannot be made without arguments: {describe_failure(error)}. "
            f"Write `collate = {found.__name__}(...)` in a file of the job, and name that."
        ) from error


def reads_path(data: DataSettings, code: Code) -> bool:
    """False if the code of `data.load` never looks at its path, so that --data makes no difference."""
    load = code.resolve(data.load, "data.load")
    function = load if inspect.isroutine(load) else type(load).__call__
    if not inspect.isfunction(function):
        return True
    parameters = inspect.signature(function, follow_wrapped=False).parameters
    keywords = [name for name, parameter in parameters.items() if parameter.kind is parameter.VAR_KEYWORD]
    holders = {"path" if "path" in parameters else next(iter(keywords), "path"), "locals", "vars"}
    # One instruction may load two variables.
    used = [each.argval if isinstance(each.argval, tuple) else (each.argval,) for each in dis.Bytecode(function)]
    return any(name in holders for names in used for name in names if isinstance(name, str))


def _reader_defaults(reader: Callable[..., Any], data: DataSettings) -> dict[str, Any]:
    return {"growing": True} if data.reload and "growing" in inspect.signature(reader).parameters else {}


def _test_arguments(test: Callable[..., Any], data: DataSettings, path: str | None) -> dict[str, Any]:
    """`test()` needs no parameters, and gets only those that it has."""
    parameters, args = inspect.signature(test).parameters, data.args
    if is_reader(test):
        taken = {name: value for name, value in args.items() if name in (*parameters, *ReaderOptions.__struct_fields__)}
        return {**_reader_defaults(test, data), **taken, "path": path, "split": "test"}
    offered = dict(args)
    if path is not None or ("path" in parameters and parameters["path"].default is inspect.Parameter.empty):
        offered["path"] = path
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return offered
    return {name: value for name, value in offered.items() if name in parameters}


def _call(function: Callable[..., Any], arguments: dict[str, Any], where: str, seed: int) -> Any:
    try:
        inspect.signature(function).bind(**arguments)
    except TypeError as error:
        call = ", ".join(f"{name}=..." for name in arguments)
        raise InputError(
            f"{where} is called with ({call}), but: {error}. Change its parameters, or data.args."
        ) from None

    try:
        with seeded(seed):
            dataset = call_with_args(function, arguments)
    except (Exception, SystemExit) as error:
        raise InputError(f"{where} failed: {describe_failure(error)}{float_hint(arguments, 'data.args')}") from error
    if isinstance(dataset, Mapping) and type(dataset).__name__.endswith("DatasetDict"):
        raise InputError(
            f"{where} returned a {type(dataset).__name__} with the splits {', '.join(map(str, dataset))}. "
            f"Return one of them, such as dataset[{str(next(iter(dataset), 'train'))!r}]."
        )
    if isinstance(dataset, DataLoader):
        check_loader(dataset, where)
    samples = without_loader(dataset)
    indexable = hasattr(samples, "__len__") and hasattr(samples, "__getitem__")
    if not is_stream(samples) and (not indexable or isinstance(dataset, tuple | dict | str)):
        if isinstance(samples, Iterator):
            fix = "It can be read only once: yield the samples from the __iter__ of an IterableDataset."
        else:
            fix = "Return one with a length and an index, such as TensorDataset(x, y)."
        raise InputError(f"{where} returned a {type(samples).__name__}, not a Dataset. {fix}")
    return dataset
