"""The errors that users see. Each message says what is wrong, where, and the fix."""


class SplitrtError(Exception):
    """Base of every error that splitrt reports without a traceback."""

    exit_status = 1


class RunError(SplitrtError):
    """The run failed although its input was sound."""


class InputError(SplitrtError):
    """A file, setting or argument is wrong."""

    exit_status = 2


class NoPlanError(InputError):
    """The planner has no plan: none exists, or it found none. The message says which."""
