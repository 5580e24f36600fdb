"""The errors that the package raises."""


class InputError(ValueError):
    """The input cannot be used. The message names the row or argument, and the remedy."""


class CalibrationError(InputError):
    """The quotes are well formed, but cannot be fitted in the way that was asked for."""
