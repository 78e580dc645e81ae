"""Imported by the fork server alone: what every command would otherwise spend its first seconds importing."""

import gc
import importlib
import pkgutil

import splitrt
from splitrt import _clock
from splitrt._profiling import links

_LIBRARIES = (
    *("pytest", "torch", "highspy", "pulp", "ortools.sat.python.cp_model", "tests.live.harness"),
    *("tensorboard.compat.proto.event_pb2", "tensorboard.summary.writer.record_writer"),
)
_PACKAGES = ("_cli", "_client", "_coordinator", "_device", "_helper", "_report", "_planning")

for library in _LIBRARIES:
    importlib.import_module(library)
for package in _PACKAGES:
    for module in pkgutil.walk_packages([f"{splitrt.__path__[0]}/{package}"], f"splitrt.{package}."):
        importlib.import_module(module.name)

# Enough to time links of up to 20 Mbit/s as usual. Timing loopback well takes a second of every run.
links._MOST_BYTES = 256 << 10
# The waits before short timings would add to every run too, and no test depends on those times.
_clock._REST_S = 0.001
gc.freeze()
