"""From parsed TOML or JSON to typed settings, with errors in the user's terms."""

import json
import re
from collections.abc import Mapping
from typing import Any, TypeVar

import msgspec
import msgspec.inspect

from splitrt._errors import InputError
from splitrt._words import closest, did_you_mean

T = TypeVar("T")

_TYPE_WORDS = {
    "int": "a whole number",
    "float": "a number",
    "str": "text",
    "bool": "true or false",
    "array": "a list",
    "object": "a table",
}


def refuse_newer(raw: Mapping[str, Any], known: int, where: object) -> None:
    """A file without a `format` has the first one. That of a later release must not be half understood."""
    if isinstance(version := raw.get("format"), int) and version > known:
        raise InputError(f"{where} has format {version}, and this splitrt reads up to {known}. Upgrade splitrt.")


def convert(raw: Any, kind: type[T], where: str, *, prefix: str = "") -> T:
    """Parsed TOML or JSON as a `kind`. Unknown keys are refused by Structs with `forbid_unknown_fields`.

    `where` names the file, and `prefix` the place of `raw` in it.
    """
    try:
        return msgspec.convert(raw, kind)
    except msgspec.ValidationError as error:
        problem, _, at = str(error).partition(" - at `$")
        at = at.removesuffix("`")
        raise InputError(f"{where}: {_explain(problem, (prefix + at).lstrip('.'), *_follow(at, raw, kind))}") from None


def _follow(at: str, value: Any, kind: Any) -> tuple[Any, list[msgspec.inspect.Type]]:
    """The value at one of msgspec's paths (None if the path hides a key), and the types allowed there."""

    def members(info: msgspec.inspect.Type) -> list[msgspec.inspect.Type]:
        if isinstance(info, msgspec.inspect.Metadata):
            return members(info.type)
        return [part for member in info.types for part in members(member)] if hasattr(info, "types") else [info]

    allowed = members(msgspec.inspect.type_info(kind))
    for key, index in re.findall(r"\.([^.\[]+)|\[(\d+|\.\.\.)\]", at):
        if key:
            value = value.get(key) if isinstance(value, dict) else None
            inner = [
                field.type for info in allowed for field in getattr(info, "fields", ()) if field.encode_name == key
            ]
        else:
            value = value[int(index)] if isinstance(value, list) and index.isdigit() else None
            inner = [
                getattr(info, name) for info in allowed for name in ("item_type", "value_type") if hasattr(info, name)
            ]
        allowed = [member for info in inner for member in members(info)]
    return value, allowed


def _explain(problem: str, place: str, value: Any, allowed: list[msgspec.inspect.Type]) -> str:
    inside = f"{place}." if place else ""
    keys = [field.encode_name for info in allowed for field in getattr(info, "fields", ())]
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
        choices = [str(choice) for info in allowed for choice in getattr(info, "values", ())]
        return f"{place} cannot be {shown}.{did_you_mean(str(value), choices)} The choices are {', '.join(choices)}."
    if problem.startswith("Expected "):
        expected, _, got = re.sub(r"`([\w |]+)`", _in_words, problem.removeprefix("Expected ")).partition(", got ")
        found = shown or got
        return f"{place} must be {expected}" + (f", not {found}." if found else ".")
    return f"{place}: {problem.rstrip('.')}."


def _in_words(types: re.Match[str]) -> str:
    names = [name for name in types[1].split(" | ") if name != "null"] or ["null"]
    return " or ".join(_TYPE_WORDS.get(name, name) for name in names)
