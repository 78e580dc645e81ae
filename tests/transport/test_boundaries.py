"""What the transport stays clear of: torch, and peers of another version."""

import subprocess
import sys

import pytest

from splitrt._transport import frames
from splitrt._transport.limits import WireError

IMPORT_ALL = """
import importlib, pkgutil, sys
import splitrt._transport as transport

for module in pkgutil.iter_modules(transport.__path__):
    importlib.import_module(f"splitrt._transport.{module.name}")
    assert "torch" not in sys.modules, module.name
assert "splitrt._transport.endpoint" in sys.modules
"""


def test_the_transport_imports_no_torch():
    result = subprocess.run([sys.executable, "-c", IMPORT_ALL], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(("version", "older"), [(1, "this device"), (frames.PROTOCOL + 1, "the coordinator")])
def test_a_caller_of_another_version_is_told_what_to_upgrade(version, older):
    with pytest.raises(WireError, match=f"upgrade it on {older}"):
        frames.unpack(bytes([version]) + b"C")


def test_a_rejection_can_be_read_across_versions():
    assert frames.unpack(b"\x01!why") == frames.Rejection("why")
    assert frames.pack(frames.Rejection("why"))[1:] == b"!why"
