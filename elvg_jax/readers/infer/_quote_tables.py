"""Find the tables of quotes among a file's sheets, titles and columns."""

from elvg_jax._errors import InputError
from elvg_jax.market._findings import Finding, evident, finding
from elvg_jax.readers._reading import Options
from elvg_jax.readers._vocabulary import (
    SIDES,
    STRIKES,
    VALUES,
    WORDS,
    meaning_of,
    side_named,
    squashed,
)
from elvg_jax.readers.apply.tables._header import Column, Located, is_on_axis, listed, names_in
from elvg_jax.readers.apply.tables._sheets import named_by_terms, several_sheets, sheets_named
from elvg_jax.readers.apply.tables._table import SEVERAL
from elvg_jax.readers.cells._numbers import is_number
from elvg_jax.readers.infer._by_content import with_columns_by_content
from elvg_jax.readers.infer._columns import GUESSED, columns_of
from elvg_jax.readers.infer._header import Proposal, best_row, place_of, samples_below, top_of
from elvg_jax.readers.infer._matrices import UNKNOWN_AXIS, matrix_by_strike, vols_by_delta
from elvg_jax.readers.load._sheet import MOST_TITLE_ROWS, Sheet

_MOST_TRIED = 12  # sheets, by their content
_NEEDS = {
    "strike": ({*STRIKES, "symbol"}, "--column strike=NAME"),
    "price, bid and ask or implied_vol": (
        VALUES,
        "--column price=NAME, or bid=NAME and ask=NAME, or vol=NAME",
    ),
}


def _lacks(columns: list[Column]) -> list[str]:
    meanings = {column.meaning for column in columns}
    return [name for name, (any_of, _) in _NEEDS.items() if not meanings & any_of]


def _is_usable(found: Proposal) -> bool:
    by_delta = any(column.meaning == "delta" for column in found.columns)
    return bool(found.across) or by_delta or not _lacks(found.columns)


def _by_names(sheet: Sheet, options: Options) -> Proposal:
    """Propose a header from the names in a sheet.

    A table with a certain strike column is preferred, then a table by delta, then a matrix.
    """
    rows, choices = top_of(sheet), options.columns

    def columns_in(names: list[str], row: int) -> list[Column]:
        found = columns_of(names, samples_below(rows, row), choices, rows[row - 1] if row else [])
        return [column for column in found if column.meaning != "delta"]

    def is_known(name: str) -> bool:
        return any(meaning_of(name))

    best = best_row(rows, is_known, choices, columns_in, lambda columns: not _lacks(columns))
    is_whole = not _lacks(best.columns)
    # The best row may be the upper or the lower of two, and may seem whole by itself.
    for row in range(max(best.row + is_whole, 1), min(best.row + 2, len(rows))):
        if sum(map(is_known, rows[row])) > 1 and not any(map(is_number, rows[row])):
            columns = columns_in(names := names_in(rows, row, True), row)
            if not _lacks(columns) and len(columns) > len(best.columns) * is_whole:
                return Proposal(row, names, columns, two_rows=True)
    if is_whole and not any(c.meaning in STRIKES and c.rank == GUESSED for c in best.columns):
        return best
    by_delta = vols_by_delta(rows, choices, "delta" in options.layout.conventions, is_whole)
    return by_delta or (None if is_whole else matrix_by_strike(rows, choices)) or best


def _by_content(sheet: Sheet, found: Proposal, options: Options) -> Proposal:
    """Complete a proposal with the columns that their content identifies.

    If too few names are known, the header is the widest row of words above a row of numbers.
    """
    if found.across or any(column.meaning == "delta" for column in found.columns):
        return found
    if not _is_usable(found):
        rows = top_of(sheet)
        has_numbers = [any(map(is_on_axis, row)) for row in rows[: MOST_TITLE_ROWS + 1]]
        over = [
            at
            for at, has_number in enumerate(has_numbers[1:])
            if has_number and not has_numbers[at]
        ]
        if (row := max(over, key=lambda at: len(rows[at]), default=None)) is None:
            return found
        above, samples = rows[row - 1] if row else [], samples_below(rows, row)
        found = Proposal(
            row, rows[row], columns_of(rows[row], samples, options.columns, above, dates=True)
        )
    frame = sheet.below(found.row, max(len(found.names), len(sheet.top[found.row])))
    extended = with_columns_by_content(found, frame, options.spot)
    ignored = {choice.meaning for choice in options.columns if not choice.name}
    return extended._replace(
        columns=[c for c in extended.columns if c.meaning not in ignored or c.rank < 0]
    )


def _place(sheet: Sheet, found: Proposal, options: Options) -> Located:
    if not sheet.top:
        raise InputError("it is empty")
    place = place_of(sheet, found, options.columns, SEVERAL)
    if found.across == UNKNOWN_AXIS:
        corner = found.columns[0].name or "#1"
        raise InputError(
            "it is a matrix that does not say which way the strikes run: say what its first column "
            f"holds, with --column 'strike={corner}' or --column 'maturity={corner}'"
        )
    if not _is_usable(found):
        lacks = _lacks(found.columns)
        hints = {"separator": len(found.names) < 3, "encoding": not "".join(found.names).isascii()}
        raise InputError(
            f"it holds no options that can be recognised: there is no {' and no '.join(lacks)} "
            f"column among {listed(found.names)}. Give "
            f"{', and '.join(_NEEDS[name][1] for name in lacks)} (columns= in Python)"
            + "".join(
                f", or see --{flag}" for flag in hints if hints[flag] and sheet.label_word == "line"
            )
        )
    return place


def _chosen(usable: list[Sheet], sheets: list[Sheet]) -> list[Sheet]:
    sides = [sheet for sheet in usable if squashed(sheet.name.removesuffix(".csv")) in SIDES]
    if len(usable) < 2 or named_by_terms(usable) == usable:
        return usable or sheets[:1]
    if len({side_named(sheet.name) for sheet in sides}) == 2:
        return sides
    raise several_sheets(usable)


def places_of_quotes(sheets: list[Sheet], options: Options) -> tuple[list[Located], list[Finding]]:
    """Return the header of each sheet to be read, and findings that record them in the layout."""
    wanted = sheets_named(sheets, options.layout.sheets)
    found = {sheet: _by_names(sheet, options) for sheet in wanted or sheets}
    is_named = [sheet for sheet in found if _is_usable(found[sheet])]
    for sheet in wanted or is_named or sheets[:_MOST_TRIED]:
        found[sheet] = _by_content(sheet, found[sheet], options)
    usable = [sheet for sheet in found if _is_usable(found[sheet])]
    chosen = wanted or _chosen(usable, sheets)
    places = [_place(sheet, found[sheet], options) for sheet in chosen]

    headers = {repr((place.header.columns, place.header.across)): place.header for place in places}
    findings, names = [evident(headers=(*headers.values(),))], tuple(sheet.name for sheet in chosen)
    if len(usable) > 1 and chosen != named_by_terms(sheets):
        findings.append(evident(sheets=names))
    if len(chosen) < len(usable):
        findings.append(finding("other_sheets", sheets=" and ".join(names)))
    guessed = [column for column in found[chosen[0]].columns if column.rank == GUESSED]
    guessed = [
        column
        for column in guessed
        if column.meaning != "price" or "bid" not in places[0].header.columns
    ]
    if told := ", ".join(f"{column.name!r} as the {column.meaning}" for column in guessed):
        findings.append(finding("columns_by_content", columns=told))
    known = set(map(squashed, places[0].names))
    vendors = (entry for entry in WORDS["vendors"] if known >= set(entry["header"].split()))
    return places, findings + [evident(**vendor["layout"]) for vendor in vendors]
