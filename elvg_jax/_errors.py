"""The errors and the warning that the package raises."""

import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """The input cannot be used. The message names the row or argument, and the remedy."""


class CalibrationError(InputError):
    """The quotes are well formed, but cannot be fitted in the way that was asked for."""


class DataWarning(UserWarning):
    """The result stands, but there is good reason to doubt it."""


def warn_of(sentences: Iterable[str], depth: int = 1) -> None:
    """Names the line that called the package, which is `depth` calls above the caller's."""
    for sentence in sentences:
        warnings.warn(sentence, DataWarning, stacklevel=depth + 2)
