"""Digests of the user's files that a job loads, by which two devices or two runs find that their code differs."""

import ast
import hashlib
import io
import os
import tokenize
from collections.abc import Iterable, Iterator, Mapping
from importlib.util import decode_source
from pathlib import Path

from msgspec import Struct

from splitrt._job.code import Code
from splitrt._job.modules import loaded_files
from splitrt._job.objects import is_object, object_digest
from splitrt._job.references import references
from splitrt._job.settings import Job

_DIGEST_CHARACTERS = 16
_IMPORT_FUNCTIONS = ("import_module", "__import__")
_FORMATTED_STRINGS = {"FSTRING_START": 1, "FSTRING_END": -1}


def code_digests(settings: Job | Struct | Iterable[Struct], code: Code) -> dict[str, str]:
    """By path from the code folder, each file that these settings name, and each that those import from there.

    `settings` is a job, or those of its tables that a device uses. No code is run, and absent files are left out.
    An object from Python is listed by its reference.
    """
    if code.folder is None:
        return {}
    if isinstance(settings, Job):
        settings = settings.model, settings.data, settings.train, settings.plan, settings.wire
    tables = [settings] if isinstance(settings, Struct) else settings
    folders = [code.folder]
    waiting: list[Path] = []
    objects: dict[str, str] = {}
    for table in tables:
        for reference in references(table).values():
            source = reference.rpartition(":")[0]
            if is_object(reference):
                objects[reference] = object_digest(reference) or ""
            elif not source.endswith(".py"):
                waiting += module_files(source, [code.folder])
            elif code.may_read(file := (code.folder / source).resolve()):
                waiting.append(file)
                folders.append(file.parent)
    digests: dict[Path, str] = {}
    while waiting:
        file = waiting.pop().resolve()
        if file not in digests and code.may_read(file) and os.access(file, os.R_OK) and file.is_file():
            content = file.read_bytes()
            digests[file] = hashlib.sha256(_essence(content)).hexdigest()[:_DIGEST_CHARACTERS]
            waiting += imported_files(content, file, folders)
    return objects | {Path(os.path.relpath(file, code.folder)).as_posix(): digests[file] for file in sorted(digests)}


def differences(ours: Mapping[str, str], theirs: Mapping[str, str]) -> list[str]:
    """The files that both have, and that differ."""
    return sorted(name for name in ours.keys() & theirs.keys() if ours[name] != theirs[name])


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


def imported_files(content: bytes, file: Path, folders: list[Path]) -> Iterator[Path]:
    """The files that the imports anywhere in this one may mean."""
    try:
        tree = ast.parse(content)
    except (SyntaxError, ValueError):
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from module_files(alias.name, folders)
        elif isinstance(node, ast.ImportFrom):
            roots = list(file.parents)[node.level - 1 : node.level] if node.level else folders
            for alias in node.names:
                yield from module_files(".".join(filter(None, (node.module, alias.name))), roots)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2] in _IMPORT_FUNCTIONS:
            name = node.args[0] if node.args else None
            if isinstance(name, ast.Constant) and isinstance(name.value, str) and not name.value.startswith("."):
                yield from module_files(name.value, folders)
            else:
                yield from loaded_files(folders)


def module_files(name: str, folders: list[Path]) -> Iterator[Path]:
    """Where a module and the packages above it would be."""
    parts = name.split(".")
    for folder in folders:
        for depth in range(1, len(parts) + 1):
            if not parts[depth - 1].isidentifier():
                break
            path = folder.joinpath(*parts[:depth])
            yield from (path / "__init__.py", path.with_suffix(".py"))
