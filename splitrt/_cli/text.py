"""Text from users and from other devices, made safe for a terminal and wrapped to its width."""

import os
import re
import sys
from typing import IO, Any

import typer

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
#: An indented line that the user is meant to copy.
_COMMAND = re.compile(r"\s+(splitrt|ssh|scp|pip|sudo) ")
#: With the spaces before it. In a command, a quoted argument is one word.
_WORD = re.compile(r" *[^ ]+")
_ARGUMENT = re.compile(r""" *(?:'[^']*'|"[^"]*"|[^ ])+""")
_CONTINUATION = " \\"


def printable(text: str) -> str:
    return _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", text)


def say(text: str, *, err: bool = False) -> None:
    typer.echo(wrapped(printable(text), sys.stderr if err else sys.stdout), err=err)


def wrapped(text: str, stream: IO[Any]) -> str:
    """As it should be written to this stream. A file or a pipe gets whole lines."""
    try:
        columns = os.get_terminal_size(stream.fileno()).columns
    except (OSError, ValueError, AttributeError):
        return text
    return wrap(text, columns) if columns else text


def wrap(text: str, columns: int) -> str:
    """Break lines between words only, so that a path stays whole. A command can still be pasted into a shell."""
    return "\n".join(_wrap_line(line, columns) for line in text.split("\n"))


def _wrap_line(line: str, columns: int) -> str:
    from rich.cells import cell_len

    if cell_len(line) <= columns:
        return line
    indent = " " * (len(line) - len(line.lstrip(" ")))
    words, ending = _WORD.findall(line), ""
    if _COMMAND.match(line):
        words, ending, indent = _ARGUMENT.findall(line), _CONTINUATION, f"{indent}  "
    lines = words[:1]
    for word in words[1:]:
        if cell_len(lines[-1] + word + ending) <= columns:
            lines[-1] += word
        else:
            lines.append(indent + word.lstrip(" "))
    return f"{ending}\n".join(lines)
