"""The processors that a user can name. This imports no torch, so that a slip is reported at once."""

import re

from splitrt._errors import InputError


def device_name(text: str, where: str = "--device") -> str:
    """In its plain spelling. Whether the machine has that device is for torch to say."""
    name = text.strip().lower()
    if not re.fullmatch(r"auto|cpu|cuda(:[0-9]+)?", name):
        raise InputError(f"{where} {text} is not a device. Use cpu, cuda, cuda:N or auto.")
    return name
