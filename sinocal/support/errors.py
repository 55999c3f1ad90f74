"""The two ways in which a run can fail. Every message names the cause and the remedy."""


class SinocalError(Exception):
    """Base of the errors that sinocal raises on purpose."""

    exit_status = 1


class InputError(SinocalError, ValueError):
    """A file or an option is missing, unreadable or contradictory."""

    exit_status = 2


class CalibrationError(SinocalError):
    """The input was read, but it does not determine a geometry."""

    exit_status = 3


class SinocalWarning(UserWarning):
    """Something to beware of in a result that has no `warnings` of its own, such as an aligned array."""
