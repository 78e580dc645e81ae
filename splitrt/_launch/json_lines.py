"""One message as a line of JSON, for the launchers' pipes. msgspec's own JSON cannot hold a path that is not UTF-8."""

import json
from typing import Any

import msgspec


def encode_line(message: object) -> bytes:
    return json.dumps(msgspec.to_builtins(message)).encode() + b"\n"


def decode_line(line: bytes, kind: Any) -> Any:
    """Raises ValueError if it is no such message."""
    return msgspec.convert(json.loads(line), kind)
