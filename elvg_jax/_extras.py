"""Import the heavy, optional libraries when they are first needed."""

from importlib import import_module
from typing import Any

from elvg_jax._errors import InputError

_EXTRAS = {"distributed": "dask", "plotly": "plot", "pyarrow": "parquet", "QuantLib": "quantlib"}


class MissingExtraError(InputError, ImportError):
    """A feature was asked for whose library is not installed."""


def optional(module: str, purpose: str) -> Any:
    library = module.partition(".")[0]
    try:
        return import_module(module)
    except ImportError as error:
        absent = (error.name or "").partition(".")[0] == library
        state = "is not installed" if absent else f"does not load ({error})"
        raise MissingExtraError(
            f"{purpose} needs {library}, which {state}. It comes with the extra "
            f"elvg_jax[{_EXTRAS[library]}]: run pip install '.[{_EXTRAS[library]}]' in the clone, "
            f"or pip install {library}"
        ) from None
