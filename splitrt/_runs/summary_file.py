"""Keeping `summary.json` whole and up to date, without writing the earlier rounds again.

The name belongs in turn to one of two hidden copies. The one that lacks it is given the new rounds and a new ending,
and then takes the name. So the name never leads to a half-written file, even after a kill.
"""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path

import msgspec

from splitrt._files import link_atomic, write_atomic
from splitrt._runs.growing_file import GrowingFile
from splitrt._runs.records import Round, Summary

_OPENING = b'{\n  "rounds": ['
_LINE_START = b"\n    "


class SummaryFile:
    """A round takes one line, and all that may change comes after the rounds."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._copies = [_Copy(path.with_name(f".summary.{turn}")) for turn in range(2)]

    def write(self, summary: Summary, rounds: Sequence[Round]) -> None:
        """`rounds` stand in for those of `summary`."""
        fields = {name: value for name, value in msgspec.structs.asdict(summary).items() if name != "rounds"}
        ending = b"\n  ]," + msgspec.json.format(msgspec.json.encode(fields)).removeprefix(b"{") + b"\n"
        spare, named = self._copies
        was_rewritten = spare.update(rounds, ending)
        link_atomic(spare.path, self._path)
        self._copies.reverse()
        if was_rewritten:  # Now, while all the rounds are likely to be in memory.
            named.update(rounds, ending)

    def remove_copies(self) -> None:
        for copy in self._copies:
            with contextlib.suppress(OSError):
                copy.path.unlink()


class _Copy(GrowingFile):
    _ending_bytes = 0

    def update(self, rounds: Sequence[Round], ending: bytes) -> bool:
        """Returns whether it had to be written whole."""
        new = self.lacking(rounds)
        # Any further name, as in a backup made of hard links, must keep its content.
        if is_rewritten := new is None or self.path.stat().st_nlink > 1:
            write_atomic(self.path, [_OPENING, *map(_line, rounds), ending])
        else:
            with self.path.open("r+b") as file:
                file.seek(-self._ending_bytes, os.SEEK_END)
                file.write(b"".join([*map(_line, new or ()), ending]))
                file.truncate()
                os.fsync(file.fileno())
        self._ending_bytes = len(ending)
        self.now_holds(rounds)
        return is_rewritten


def _line(finished: Round) -> bytes:
    return b"," * (finished.round > 1) + _LINE_START + msgspec.json.encode(finished)


def last_two_rounds(text: bytes) -> bytes:
    """The text without the earlier rounds. One that is laid out otherwise, as by an earlier release, stays whole."""
    start = _LINE_START + b'{"round":'
    cut = text.rfind(start, 0, max(0, text.rfind(start)))
    return _OPENING + text[cut:] if cut > 0 and text.startswith(_OPENING) else text
