"""Combine the sheets that a layout refers to into one table of quotes."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

from elvg_jax._errors import InputError
from elvg_jax.market._layout import Header, mismatch
from elvg_jax.readers._reading import Choice, Options
from elvg_jax.readers._vocabulary import TERMS, side_named, squashed
from elvg_jax.readers.apply.tables._header import Located, listed, nearest, require_match, split_key
from elvg_jax.readers.apply.tables._matrix import table_of_matrix, with_delta_names
from elvg_jax.readers.apply.tables._sections import dates_in, expiry_named, table_with_headings
from elvg_jax.readers.apply.tables._table import Table, stacked
from elvg_jax.readers.cells._dates import parse_date, parse_month, parse_tenor
from elvg_jax.readers.load._sheet import Sheet, cells_of, texts_of

_MONTH = re.compile(r"[A-Za-z]{3,9}[- ]?\d\d(?:\d\d)?")
_TENOR = re.compile(r"(?<![^\W_])\d+ ?[A-Za-z]+")


def _terms_in_names(sheets: list[Sheet]) -> tuple[dict[Sheet, str], str]:
    """Return the expiry or tenor in each sheet's name, and the quote date. Either may be empty.

    If the names differ by an expiry or a tenor, a date that they all share is the quote date.
    """
    dated = [set(days) for days in (dates_in(sheet.name) for sheet in sheets) if days]
    shared = min(set.intersection(*dated), default="") if len(dated) > 1 else ""

    def expiry_in(name: str) -> str:
        months = filter(parse_month, _MONTH.findall(name if shared else ""))
        return expiry_named(name) or next(
            months, next(filter(parse_tenor, _TENOR.findall(name)), "")
        )

    expiries = {sheet: expiry_in(sheet.name.replace(shared or "\0", " ")) for sheet in sheets}
    if shared and not any(expiries.values()):
        return {sheet: expiry_in(sheet.name) for sheet in sheets}, ""
    return expiries, shared


def named_by_terms(sheets: list[Sheet]) -> list[Sheet]:
    """Return the sheets that belong together, since their names differ by an expiry or a tenor."""
    expiries = {
        sheet: expiry
        for sheet, expiry in _terms_in_names(sheets)[0].items()
        if expiry and sheet.top
    }
    stems = {
        sheet.name.replace(expiry, "") for sheet, expiry in expiries.items() if parse_tenor(expiry)
    }
    return list(expiries) if len(stems) < 2 else []


def sheets_named(sheets: list[Sheet], wanted: Sequence[str]) -> list[Sheet]:
    known = {sheet.name: sheet for sheet in sheets}
    for name in set(wanted) - known.keys():
        has = f"It has {listed(known)}" if any(known) else "It is no workbook"
        raise InputError(f"it has no sheet {name!r}. {has}")
    return [known[name] for name in dict.fromkeys(wanted)]


def several_sheets(sheets: list[Sheet]) -> InputError:
    return InputError(
        f"it has options on {len(sheets)} sheets ({listed(sheet.name for sheet in sheets)}): "
        "pick one or more with --sheet or sheet="
    )


def _with_choices(header: Header, choices: Sequence[Choice]) -> Header:
    """Return the header with the user's columns in place of the layout's."""
    columns, unused = dict(header.columns), header.unused
    for choice in choices:
        alike = [key for key in columns if split_key(key)[0] == choice.meaning]
        alike = [key for key in alike if choice.side in ("", split_key(key)[1])]
        names = tuple(name for key in alike for name in columns[key])
        is_there = squashed(choice.name) in (squashed(name.partition("#")[0]) for name in names)
        if not (choice.name and is_there) and not (header.across and choice.meaning == "vol"):
            columns = {key: spelled for key, spelled in columns.items() if key not in alike}
            columns |= {choice.key: (choice.name,)} if choice.name else {}
            unused += names
    return replace(header, columns=columns, unused=unused)


def pinned_places(sheets: list[Sheet], options: Options) -> list[Located]:
    """Locate a saved layout's headers in the sheets.

    Unless the layout names its sheets, those named by expiry or tenor are read, or else the one
    that fits.
    """
    layout = options.layout
    headers = [_with_choices(header, options.columns) for header in layout.headers]
    wanted = sheets_named(sheets, layout.sheets)
    places = {sheet: nearest(sheet, headers) for sheet in wanted or sheets}
    if not wanted:
        fitting = [sheet for sheet, place in places.items() if place and place.fits]
        wanted = named_by_terms(sheets) if len(fitting) > 1 else fitting
        if not {*fitting} <= {*wanted}:
            raise mismatch(f"its header is on several sheets, {listed(s.name for s in fitting)}")
        wanted += [
            sheet
            for sheet, place in places.items()
            if place and sheet not in wanted and len(place.columns) > len(place.missing)
        ]
    allows_new = layout.holds == "quotes"
    return [require_match(places[sheet], allows_new) for sheet in wanted or sheets[:1]]


def _table_of(place: Located, sheets: list[Sheet], is_alone: bool, has_expiry: bool) -> Table:
    """Build one sheet's table, with the expiry or the side that its name gives.

    The name of a sheet that `is_alone` may hold the quote date, so every other source of the expiry
    comes first.
    """
    is_matrix, name = place.header.across, place.sheet.name
    table = table_of_matrix(place) if is_matrix else with_delta_names(table_with_headings(place))
    expiries, quoted = _terms_in_names(sheets)
    title = list(table.title)
    if quoted:
        title.append([quoted])
    if "delta" in table.columns:
        title.append([name])
    if (expiry := expiries[place.sheet]) and not {*TERMS, "symbol"} & table.columns.keys():
        if is_alone and (parse_date(expiry) or parse_date(expiry, True)):
            title.append([f"expiry {parse_date(expiry) if expiry.isdigit() else expiry}"])
        elif not is_alone or (not has_expiry and (parse_tenor(expiry) or len(sheets) > 1)):
            meaning = "tenor" if parse_tenor(expiry) else "expiry"
            table = table.with_column(meaning, f"the sheet's {meaning}", expiry)
    if not {"type", "is_call", "is_put"} & table.columns.keys() and (side := side_named(name)):
        table = table.with_column("type", "", side)
    labels = table.labels if is_alone else cells_of(f"{name}!{label}" for label in table.labels)
    return table._replace(title=title, labels=labels)


def table_of_quotes(places: list[Located], sheets: list[Sheet], options: Options) -> Table:
    tables = [_table_of(place, sheets, len(places) == 1, bool(options.expiry)) for place in places]

    def options_in(table: Table) -> set[tuple[str, ...]]:
        naming = (table.columns[m] for m in (*TERMS, "symbol", "type") if m in table.columns)
        return set(zip(*map(texts_of, naming), strict=True))

    # Sheets that are named by dates are expiries, unless they have options in common.
    unasked = tables if len(tables) > 1 and not options.layout.sheets else []
    if any(one & other for one, other in combinations(map(options_in, unasked), 2)):
        raise several_sheets([place.sheet for place in places])
    if not len((table := stacked(tables)).labels):
        raise InputError("it has a header but no quotes")
    return table
