"""`explain`: each position's profit between two marks, by full revaluation in steps.

Each step keeps the ones before it: time passes; the spot moves; the forwards move against the spot;
the rates move, and take the forwards with them. What is then left of each expiry's change in vols,
Δ(k) at the log moneyness k, is split as a desk splits its quotes:

    level       Δ(0)                            as the vol at the money
    skew        (Δ(k) - Δ(-k)) / 2              as the risk reversals
    curvature   (Δ(k) + Δ(-k)) / 2 - Δ(0)       as the butterflies

Far from the money one side has no quotes, so there these level off, and the wing goes to the rest.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from elvg_jax._arrays import AnyArray, Bools, Floats, array_module
from elvg_jax._errors import InputError
from elvg_jax.model.surface._dates import dated_frame, day_text
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._holdings import OPTIONS, Holdings
from elvg_jax.pricing._surface import Surface
from elvg_jax.pricing.moves._holds import Hold, HoldArgument, checked_hold
from elvg_jax.pricing.moves._moved_curves import CurveShifts, TermStructure
from elvg_jax.pricing.moves._moved_model import MovedModel
from elvg_jax.readers.positions._read import PositionTable
from elvg_jax.risk._greeks import concrete_model
from elvg_jax.risk._marked_book import MarkedBook
from elvg_jax.risk._positions import Positions, greeks_by_position, position_terms, table_of_book
from elvg_jax.risk.desk._marks import TwoMarks, require_one_underlying

if TYPE_CHECKING:
    import pandas as pd

PARTS = "time", "spot", "forwards", "rates", "level", "skew", "curvature", "rest"
PREDICTIONS = tuple(
    f"{name}_pnl" for name in ("theta", "delta", "gamma", "carry", "rho", "vega", "vanna", "volga")
)

_SAME_EXPIRY = 1e-3  # years
_REACH, _TAPER = 3.0, 1.0  # standard deviations that are split in full, and then in part


class Explanation(NamedTuple):
    parts: Floats  # [part, position]
    predictions: Floats  # [Greek, position]
    notes: tuple[str, ...]

    def columns(self) -> dict[str, Floats]:
        return (
            dict(zip(PARTS, self.parts, strict=True))
            | {"total": self.parts.sum(axis=0)}
            | dict(zip(PREDICTIONS, self.predictions, strict=True))
            | {"predicted": self.predictions.sum(axis=0)}
        )


class ExplainedBook(NamedTuple):
    book: MarkedBook
    after: Model
    explanation: Explanation
    later_warnings: tuple[str, ...]  # of the later surface's fit

    @property
    def name(self) -> str:
        return self.book.name

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.book.warnings + tuple(
            f"In the later market: {warning}" for warning in self.later_warnings
        )

    @property
    def notes(self) -> tuple[str, ...]:
        return self.explanation.notes + self.book.notes


class _SmileChange(NamedTuple):
    """A `VolShift` by some of the level, the skew and the curvature."""

    used: AnyArray  # one or zero for each of those
    after: Model
    pace: TermStructure  # the later surface's maturity over the time that the earlier has left
    at_the_money: TermStructure  # the later's vols

    def shifted(
        self, model: MovedModel, vol: AnyArray, strike: AnyArray, maturity: AnyArray
    ) -> AnyArray:
        xp, forward = array_module(self, vol, strike, maturity), model.forward(maturity)
        is_alive, pace = maturity > model.today, self.pace.at(maturity)
        later = pace * xp.where(is_alive, maturity - model.today, 1.0)
        deviation = self.at_the_money.at(maturity) * xp.sqrt(later)
        z = xp.log(strike / forward) / deviation
        inside = xp.clip(z, -_REACH, _REACH)
        log_k = deviation * (inside + _TAPER * xp.tanh((z - inside) / _TAPER))

        def change(log_k: AnyArray) -> AnyArray:
            point = forward * xp.exp(log_k)
            new = xp.asarray(self.after.query("implied_vol", point, later)) * xp.sqrt(pace)
            return new - xp.asarray(replace(model, vol_shift=None).held_vol(point, maturity))

        level, direct, mirrored = change(0 * log_k), change(log_k), change(-log_k)
        parts = level, (direct - mirrored) / 2, (direct + mirrored) / 2 - level
        vol = xp.asarray(vol)
        shifted = vol + sum(used * part for used, part in zip(self.used, parts, strict=True))
        # Only far in a wing can a step overshoot, and the next one then makes up for the floor.
        return xp.where(is_alive, xp.maximum(shifted, vol / 20), vol)


def _expiries(marks: TwoMarks, before: Floats, after: Floats) -> tuple[Floats, Floats]:
    """Return the positions' and the later surface's expiries, as maturities on each surface."""
    held, first = np.unique(before[after > 0], return_index=True)
    quoted = marks.maturities_before()
    is_new = (np.abs(quoted[:, None] - held) > _SAME_EXPIRY).all(axis=1) & (quoted > marks.years)
    earlier, order = np.unique(np.append(held, quoted[is_new]), return_index=True)
    later = np.append(after[after > 0][first], np.asarray(marks.after.maturities)[is_new])
    return earlier, later[order]


def _steps(marks: TwoMarks, hold: Hold, before: Floats, after: Floats) -> list[MovedModel]:
    """Return the market after each of the `PARTS` but the last.

    The curves match the later surface's at the expiries whose maturities are `before` and `after`.
    """
    forwards, discounts = marks.curve_moves(before, after)
    on_futures, spot = bool(marks.before.contracts), marks.spot_return

    def shifted(forwards: Floats, discounts: Floats) -> MovedModel:
        times = np.append(marks.years, before)
        curves = (TermStructure.of(times, np.append(0.0, moves)) for moves in (forwards, discounts))
        return marks.moved(spot, hold, CurveShifts(*curves))

    with_rates = shifted(forwards, discounts)
    pace = TermStructure.of(before, after / (before - marks.years))
    at_the_money = TermStructure.of(before, marks.after.deviations_at(after) / np.sqrt(after))
    smiles = (_SmileChange(used, marks.after, pace, at_the_money) for used in np.tri(3))
    return [
        marks.moved(0.0, hold),
        marks.moved(spot, hold),
        shifted(forwards + (0.0 if on_futures else discounts), 0 * discounts),
        with_rates,
        *(replace(with_rates, vol_shift=smile) for smile in smiles),
    ]


def _predictions(
    marks: TwoMarks, held: Holdings, before: Floats, after: Floats, with_rates: MovedModel
) -> Floats:
    """Return the profit that each Greek predicted, [Greek, position].

    Each position takes the moves of its own expiry's forward and rate, and of its own vol.
    """
    greeks = greeks_by_position(held, marks.before, with_rates.hold)
    _, delta, gamma, theta, rho, vega, vanna, volga = greeks
    passed = np.minimum(marks.years, before)
    carry, rate, vol = np.zeros((3, len(after)))
    if (lasts := after > 0).any():
        before, after = before[lasts], after[lasts]
        forwards, discounts = marks.curve_moves(before, after)
        carry[lasts] = forwards + (0.0 if marks.before.contracts else discounts)
        rate[lasts] = -discounts / after
        at_the_money = np.asarray(marks.after.forward(after))
        strike = np.where(
            (np.isin(held.kind, OPTIONS) & (held.strike > 0))[lasts],
            held.strike[lasts],
            at_the_money,
        )
        old = np.asarray(with_rates.held_vol(strike, before))
        vol[lasts] = marks.vols_after(strike, before, after) - old
    spot = float(marks.before.spot)
    move = spot * marks.spot_return
    return np.array(
        [
            theta * passed,
            delta * move,
            gamma * move**2 / 2,
            delta * spot * np.expm1(carry),
            rho * rate,
            vega * vol,
            vanna * move * vol,
            volga * vol**2 / 2,
        ]
    )


def _checked_marks(holdings: Holdings, before: Model, after: Model) -> TwoMarks:
    require_one_underlying([before, after])
    if (before.dates is None) != (after.dates is None):
        raise InputError("only one of the surfaces has a date: give both one, with --date or date=")
    marks = TwoMarks(before, after)
    if marks.years < 0:
        days = (day_text(model.moments[0]) for model in (before, after))
        raise InputError("the first surface, of {}, is later than the second, of {}".format(*days))
    if marks.years and not holdings.read_at[0]:
        raise InputError("the book has no dates, so it cannot age: read it on the first surface")
    if bool(before.contracts) != bool(after.contracts):
        raise InputError("only one of the surfaces is on futures: read both alike, see --futures")
    return marks


def _notes(marks: TwoMarks, is_over: Bools, is_settled: Bools) -> tuple[str, ...]:
    notes = []
    if marks.before.dates is None:
        notes.append("The surfaces have no dates, so no time passes.")
    if is_over.any():
        notes.append(
            f"Positions that had expired by the first mark, with no profit: {is_over.sum()}."
        )
    if is_settled.any():
        price = "the spot of the second"
        if marks.before.contracts:
            price = "their future's first mark, moved as the next future has"
        notes.append(
            f"Positions that expire between the marks, settled at {price}: {is_settled.sum()}."
        )
    return tuple(notes)


def explained(holdings: Holdings, before: Model, after: Model, hold: HoldArgument) -> Explanation:
    marks = _checked_marks(holdings, before, after)
    held_fixed = checked_hold(hold, before.maturities, finite_moves=True)
    start, end = (holdings.maturities_on(model, expired=0.0) for model in (before, after))
    is_share = holdings.kind == "share"
    is_over = ~is_share & (start == 0) & (marks.years > 0)
    parts, predictions = np.zeros((2, len(PARTS), len(start)))
    if not is_over.all():
        live, first, last = holdings.only(~is_over), start[~is_over], end[~is_over]
        # The two surfaces may count a day differently, and must agree on what has expired.
        left = np.where(first > marks.years, first, marks.years + last)
        left = np.where(last > 0, left, np.minimum(first, marks.years))
        steps = _steps(marks, held_fixed, *_expiries(marks, left, last))
        values = [live.values(before), *(live.values(step, left) for step in steps)]
        # A share's dividends and an expired option's settlement are on no later surface.
        values.append(np.where(last > 0, live.values(after, last), values[-1]))
        parts[:, ~is_over] = np.diff(np.array(values), axis=0)
        predictions[:, ~is_over] = _predictions(marks, live, left, last, steps[3])
    is_settled = ~is_share & ~is_over & (end == 0)
    return Explanation(parts + 0.0, predictions + 0.0, _notes(marks, is_over, is_settled))


def explanation_columns(table: PositionTable, before: Model, found: Explanation) -> dict[str, Any]:
    return (
        position_terms(table, table.holdings.maturities_on(before, expired=np.nan))
        | found.columns()
    )


def explain(
    book: Positions, before: Surface, after: Surface, hold: HoldArgument = "strike"
) -> "pd.DataFrame":
    """Split each position's profit between two surfaces into its causes.

    An option that expires in between is settled at the later spot, and a share keeps its dividends.

    Args:
        book: The positions, from `read_positions`.
        before: The earlier surface.
        after: The later surface, of the same underlying.
        hold: What the smile does while time, the spot, the forwards and the rates move. It is as in
            `market_greeks`, but cannot be `"local_variance"`.

    Returns:
        A DataFrame with a row for each position, in money. The columns `time`, `spot`, `forwards`,
        `rates`, `level`, `skew`, `curvature` and `rest` come from revaluing in that order, and add
        up to `total`. Those from `theta_pnl` to `volga_pnl` are what the earlier surface's Greeks
        predicted, and add up to `predicted`. `attrs["notes"]` says what was assumed.
    """
    table, first = table_of_book(book), concrete_model(before, "explain")
    found = explained(table.holdings, first, concrete_model(after, "explain"), hold)
    frame = dated_frame(explanation_columns(table, first, found), first.dates)
    frame.attrs["notes"] = found.notes
    return frame
