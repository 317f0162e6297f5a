"""The errors whose text is meant for the user."""


class InputError(ValueError):
    """Bad data or usage. The message names the place, the cause and, where there is one, the cure."""


class RunError(RuntimeError):
    """A failure that is not the input's fault and needs no traceback, such as a full disk."""
