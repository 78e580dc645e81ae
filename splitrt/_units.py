"""Sizes, rates and times, as people write and read them."""

import math
import re

from splitrt._errors import InputError

_QUANTITY = re.compile(r"((?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(.*)")
_SIZE_UNIT = re.compile(r"(?:(?P<prefix>[kmgt])(?P<binary>i)?)?(?P<byte>b|bytes?)?", re.IGNORECASE)
_RATE_UNIT = re.compile(
    r"(?:(?P<prefix>[kmgt])(?P<binary>i)?)?(?P<what>bits?|bytes?|b)?(?P<per>ps|/s|/sec)?", re.IGNORECASE
)
_POWERS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


def parse_bytes(size: str | float) -> int:
    """A positive size in bytes. MB is 10^6; MiB and a bare M (as in Slurm and systemd) are 2^20."""
    error = InputError(f"{size!r} is not a size. Write a positive number and a unit, such as 512MB or 0.5GiB.")
    number, unit = _split(size, _SIZE_UNIT, error)
    base = 1000 if unit["byte"] and not unit["binary"] else 1024
    total = number * base ** _POWERS[(unit["prefix"] or "").lower()]
    if not 1 <= total < 2**63:
        raise error
    return round(total)


def parse_mbit(rate: str | float) -> float:
    """A positive rate in 10^6 bits a second, which is also the unit of a bare number."""
    error = InputError(f"{rate!r} is not a rate. Write a positive number and a unit, such as 10Mbit or 1.5MB/s.")
    number, unit = _split(rate, _RATE_UNIT, error)
    if not unit[0]:
        return number
    what, per = unit["what"] or "", unit["per"] or ""
    if what == "B" and per in ("", "PS"):
        raise InputError(f"{rate!r} could mean bits or bytes a second. Write bits as 10Mbit, and bytes as 10MB/s.")
    bits = 8 if what == "B" or what.lower().startswith("byte") else 1
    base = 1024 if unit["binary"] else 1000
    return float(number * bits * base ** _POWERS[(unit["prefix"] or "").lower()] / 1e6)


def _split(quantity: str | float, units: re.Pattern[str], error: InputError) -> tuple[float, re.Match[str]]:
    parts = _QUANTITY.fullmatch(str(quantity).strip())
    unit = parts and units.fullmatch("".join(parts[2].split()))
    if not parts or not unit or not 0 < float(parts[1]) < math.inf:
        raise error
    return float(parts[1]), unit


def format_bytes(count: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if abs(count) < 1023.5:
            return f"{_three_digits(count)} {unit}"
        count /= 1024
    return f"{_three_digits(count)} TiB"


def format_ms(ms: float) -> str:
    if not math.isfinite(ms) or abs(ms) < 999.5:
        return f"{_three_digits(ms)} ms"
    if ms < 119_500:
        return f"{_three_digits(ms / 1000)} s"
    minutes, seconds = divmod(round(ms / 1000), 60)
    if minutes < 60:
        return f"{minutes} min {seconds} s"
    return f"{minutes // 60} h {minutes % 60} min"


def _three_digits(number: float) -> str:
    return f"{number:.0f}" if abs(number) >= 100 else f"{round(number, 3):.3g}"
