"""The errors and the warning that the package raises."""

import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """The input cannot be used.

    The message names the row or argument at fault, and the remedy. This is a `ValueError`.
    """


class CalibrationError(InputError):
    """The quotes are well formed, but cannot be fitted in the way that was asked for.

    This is an `InputError`, so one handler catches both.
    """


class DataWarning(UserWarning):
    """The result stands, but there is good reason to doubt it.

    This is a `UserWarning`. To turn it into an error, call `warnings.simplefilter("error",
    DataWarning)`.
    """


def warn_of(sentences: Iterable[str], depth: int = 1) -> None:
    """Issue each sentence as a `DataWarning`.

    The warning points at the user's line, which is `depth` calls above this function's caller.
    """
    for sentence in sentences:
        warnings.warn(sentence, DataWarning, stacklevel=depth + 2)
