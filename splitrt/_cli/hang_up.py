"""Outliving the terminal, or the program that reads our output, so that a run still ends in order."""

import errno
import io
import signal
import sys
from typing import Any, TextIO

from splitrt._platform import interrupt_once_on

#: What a write gives once a pipe has no reader, and once a terminal is closed.
_NOBODY_READS = (errno.EPIPE, errno.EIO)


def survive_hang_ups() -> None:
    """A closed terminal ends the command as Ctrl-C does, unless under nohup. Output that nobody reads is dropped."""
    if not hasattr(signal, "SIGHUP"):
        return
    interrupt_once_on(signal.SIGHUP)  # Both the shell and the kernel send it.
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is not None and stream is getattr(sys, f"__{name}__"):
            setattr(sys, name, _forgiving(stream))


class _ForgivingFile(io.FileIO):
    def write(self, data: Any, /) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if error.errno not in _NOBODY_READS or self.seekable():  # A failing disk is no closed terminal.
                raise
            return len(data)


def _forgiving(stream: TextIO) -> TextIO:
    stream.flush()
    file = io.BufferedWriter(_ForgivingFile(stream.fileno(), "w", closefd=False))
    return io.TextIOWrapper(file, stream.encoding, stream.errors, line_buffering=True)
