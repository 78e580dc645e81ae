"""A live split-learning runtime.

The names below and the readers in `splitrt.data` are the public API. Importing them loads no torch and no solver.
"""

from splitrt._api.compare import compare
from splitrt._api.plan import plan
from splitrt._api.run import run
from splitrt._errors import InputError, NoPlanError, RunError, SplitrtError
from splitrt._planning.plan import Plan, ScheduledTask
from splitrt._runs.records import Round
from splitrt._runs.snapshot import Run, read_run
from splitrt._version import __version__
from splitrt.callbacks import Callback
from splitrt.codecs import Codec
from splitrt.gradients import GradientRule
from splitrt.planners import Planner
from splitrt.strategies import Strategy, Update

__all__ = [
    "Callback",
    "Codec",
    "GradientRule",
    "InputError",
    "NoPlanError",
    "Plan",
    "Planner",
    "Round",
    "Run",
    "RunError",
    "ScheduledTask",
    "SplitrtError",
    "Strategy",
    "Update",
    "__version__",
    "compare",
    "plan",
    "read_run",
    "run",
]
