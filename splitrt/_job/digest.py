"""Digests of the user's files that a job loads, by which two devices or two runs find that their code differs."""

import hashlib
import io
import os
import tokenize
from collections.abc import Iterable, Mapping
from importlib.util import decode_source
from pathlib import Path

from msgspec import Struct

from splitrt._job.code import Code
from splitrt._job.imports import reached_files
from splitrt._job.objects import is_object, object_digest
from splitrt._job.references import references
from splitrt._job.settings import Job

_DIGEST_CHARACTERS = 16
_FORMATTED_STRINGS = {"FSTRING_START": 1, "FSTRING_END": -1}


def code_digests(settings: Job | Struct | Iterable[Struct], code: Code) -> dict[str, str]:
    """By path from the code folder, each file that these settings name, and each that those import from there.

    `settings` is a job, or those of its tables that a device uses. No code is run, and absent files are left out.
    An object from Python is listed by its reference.
    """
    if code.folder is None:
        return {}
    if isinstance(settings, Job):
        settings = settings.tables_with_code
    tables = [settings] if isinstance(settings, Struct) else settings
    named = [reference for table in tables for reference in references(table).values()]
    objects = {reference: object_digest(reference) or "" for reference in named if is_object(reference)}
    sources = {reference.rpartition(":")[0] for reference in named if reference not in objects}
    sources = {str((code.folder / each).resolve()) if each.endswith(".py") else each for each in sources}
    files = {file.resolve() for file in reached_files(sources, code.folder, lambda path: code.may_read(path.resolve()))}
    return objects | {
        Path(os.path.relpath(file, code.folder)).as_posix(): _digest(file)
        for file in sorted(files)
        if os.access(file, os.R_OK)
    }


def differences(ours: Mapping[str, str], theirs: Mapping[str, str]) -> list[str]:
    """The files that both have, and that differ."""
    return sorted(name for name in ours.keys() & theirs.keys() if ours[name] != theirs[name])


def _digest(file: Path) -> str:
    return hashlib.sha256(_essence(file.read_bytes())).hexdigest()[:_DIGEST_CHARACTERS]


def _essence(content: bytes) -> bytes:
    """Source without its comments, blank lines and line endings. Not its syntax tree, which varies with Python."""
    try:
        text = decode_source(content)
        tokens = list(tokenize.generate_tokens(io.StringIO(text).readline))
    except (SyntaxError, ValueError, tokenize.TokenError):
        return content
    lines: list[str | None] = list(text.split("\n"))
    # Only lines that end in one of these tokens are touched, so the inside of a long string stays as it is.
    depth = 0
    for token in tokens:
        row, column = token.start
        # Python 3.12 takes an f-string apart, where earlier ones give a single token.
        depth += _FORMATTED_STRINGS.get(tokenize.tok_name[token.type], 0)
        if not depth and token.type in (tokenize.COMMENT, tokenize.NL, tokenize.NEWLINE) and row <= len(lines):
            lines[row - 1] = (lines[row - 1] or "")[:column].rstrip() or None
    return "\n".join(line for line in lines if line is not None).rstrip().encode()
