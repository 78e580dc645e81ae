"""Reading the files that users write, however they were saved, and writing files that are never half there."""

import codecs
import contextlib
import functools
import json
import os
import re
import secrets
import sys
from pathlib import Path
from typing import Any

from splitrt._errors import InputError
from splitrt._words import did_you_mean

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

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


def read_text(path: Path) -> str:
    """The file's text with Unix line ends, from UTF-8, UTF-16 or UTF-32."""
    try:
        data = Path(path).read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.{_similar_file(Path(path))}") from None
    except OSError as error:
        if os.path.isdir(path):  # noqa: PTH112 (Path's own can raise.) Windows calls this a lack of permission.
            raise InputError(f"{path} is a folder. Name a file in it.") from None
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


def write_file(path: Path, data: bytes) -> None:
    """Write something that the user asked for, with any folders above it."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomic(path, data)
    except OSError as error:
        fix = "Check the path, its permissions and the room on the disk."
        raise InputError(f"Cannot write {path}: {error.strerror}. {fix}") from None


def write_atomic(path: Path, data: bytes, *, private: bool = False) -> None:
    """Replace the file, so that after a crash or an OSError it holds either the old or the new data."""
    temporary = path.with_name(f".{secrets.token_hex(8)}.tmp")
    opener = functools.partial(os.open, mode=0o600 if private else 0o666)
    try:
        with open(temporary, "xb", opener=opener) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except BaseException:
        with contextlib.suppress(OSError):
            temporary.unlink()
        raise
    # This makes the rename survive a power cut. Windows and some network file systems cannot sync a folder.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
