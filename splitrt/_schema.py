"""From parsed TOML or JSON to typed settings, with errors in the user's terms."""

import inspect
import json
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import msgspec
import msgspec.inspect

from splitrt._errors import InputError
from splitrt._words import closest, did_you_mean, spelt_like

T = TypeVar("T")

#: Beyond it, a float no longer tells which whole number was written.
_LARGEST_EXACT = 2**53

_TYPE_WORDS = {
    "int": "a whole number",
    "float": "a number",
    "str": "text",
    "bool": "true or false",
    "array": "a list",
    "object": "a table",
}


def whole(value: Any) -> Any:
    """A whole number that was written as 1.0 or 1e3, as an int. Anything else stays as it is."""
    is_exact = isinstance(value, float) and value.is_integer() and abs(value) <= _LARGEST_EXACT
    return int(value) if is_exact else value


def call_with_args(function: Callable[..., T], args: Mapping[str, Any]) -> T:
    """Call it with a table of the job as keyword arguments. A parameter that takes whole numbers gets 10 for 10.0.

    Other parameters get what was written, as `torch.tensor(1.0)` is not `torch.tensor(1)`.
    """
    try:
        parameters = dict(inspect.signature(function).parameters)
    except ValueError:  # It is compiled, and has no signature.
        parameters = {}
    given = {
        name: _all_whole(value) if _is_whole(name, parameters.get(name)) else value for name, value in args.items()
    }
    return function(**given)


def _is_whole(name: str, parameter: inspect.Parameter | None) -> bool:
    """Whether the annotation or else the default says so. Zoos take `num_classes` through `**kwargs`, with neither."""
    if parameter and parameter.annotation is not parameter.empty:
        return set(re.findall(r"\b(?:int|float)\b", str(parameter.annotation))) == {"int"}
    if parameter and isinstance(parameter.default, int | float):
        return isinstance(parameter.default, int)
    return name.startswith("num_")


def _all_whole(value: Any) -> Any:
    return type(value)(map(_all_whole, value)) if type(value) in (list, tuple) else whole(value)


def float_hint(args: Mapping[str, Any], setting: str) -> str:
    """For the error of a call with `args`: those of them that may have been meant as whole numbers."""
    floats = [f"{setting}.{name} = {value}" for name, value in args.items() if repr(_all_whole(value)) != repr(value)]
    return f" If {' or '.join(floats)} must be whole, leave out the decimal point." if floats else ""


def refuse_newer(raw: Mapping[str, Any], known: int, where: object) -> None:
    """A file without a `format` has the first one. That of a later release must not be half understood."""
    if isinstance(version := whole(raw.get("format")), int) and version > known:
        raise InputError(f"{where} has format {version}, and this splitrt reads up to {known}. Upgrade splitrt.")


def convert(raw: Any, kind: type[T], where: str, *, prefix: str = "") -> T:
    """Parsed TOML or JSON as a `kind`. Unknown keys are refused by Structs with `forbid_unknown_fields`.

    `where` names the file, and `prefix` the place of `raw` in it.
    """
    try:
        return msgspec.convert(raw, kind)
    except msgspec.ValidationError as error:
        if "got `float`" in str(error) or str(error).startswith("Invalid enum value"):
            raw = _as_meant(raw, _members(msgspec.inspect.type_info(kind)))
    try:
        return msgspec.convert(raw, kind)
    except msgspec.ValidationError as error:
        problem, _, at = str(error).partition(" - at `$")
        at = at.removesuffix("`")
        raise InputError(f"{where}: {_explain(problem, (prefix + at).lstrip('.'), *_follow(at, raw, kind))}") from None


def _members(info: msgspec.inspect.Type) -> list[msgspec.inspect.Type]:
    if isinstance(info, msgspec.inspect.Metadata):
        return _members(info.type)
    return [part for member in info.types for part in _members(member)] if hasattr(info, "types") else [info]


def _inner(allowed: list[msgspec.inspect.Type], *attributes: str) -> list[msgspec.inspect.Type]:
    """The types allowed inside containers of these types."""
    inner = [getattr(info, name) for info in allowed for name in attributes if hasattr(info, name)]
    inner += [item for info in allowed for item in getattr(info, "item_types", ())]
    return [member for info in inner for member in _members(info)]


def _fields(allowed: list[msgspec.inspect.Type]) -> dict[str, list[msgspec.inspect.Type]]:
    return {field.encode_name: _members(field.type) for info in allowed for field in getattr(info, "fields", ())}


def _choices(allowed: list[msgspec.inspect.Type]) -> list[str]:
    return [str(choice) for info in allowed for choice in getattr(info, "values", ())]


def _as_meant(value: Any, allowed: list[msgspec.inspect.Type]) -> Any:
    """A copy with 1 for 1.0 where only a whole number is allowed, and with "iid" for "IID" where that is a choice.

    msgspec's lax mode will not do: it refuses 1.0 for a `Literal[0, 1]`, and takes "8" for a number.
    """
    if isinstance(value, str):
        return spelt_like(value, _choices(allowed))
    if not allowed or any(isinstance(info, msgspec.inspect.FloatType | msgspec.inspect.AnyType) for info in allowed):
        return value
    if isinstance(value, dict):
        fields, others = _fields(allowed), _inner(allowed, "value_type")
        return {key: _as_meant(item, fields.get(key, others)) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = _inner(allowed, "item_type")
        if hasattr(allowed[0], "item_types") and len(allowed[0].item_types) == len(value):
            return [_as_meant(item, _members(info)) for item, info in zip(value, allowed[0].item_types, strict=True)]
        return [_as_meant(item, items) for item in value]
    return whole(value)


def _follow(at: str, value: Any, kind: Any) -> tuple[Any, list[msgspec.inspect.Type]]:
    """The value at one of msgspec's paths (None if the path hides a key), and the types allowed there."""
    allowed = _members(msgspec.inspect.type_info(kind))
    for key, index in re.findall(r"\.([^.\[]+)|\[(\d+|\.\.\.)\]", at):
        if key:
            value = value.get(key) if isinstance(value, dict) else None
            allowed = _fields(allowed).get(key, [])
        else:
            value = value[int(index)] if isinstance(value, list) and index.isdigit() else None
            allowed = _inner(allowed, "item_type", "value_type")
    return value, allowed


def _explain(problem: str, place: str, value: Any, allowed: list[msgspec.inspect.Type]) -> str:
    inside = f"{place}." if place else ""
    keys = list(_fields(allowed))
    if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", problem, re.DOTALL):
        near = closest(unknown[1], keys)
        fix = f"Did you mean {inside}{near}?" if near else f"The settings here are {', '.join(keys)}."
        return f"{inside}{unknown[1]} is not a setting. {fix}"
    if missing := re.fullmatch(r"Object missing required field `(.*)`", problem):
        near = closest(missing[1], [key for key in value or () if key not in keys])
        return f"{inside}{missing[1]} is missing. " + (f"Is {inside}{near} meant to be it?" if near else "Add it.")
    place = place or "the top level"
    shown = "" if value is None or isinstance(value, dict) else json.dumps(value, ensure_ascii=False, default=str)[:60]
    if problem.startswith("Invalid enum value"):
        choices = _choices(allowed)
        return f"{place} cannot be {shown}.{did_you_mean(str(value), choices)} The choices are {', '.join(choices)}."
    if problem.startswith("Expected "):
        expected, _, got = re.sub(r"`([\w |]+)`", _in_words, problem.removeprefix("Expected ")).partition(", got ")
        found = shown or got
        is_quoted = "number" in expected and isinstance(value, str) and re.fullmatch(r"-?[0-9.]+(e-?[0-9]+)?", value)
        fix = " Remove the quotes." if is_quoted else ""
        return f"{place} must be {expected}" + (f", not {found}.{fix}" if found else ".")
    return f"{place}: {problem.rstrip('.')}."


def _in_words(types: re.Match[str]) -> str:
    names = [name for name in types[1].split(" | ") if name != "null"] or ["null"]
    return " or ".join(_TYPE_WORDS.get(name, name) for name in names)
