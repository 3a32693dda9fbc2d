"""The one exception for a caller's mistake. It imports nothing, so the command starts quickly."""


class InputError(ValueError):
    """Bad input. The message names the cause and the fix."""
