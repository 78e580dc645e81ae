"""A wheel of the splitrt that is running, for devices. It needs no index, checkout or build tool."""

import base64
import hashlib
import importlib.metadata
import io
import zipfile
from pathlib import Path

from splitrt._version import __version__

WHEEL_NAME = f"splitrt-{__version__}-py3-none-any.whl"
_PACKAGE = Path(__file__).resolve().parents[1]


def device_wheel() -> bytes:
    files = {
        path.relative_to(_PACKAGE.parent).as_posix(): path.read_bytes()
        for path in sorted(_PACKAGE.rglob("*"))
        if path.is_file() and "__pycache__" not in path.parts
    }
    info = f"splitrt-{__version__}.dist-info"
    installed = importlib.metadata.metadata("splitrt")
    metadata = ["Metadata-Version: 2.1", "Name: splitrt", f"Version: {__version__}"]
    metadata += [f"{key}: {line}" for key in ("Provides-Extra", "Requires-Dist") for line in installed.get_all(key, [])]
    files[f"{info}/METADATA"] = _lines(*metadata)
    files[f"{info}/WHEEL"] = _lines(
        "Wheel-Version: 1.0", "Generator: splitrt", "Root-Is-Purelib: true", "Tag: py3-none-any"
    )
    files[f"{info}/entry_points.txt"] = _lines("[console_scripts]", "splitrt = splitrt._cli.main:main")
    records = [f"{name},sha256={_digest(data)},{len(data)}" for name, data in files.items()]
    files[f"{info}/RECORD"] = _lines(*records, f"{info}/RECORD,,")
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as wheel:
        for name, data in files.items():
            wheel.writestr(name, data)
    return archive.getvalue()


def _lines(*lines: str) -> bytes:
    return "".join(f"{line}\n" for line in lines).encode()


def _digest(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()
