"""Reading the files that users write, however they were saved, and writing files that are never half there."""

import contextlib
import functools
import io
import json
import os
import re
import secrets
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote_to_bytes

from splitrt import _limits as limits
from splitrt._errors import InputError
from splitrt._units import format_bytes
from splitrt._words import did_you_mean

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

#: What `text_lines` gives for bytes of an older code page.
NOT_UNICODE = "\N{REPLACEMENT CHARACTER}"
_PIECE_BYTES = 1 << 20
#: So much of a faulty line is searched for a likely cause.
_HINT_CHARACTERS = 300
#: A dotted key of too many parts. It is refused unparsed, as tomllib's time and memory grow with their square.
_DEEP_KEY = re.compile(rf"""(?:\.[ \t]*(?:[\w-]+|"(?:[^"\\\n]|\\.)*"|'[^'\n]*')[ \t]*){{{limits.DEPTH + 1}}}[=.\]]""")


@contextlib.contextmanager
def reading(path: Path) -> Iterator[IO[bytes]]:
    """Open a file that the user named."""
    try:
        with Path(path).open("rb") as file:
            yield file
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.{_similar_file(Path(path))}") from None
    except OSError as error:
        if os.path.isdir(path):  # noqa: PTH112 (Path's own can raise.) Windows calls this a lack of permission.
            raise InputError(f"{path} is a folder. Name a file in it.") from None
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def too_large(where: object, most_bytes: int, fix: str) -> InputError:
    return InputError(f"{where} is larger than {format_bytes(most_bytes)}, which is the limit. {fix}")


def read_text(
    path: Path,
    most_bytes: int = limits.TOML_BYTES,
    *,
    if_too_large: str = "Check that it is the file that you meant.",
    errors: str = "strict",
) -> str:
    """The file's text with Unix line ends, from UTF-8, UTF-16 or UTF-32."""
    with reading(path) as file:
        data = file.read(most_bytes + 1)  # A pipe or a device has no size to ask for.
    if len(data) > most_bytes:
        raise too_large(path, most_bytes, if_too_large)
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding, errors)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(error.encoding, "replace").count("\n") + 1
        raise InputError(
            f"{path}, line {line}: this is not valid {error.encoding.upper()}. Save the file as UTF-8."
        ) from None
    # Some programs write two returns before each line feed.
    return text.lstrip("\ufeff").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def text_lines(path: Path) -> Iterator[str]:
    """The lines of a file that may be too large for `read_text`, from the same encodings."""
    with reading(path) as file:
        encoding = json.detect_encoding(file.read(4))
        file.seek(0)
        yield from io.TextIOWrapper(file, encoding, "replace")


def _similar_file(path: Path) -> str:
    try:
        return did_you_mean(path.name, (sibling.name for sibling in path.parent.iterdir()))
    except OSError:
        return ""


def parse_toml(text: str, where: object = "the value") -> dict[str, Any]:
    """Raises ValueError unless the text is TOML, and InputError if it is past a limit."""
    if _DEEP_KEY.search(text):
        raise limits.too_deep(where)
    try:
        parsed = tomllib.loads(text)
    except RecursionError:
        raise limits.too_deep(where) from None
    limits.check_depth(parsed, where)
    return parsed


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return parse_toml(text, path)
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1]
        raise InputError(f"{path} is not valid TOML: {error}.{_syntax_hint(line[:_HINT_CHARACTERS])}") from None


def read_json(path: Path) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        table = dict(pairs)
        if len(table) < len(pairs):
            ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
            raise InputError(f"{path}: an object has the key {key!r} twice. Remove one.")
        return table

    text = read_text(path, limits.JSON_BYTES)
    # Counted beforehand, as parsing takes up to thirty times the file's size in memory. Marks inside strings count too.
    fix = "Describe fewer devices or layers."
    limits.check_count(text.count(","), limits.JSON_VALUES, "values", path, fix)
    limits.check_count(text.count("[") + text.count("{"), limits.JSON_CONTAINERS, "lists and objects", path, fix)
    try:
        parsed = json.loads(text, object_pairs_hook=without_repeats)
    except RecursionError:
        raise limits.too_deep(f"{path} is not valid JSON for splitrt: it") from None
    except ValueError as error:
        hint = _json_hint(text, error.pos) if isinstance(error, json.JSONDecodeError) else ""
        raise InputError(f"{path} is not valid JSON: {error}.{hint}") from None
    limits.check_depth(parsed, path)
    return parsed


def _json_hint(text: str, position: int) -> str:
    before, after = text[max(0, position - _HINT_CHARACTERS) : position], text[position : position + _HINT_CHARACTERS]
    if not (before + after).strip():
        return " The file is empty."
    if after.startswith(("//", "/*", "#")):
        return " JSON has no comments. Remove it."
    if re.search(r",\s*[\]}]$", before + after[:1]) or re.match(r",\s*[\]}]", after):
        return " Remove the comma after the last entry."
    return _syntax_hint(before.rpartition("\n")[2] + after.partition("\n")[0])


def _syntax_hint(line: str) -> str:
    if line.startswith("```"):
        return " Remove the lines of backticks around the text."
    if re.search("[“”„‘’]", line):
        return ' Replace the curly quotes on that line with straight ones (").'
    if "\N{NO-BREAK SPACE}" in line:
        return " Replace the no-break spaces on that line with plain ones."
    if "\\" in line:
        return " Write paths with / in place of \\."
    if re.search(r"=\s*\d*\s*[^\W\d]", line) and not re.search("[\"']", line):
        return ' Text needs quotes, as in "10Mbit"; true and false are lower case.'
    return ""


def readable(text: str) -> str:
    """Text that JSON can hold. A file's name, and so an error about it, may have bytes that are not UTF-8."""
    return text.encode(errors="backslashreplace").decode()


def stored_path(path: Path) -> str:
    """An absolute path as text that JSON can hold, and from which `path_from` gets every byte back."""
    return str(path) if readable(str(path)) == str(path) else path.as_uri()


def path_from(stored: str) -> Path:
    is_uri = stored.startswith("file://")
    return Path(os.fsdecode(unquote_to_bytes(stored.removeprefix("file://"))) if is_uri else stored)


def write_file(path: Path, data: bytes, *, private: bool = False) -> None:
    """Write something that the user asked for, with any folders above it."""
    with _failing_clearly(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomic(path, data, private=private)


@contextlib.contextmanager
def appending(path: Path) -> Iterator[IO[bytes]]:
    """The file can be read too."""
    with _failing_clearly(path), path.open("a+b") as file:
        yield file


@contextlib.contextmanager
def _failing_clearly(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        fix = "Check the path, its permissions and the room on the disk."
        raise InputError(f"Cannot write {path}: {error.strerror}. {fix}") from None


def link_atomic(source: Path, target: Path) -> None:
    """Make `target` a second name of `source`, or a copy on a file system without hard links."""
    if target.exists() and target.samefile(source):
        return
    temporary = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        os.link(source, temporary)
    except OSError:
        write_atomic(target, pieces_of(source))
    else:
        temporary.replace(target)


def pieces_of(file: Path) -> Iterator[bytes]:
    with file.open("rb") as opened:
        while piece := opened.read(_PIECE_BYTES):
            yield piece


def write_atomic(path: Path, data: bytes | Iterable[bytes | memoryview], *, private: bool = False) -> None:
    """Replace the file, so that after a crash or an OSError it holds either the old or the new data."""
    temporary = path.with_name(f".{secrets.token_hex(8)}.tmp")
    opener = functools.partial(os.open, mode=0o600 if private else 0o666)
    try:
        with open(temporary, "xb", opener=opener) as file:
            file.writelines([data] if isinstance(data, bytes) else data)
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
