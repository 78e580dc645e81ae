"""A rich console whose sentences wrap between words."""

from typing import Any

from rich.console import Console

from splitrt._cli.text import wrap


class WrappingConsole(Console):
    """Unlike rich's own wrapping, this keeps a long path whole and a command fit to paste."""

    def print(self, *objects: Any, **options: Any) -> None:
        if self.is_terminal:
            objects = tuple(wrap(each, self.width) if isinstance(each, str) else each for each in objects)
        super().print(*objects, **options)
