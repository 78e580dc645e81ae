"""What commands print: sentences and tables, made safe for a terminal and wrapped to its width."""

import re
from typing import Any

from rich.cells import cell_len
from rich.console import Console, RenderableType

from splitrt._words import printable

#: An indented line that the user is meant to copy.
_COMMAND = re.compile(r"\s+(splitrt|ssh|scp|pip|sudo|\S+ -m pip) ")
#: With the spaces before it. In a command, a quoted argument is one word.
_WORD = re.compile(r" *[^ ]+")
_ARGUMENT = re.compile(r""" *(?:'[^']*'|"[^"]*"|[^ ])+""")
_CONTINUATION = " \\"


class PlainConsole(Console):
    """Names and messages are text, never markup. A file or a pipe gets whole lines."""

    def __init__(self, *, stderr: bool = False) -> None:
        super().__init__(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=stderr)
        if not self.is_terminal:
            self.width = 10_000

    def print(self, *objects: Any, **options: Any) -> None:
        shown = (wrap(printable(each), self.width) if isinstance(each, str) else each for each in objects)
        super().print(*shown, **options)


def say(*paragraphs: RenderableType, style: str | None = None, err: bool = False) -> None:
    """Each on lines of its own, so that "" leaves an empty one."""
    console = PlainConsole(stderr=err)
    for each in paragraphs:
        console.print(each, style=style)


def further_steps(sequential: bool, replay: int) -> list[str]:
    """A sentence for each kind that a plan has."""
    sentences = ["A shared part-2 steps after each client's batch."] * sequential
    return sentences + [f"Replayed steps after each fresh batch: {replay}."] * bool(replay)


def wrap(text: str, columns: int) -> str:
    """Unlike rich's own wrapping, this keeps a long path whole, and a command fit to paste into a shell."""
    return "\n".join(_wrap_line(line, columns) for line in text.split("\n"))


def _wrap_line(line: str, columns: int) -> str:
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
