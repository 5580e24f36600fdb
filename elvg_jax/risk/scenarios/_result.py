"""`Scenarios`: what became of each scenario."""

from collections import Counter
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from elvg_jax._arrays import Bools, Floats, Ints, checked_count
from elvg_jax._errors import CalibrationError, InputError
from elvg_jax.model.surface._curves import Carry, Dividends
from elvg_jax.model.surface._model import Model
from elvg_jax.model.surface._parameters import Parameters
from elvg_jax.pricing._surface import Surface

if TYPE_CHECKING:
    import pandas as pd

STATUSES = ("exact", "closest", "unsettled", "failed", "invalid", "skipped")
EXACT, CLOSEST, UNSETTLED, FAILED, INVALID, SKIPPED = range(len(STATUSES))


class Surfaces(NamedTuple):
    """The surfaces of several scenarios, which have one shape and one carry."""

    rows: Ints
    parameters: Parameters  # each field has a row a scenario
    shares: Dividends | None  # the dividends, also with a row a scenario
    carry: Carry

    def model(self, base: Model, place: int) -> Model:
        parameters, shares = jax.tree.map(itemgetter(place), (self.parameters, self.shares))
        return replace(base, parameters=parameters, carry=self.carry, shares=shares)


class Record(NamedTuple):
    """The results so far, filled in as the work goes on. Arrays have a row for each scenario."""

    status: Ints
    rms_error: Floats
    max_error: Floats
    steps: Ints
    values: Any
    reasons: dict[int, str]
    surfaces: list[Surfaces]

    def refuse(self, row: int, status: int, reason: str) -> None:
        self.status[row], self.reasons[row] = status, reason
        self.rms_error[row] = self.max_error[row] = np.nan

    def take(self, first: int, part: "Record") -> None:
        """Copy in the record of the scenarios from `first` on."""
        for whole, new in zip(*map(jax.tree.leaves, (self[:5], part[:5])), strict=True):
            whole[first : first + len(new)] = new
        self.reasons.update({first + row: reason for row, reason in part.reasons.items()})
        self.surfaces.extend(some._replace(rows=some.rows + first) for some in part.surfaces)


def blank_record(count: int, shapes: Any) -> Record:
    """Return an empty record. `shapes` are those of one scenario's values."""
    values = jax.tree.map(lambda leaf: np.full((count, *leaf.shape), np.nan), shapes)
    rms_error, max_error = np.full((2, count), np.nan)
    return Record(
        np.full(count, SKIPPED), rms_error, max_error, np.zeros(count, int), values, {}, []
    )


@dataclass(frozen=True, eq=False, repr=False)
class Scenarios:
    """The results of `calibrate_scenarios`.

    Its arrays are NumPy's, with a row for each scenario. `len` gives the number of scenarios.
    """

    _record: Record
    _base_is_exact: bool
    _has_surfaces: bool
    _base: Model

    @property
    def values(self) -> Any:
        """What `value` returned, with a leading axis of scenarios.

        If no `value` was given, it holds the model's vols at the quotes. A scenario that was not
        fitted has NaN.
        """
        return self._record.values

    @property
    def converged(self) -> Bools:
        """Whether each search finished, and gave an exact fit if the base fit is exact."""
        return self._record.status <= (EXACT if self._base_is_exact else CLOSEST)

    @property
    def status(self) -> NDArray[np.str_]:
        """What became of each scenario, as one of these words.

        - `"exact"`: every quote is reproduced.
        - `"closest"`: it is the closest fit, or the fit to bids and asks.
        - `"unsettled"`: the search hit its limit of steps. The surface is still free of arbitrage.
        - `"failed"`: no surface could be solved accurately.
        - `"invalid"`: a vol or a shock is NaN or out of range, or the dividends cannot be paid.
        - `"skipped"`: the run was stopped first.
        """
        return np.array(STATUSES)[self._record.status]

    @property
    def rms_error(self) -> Floats:
        """The root mean square of the model's vols less each scenario's, as a decimal."""
        return self._record.rms_error

    @property
    def max_error(self) -> Floats:
        """The largest gap between the model's vols and each scenario's, as a decimal."""
        return self._record.max_error

    def table(self) -> "pd.DataFrame":
        """Tabulate the results.

        Returns:
            A DataFrame with a row for each scenario. Its columns are `status`, `converged`,
            `rms_error`, `max_error`, the solver's `steps`, and the `reason` for any trouble. If
            `value` returned one number, that comes first as the column `value`.
        """
        import pandas as pd

        record = self._record
        is_scalar = isinstance(record.values, np.ndarray) and record.values.ndim == 1
        return pd.DataFrame(
            {
                **({"value": record.values} if is_scalar else {}),
                "status": self.status,
                "converged": self.converged,
                "rms_error": record.rms_error,
                "max_error": record.max_error,
                "steps": record.steps,
                "reason": [record.reasons.get(row, "") for row in range(len(self))],
            }
        )

    def surface(self, index: int) -> Surface:
        """Return one scenario's surface. Surfaces are stored only if no `value` was given.

        Args:
            index: The scenario's position, from 0. A negative one counts from the end.

        Returns:
            The surface that was calibrated in that scenario.

        Raises:
            InputError: A `value` was given, or the index is out of range.
            CalibrationError: The scenario was not fitted.
        """
        row = checked_count("index", index, -len(self), len(self) - 1) % len(self)
        if not self._has_surfaces:
            raise InputError("with a value the surfaces are not kept: leave it out to have them")
        for some in self._record.surfaces:
            for place in np.flatnonzero(some.rows == row).tolist():
                return Surface(some.model(self._base, place))
        reason = self._record.reasons.get(row, "the run was stopped before it")
        raise CalibrationError(f"scenario {row} has no surface: {reason}")

    def __len__(self) -> int:
        return len(self._record.status)

    def __repr__(self) -> str:
        counts = sorted(Counter(self._record.status.tolist()).items())
        return f"Scenarios({', '.join(f'{n} {STATUSES[status]}' for status, n in counts)})"
