"""The user's own strategy, codec, planner, gradient rule or callback, as a job names it."""

import copy
import pkgutil
from typing import Any, TypeVar

from splitrt._errors import InputError
from splitrt._job.code import Code, describe_failure
from splitrt._job.objects import is_object
from splitrt._job.settings import Named

T = TypeVar("T")


def name_of(named: Named) -> str:
    return named if isinstance(named, str) else str(named.get("name", ""))


def arguments_of(named: Named) -> dict[str, Any]:
    return {} if isinstance(named, str) else {key: value for key, value in named.items() if key != "name"}


def is_own(named: Named) -> bool:
    """Whether this names the user's code, and not a built-in."""
    return ":" in name_of(named)


def built_in_strategy(named: Named) -> Any:
    """The class. Its bare name is short for a reference to code, and is loaded like one."""
    return pkgutil.resolve_name(f"splitrt.strategies:{name_of(named)}")


def load_extension(named: Named, base: type[T], setting: str, code: Code) -> T:
    """An instance of the class that `named` refers to as "file.py:Class", which must derive from `base`.

    From Python, the job may hold the instance itself.
    """
    reference = name_of(named)
    kind = code.resolve(reference, setting)
    if isinstance(kind, base) and is_object(reference) and not arguments_of(named):
        return kind
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise InputError(f"{setting} = {reference!r} must name a class that derives from splitrt.{base.__name__}.")
    try:
        return kind(**arguments_of(named))
    except Exception as error:
        raise InputError(
            f"{setting} = {reference!r} cannot be made: {describe_failure(error)}. "
            "The other keys of its table are its arguments."
        ) from error


def new_instance(named: Named, base: type[T], setting: str, code: Code) -> T:
    """For a class of which a device needs many instances. One that came from Python is copied."""
    instance = load_extension(named, base, setting, code)
    return copy.deepcopy(instance) if instance is code.resolve(name_of(named), setting) else instance
