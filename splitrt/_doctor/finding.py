"""What a check reports."""

from typing import Literal

from msgspec import Struct


class Finding(Struct):
    """The outcome of one check, and what to do about it."""

    subject: str
    #: A note is something that limits the machine, and stops nothing by itself.
    verdict: Literal["ok", "note", "failed"]
    text: str
    fix: str = ""

    def __str__(self) -> str:
        return f"{self.subject}: {self.text} {self.fix}".rstrip()
