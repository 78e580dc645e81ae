"""Outliving the terminal, or the program that reads our output, so that a run still ends in order."""

import errno
import io
import signal
import sys
from typing import Any, NoReturn, TextIO

#: What a write gives once a pipe has no reader, and once a terminal is closed.
_NOBODY_READS = (errno.EPIPE, errno.EIO)


def survive_hang_ups() -> None:
    """A closed terminal ends the command as Ctrl-C does, unless under nohup. Output that nobody reads is dropped."""
    if not hasattr(signal, "SIGHUP"):
        return
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, _interrupt_once)
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is not None and stream is getattr(sys, f"__{name}__"):
            setattr(sys, name, _forgiving(stream))


def _interrupt_once(*_: object) -> NoReturn:
    """Both the shell and the kernel send the signal, and the second would cut the report short."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    raise KeyboardInterrupt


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
