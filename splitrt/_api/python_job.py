"""From the arguments of `splitrt.run` to a job, and to the Python objects that it refers to."""

import inspect
import numbers
import os
import re
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from splitrt._errors import InputError
from splitrt._files import read_toml
from splitrt._job.devices import Table
from splitrt._job.load import SECTIONS, job_from
from splitrt._job.objects import FROM_PYTHON, DatasetsByClient, Ready
from splitrt._job.overrides import Override
from splitrt._job.references import references
from splitrt._job.settings import Job, Named
from splitrt._limits import DEPTH
from splitrt._words import some
from splitrt.strategies import Strategy

_DATASETS = ("data.load", "data.validate", "data.test")
#: The settings that name code, and so may hold the thing itself.
_FUNCTIONS = re.compile(r"model\.(build|blocks)|data\.collate|train\.(step|loss|metric|metrics\..+)", re.DOTALL)
_CLASSES = re.compile(r"(train\.(strategy|gradient_rule|callbacks\[\d+\])|plan\.planner|wire\.codec)(\.name)?")
_TORCH_CLASSES = re.compile(r"train\.(optimizer|schedule(\.schedulers\[\d+\])*)\.name")


class PythonJob:
    """A job from a file or a dict, with changes from Python. Nothing that the caller passed is changed."""

    def __init__(self, source: Any, shorthands: Mapping[str, Any], settings: Any) -> None:
        """`shorthands` has the arguments that stand for a setting, by that setting."""
        self._objects: dict[str, Any] = {}
        self.has_file = isinstance(source, str | os.PathLike)
        if not (self.has_file or source is None or isinstance(source, Mapping)):
            fix = "Give a module as model=." if _is_module(source) else "Give a job file's path, or a dict."
            raise InputError(f"The job cannot be a {type(source).__name__}. {fix}")
        path = Path(source) if self.has_file else Path(FROM_PYTHON)
        raw: Table = read_toml(path) if self.has_file else {}
        overrides = [
            *(() if self.has_file else self._overrides(source or {}, merged_levels=1)),
            *self._shorthand_overrides(shorthands),
            *self._overrides(settings),
        ]
        if not self.has_file:
            overrides = self._with_default_devices(overrides)
        where = f"{path} with the changes from Python" if overrides else str(path)
        self.job: Job = job_from(raw, path, overrides, where if self.has_file else "The job")
        named = [each for name in SECTIONS for each in references(getattr(self.job, name)).values()]
        #: The objects that the finished job still names, by their references.
        self.objects = {reference: self._objects[reference] for reference in named if reference in self._objects}
        self._check_model()
        self._check_datasets("data.load", self.job.data.load)
        self._check_datasets("data.validate", self.job.data.validate)

    def _shorthand_overrides(self, shorthands: Mapping[str, Any]) -> Iterator[Override]:
        """A ready module also removes model.args and model.weights, and a dataset for each client data.partition."""
        for setting, value in shorthands.items():
            if value is None:
                continue
            yield setting, self._plain(setting, value)
            if setting == "model.build" and _is_module(value):
                yield from (("model.args", None), ("model.weights", None))
            if setting == "data.load" and _is_per_client(value):
                yield "data.partition", None

    def _overrides(self, settings: Any, prefix: str = "", merged_levels: int = DEPTH) -> Iterator[Override]:
        """Nested dicts are merged into the job key by key, down to `merged_levels`. A deeper one replaces its table."""
        if not isinstance(settings, Mapping):
            texts = [settings] if isinstance(settings, str) else list(settings or ())
            if not all(isinstance(text, str) for text in texts):
                raise InputError('Give settings as a dict, such as {"train.rounds": 5}, or as a list of texts.')
            yield from texts
            return
        for key, value in settings.items():
            is_dotted = "." in _key(prefix, key)
            # Below a setting, as among model.args, a dot is a part of the key.
            setting = prefix + (f'"{key}"' if is_dotted and prefix.count(".") > 1 else key)
            # A dict with a name is a class and all of its arguments.
            is_nested = isinstance(value, Mapping) and merged_levels and not is_dotted and "name" not in value
            if is_nested and setting not in _DATASETS and (value or not prefix):
                yield from self._overrides(value, f"{setting}.", merged_levels - 1)
            else:
                yield setting, self._plain(setting, value)

    def _plain(self, setting: str, value: Any, depth: int = 0) -> Any:
        """A copy in the types that a job file has, with a reference in the place of each object."""
        if value is None or isinstance(value, str | bool):
            return value
        if depth > DEPTH:
            raise InputError(f"{setting[:60]}... is nested too deeply. Does it hold itself?")
        if setting in _DATASETS:
            return self._refer(setting, _loader(setting, value), value)
        if _FUNCTIONS.fullmatch(setting) or (setting == "train.schedule" and callable(value)):
            if not callable(value) and not (setting.startswith("train.metric") and hasattr(value, "compute")):
                raise InputError(f"{setting} cannot be a {type(value).__name__}. Give a function or a class.")
            return self._refer(
                setting, Ready(value) if setting == "model.build" and _is_module(value) else value, value
            )
        if isinstance(value, Mapping):
            return {key: self._plain(f"{setting}.{_key(setting, key)}", each, depth + 1) for key, each in value.items()}
        if isinstance(value, list | tuple | range):
            return [self._plain(f"{setting}[{index}]", item, depth + 1) for index, item in enumerate(value)]
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if isinstance(value, numbers.Real):
            return int(value) if isinstance(value, numbers.Integral) else float(value)
        if _CLASSES.fullmatch(setting):
            return _built_in_strategy(value) or self._refer(setting, value, value)
        if (
            _TORCH_CLASSES.fullmatch(setting)
            and isinstance(value, type)
            and value.__module__.startswith("torch.optim.")
        ):
            return value.__name__
        if hasattr(value, "tolist"):  # An array or a tensor.
            return self._plain(setting, value.tolist(), depth + 1)
        fix = "Give numbers, text, lists and dicts."
        if setting in ("model", "data"):
            fix = f"That is a table of settings. Give the object as the argument {setting}=."
        if setting.startswith("train.schedule"):
            fix = "Give train.schedule a function of the optimizer, such as lambda optimizer: StepLR(optimizer, 10)."
        if setting.startswith("train.optimizer"):
            fix = (
                'Each device makes its own, so give a torch class\'s name and arguments: {"name": "Adam", "lr": 0.001}.'
            )
        raise InputError(f"{setting} cannot be a {type(value).__name__}. {fix}")

    def _refer(self, setting: str, stored: Any, given: Any) -> str:
        """The name only has to be unique, and to tell the user in messages what was meant."""
        own_name = getattr(given, "__name__", type(given).__name__)
        is_nameless = own_name == "<lambda>" or (setting in _DATASETS and stored is not given)
        name = re.sub(r"\W", "_", setting.rpartition(".")[2] if is_nameless else str(own_name))
        reference = f"{FROM_PYTHON}:{name}"
        while reference in self._objects:
            reference += "_"
        self._objects[reference] = stored
        return reference

    def _with_default_devices(self, overrides: list[Override]) -> list[Override]:
        """One helper, and a client for each dataset. The lists come first, so that any setting can change them."""
        values = dict(each for each in overrides if not isinstance(each, str))
        loader = self._objects.get(values.get("data.load", ""))
        clients = list(loader.datasets) if isinstance(loader, DatasetsByClient) else []
        may_be_listed = "clients" in values or any(isinstance(each, str) for each in overrides)
        if not clients and not may_be_listed and "data.load" in values:
            raise InputError(
                "The job has no clients. Give a list or a dict of datasets, one for each client, "
                'or list the clients in the job, as in {"clients": [{"name": "client", "count": 3}]}.'
            )
        defaults = {"clients": [{"name": name} for name in clients], "helpers": [{"name": "server"}]}
        lists = [(role, values.get(role, default)) for role, default in defaults.items()]
        return [*lists, *(each for each in overrides if isinstance(each, str) or each[0] not in defaults)]

    def _check_model(self) -> None:
        if isinstance(self.objects.get(self.job.model.build), Ready) and self.job.model.args:
            raise InputError("model.args has no use, as the module is built already. Remove it, or give the class.")

    def _check_datasets(self, setting: str, reference: str | None) -> None:
        loader, names = self.objects.get(reference or ""), [client.name for client in self.job.clients]
        if isinstance(loader, Ready) and len(names) > 1 and self.job.data.partition is None:
            raise InputError(
                f"{setting} is one dataset, so all {len(names)} clients would have the same samples. "
                'Give a list with one for each, or divide it with the setting {"data.partition": "iid"}.'
            )
        if not isinstance(loader, DatasetsByClient):
            return
        if self.job.data.partition is not None:
            raise InputError(
                f"{setting} has a dataset for each client, and data.partition would drop most of each. "
                'Remove it with the setting {"data.partition": None}.'
            )
        if isinstance(loader, _DatasetsInOrder) and len(loader.datasets) == len(names):
            self.objects[reference or ""] = DatasetsByClient(dict(zip(names, loader.datasets.values(), strict=True)))
        elif set(loader.datasets) != set(names):
            raise InputError(
                f"{setting} has {len(loader.datasets)} datasets, for {some(list(loader.datasets))}, "
                f"but the job's clients are {some(names)}. Give one for each of those."
            )


class _DatasetsInOrder(DatasetsByClient):
    """Those of a list, which go to the job's clients whatever these are called."""


def _built_in_strategy(value: Any) -> Named | None:
    """As a job file would name it, since that is what other settings are checked against."""
    kind = value if isinstance(value, type) else type(value)
    if kind is Strategy or not kind.__module__.startswith("splitrt.strategies."):
        return None
    if value is kind:
        return kind.__name__
    arguments = inspect.signature(kind).parameters
    if not all(hasattr(value, name) for name in arguments):
        return None
    return {"name": kind.__name__, **{name: getattr(value, name) for name in arguments}}


def _loader(setting: str, value: Any) -> Any:
    if type(value).__name__.endswith("DatasetDict"):
        raise InputError(f"{setting} has the splits {some(list(map(str, value)))}. Give one of them.")
    if _is_per_client(value):
        if setting == "data.test" or not value:
            raise InputError(f"{setting} needs {'one dataset' if value else 'a dataset'}, and has {len(value)}.")
        is_named = isinstance(value, Mapping)
        named = value if is_named else {f"client-{index}": each for index, each in enumerate(value)}
        for name, dataset in named.items():
            if not isinstance(_loader(f"{setting} of {_key(setting, name)}", dataset), Ready):
                raise InputError(f"{setting} of {name} is a {type(dataset).__name__}. Give a Dataset.")
        return DatasetsByClient(dict(named)) if is_named else _DatasetsInOrder(named)
    if _is_dataset(value):
        return Ready(value)
    if not callable(value):
        raise InputError(f"{setting} cannot be a {type(value).__name__}. Give a Dataset, such as TensorDataset(x, y).")
    return value


def _is_dataset(value: Any) -> bool:
    kinds = [("torch.utils.data", "Dataset"), ("torch.utils.data", "DataLoader"), ("datasets", "IterableDataset")]
    if any(_is_instance(value, *kind) for kind in kinds):
        return True
    is_indexed = hasattr(value, "__len__") and hasattr(value, "__getitem__")
    return is_indexed and not isinstance(value, type | tuple | str | Mapping)


def _is_per_client(value: Any) -> bool:
    """A list may also be one dataset. Its samples are then tuples, lists, dicts or arrays."""
    if not isinstance(value, list | tuple):
        return isinstance(value, Mapping)
    return all(_is_dataset(each) and not isinstance(each, list) and not hasattr(each, "dtype") for each in value)


def _is_module(value: Any) -> bool:
    return _is_instance(value, "torch.nn", "Module")


def _is_instance(value: Any, module: str, kind: str) -> bool:
    """Without importing the module: until the caller has, nothing can be an instance."""
    return isinstance(value, getattr(sys.modules.get(module), kind, ()))


def _key(setting: str, key: Any) -> str:
    if not isinstance(key, str):
        raise InputError(f"The keys of {setting.rstrip('.') or 'the settings'} must be text, not {key!r}.")
    return key
