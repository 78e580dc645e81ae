"""Reading the files that users write, however they were saved, and writing files that are never half there."""

import codecs
import contextlib
import difflib
import json
import os
import re
import secrets
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import msgspec.inspect

from splitrt._errors import InputError

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

T = TypeVar("T")

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Without a mark, the zero bytes of an ASCII first character give a wide encoding away.
_ZEROS = {
    rb"[^\0]\0\0\0": "utf-32-le",
    rb"\0\0\0[^\0]": "utf-32-be",
    rb"[^\0]\0": "utf-16-le",
    rb"\0[^\0]": "utf-16-be",
}
_TYPE_WORDS = {
    "int": "a whole number",
    "float": "a number",
    "str": "text",
    "bool": "true or false",
    "array": "a list",
    "object": "a table",
}


def read_text(path: Path) -> str:
    """The file's text with Unix line ends, from UTF-8, UTF-16 or UTF-32."""
    try:
        data = Path(path).read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.{_similar_file(Path(path))}") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Name a file in it.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(f"{path}, line {line}: this is not {encoding.upper()} text. Save the file as UTF-8.") from None
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff"))


def _encoding(data: bytes) -> str:
    marked = (encoding for mark, encoding in _MARKS.items() if data.startswith(mark))
    unmarked = (encoding for zeros, encoding in _ZEROS.items() if re.match(zeros, data))
    return next(marked, None) or next(unmarked, "utf-8")


def _similar_file(path: Path) -> str:
    try:
        return did_you_mean(path.name, (sibling.name for sibling in path.parent.iterdir()))
    except OSError:
        return ""


def parse_toml(text: str) -> dict[str, Any]:
    """Raises ValueError unless the text is TOML."""
    return tomllib.loads(text)


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return parse_toml(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1]
        raise InputError(f"{path} is not valid TOML: {error}.{_syntax_hint(line)}") from None


def read_json(path: Path) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        table: dict[str, Any] = {}
        for key, value in pairs:
            if key in table:
                raise InputError(f"{path}: an object has the key {key!r} twice. Remove one.")
            table[key] = value
        return table

    text = read_text(path)
    try:
        return json.loads(text, object_pairs_hook=without_repeats)
    except (ValueError, RecursionError) as error:
        line = text.split("\n")[error.lineno - 1] if isinstance(error, json.JSONDecodeError) else ""
        raise InputError(f"{path} is not valid JSON: {error}.{_syntax_hint(line)}") from None


def _syntax_hint(line: str) -> str:
    if re.search("[“”„‘’]", line):
        return ' Replace the curly quotes on that line with straight ones (").'
    if "\N{NO-BREAK SPACE}" in line:
        return " Replace the no-break spaces on that line with plain ones."
    if "\\" in line:
        return " Write paths with / in place of \\."
    if re.search(r"=\s*\d*\s*[^\W\d]", line) and not re.search("[\"']", line):
        return ' Text needs quotes, as in "10Mbit"; true and false are lower case.'
    return ""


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


def closest(word: str, options: Iterable[str]) -> str | None:
    """The option that `word` is most likely a slip for, if any."""
    by_folded = {option.casefold(): option for option in options}
    folded = word.casefold()
    near = difflib.get_close_matches(folded, by_folded, n=1, cutoff=0.7)
    near = near or [option for option in by_folded if len(folded) > 2 and folded in option]
    return by_folded[near[0]] if near else None


def did_you_mean(word: str, options: Iterable[str]) -> str:
    near = closest(word, options)
    return f" Did you mean {near}?" if near else ""


def write_atomic(path: Path, data: bytes, *, private: bool = False) -> None:
    """Replace the file, so that after a crash or an OSError it holds either the old or the new data."""
    temporary = path.with_name(f".{secrets.token_hex(8)}.tmp")
    descriptor = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if private else 0o666)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise
    # This makes the rename survive a power cut. Some network file systems cannot sync a folder.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
