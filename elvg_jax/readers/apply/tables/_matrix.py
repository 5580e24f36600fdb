"""Turn a matrix of vols, by strike or by delta, into a table with one entry for each quote."""

import re

import numpy as np

from elvg_jax.market._layout import mismatch
from elvg_jax.readers._vocabulary import STRIKES, TERMS, says_percent
from elvg_jax.readers.apply.tables._header import AT_THE_MONEY_NAMES, Located
from elvg_jax.readers.apply.tables._table import SEVERAL, Table, table_of
from elvg_jax.readers.cells._deltas import parse_label
from elvg_jax.readers.cells._numbers import is_number
from elvg_jax.readers.load._sheet import cells_at, cells_of, require_small, texts_of

_OF_SIDE = {"": "vol", "mid": "vol", "bid": "bid_vol", "ask": "ask_vol", "spread": "vol_spread"}
_BID_AND_ASK = re.compile(r"(\S+?) ?/ ?(\S+)")


def table_of_matrix(place: Located) -> Table:
    """Make an entry of each filled cell, with the other values of its row and of its column."""
    frame, header, axis = place.frame(), place.header, place.others
    key = next((c.position for c in place.columns if c.meaning in ("delta", *STRIKES)), 0)
    labels = {name for names in header.rows.values() for name in names}
    frame = frame.only([cell not in labels for cell in texts_of(frame.columns[key])])
    vols = np.array([texts_of(frame.columns[at]) for at in axis], object).reshape(len(axis), -1).T
    row, column = np.nonzero(~np.isin(vols, ["", "-", "--"]))
    require_small(len(row))
    table = table_of(place, frame, place.columns, SEVERAL).only(row)
    labelled = dict(zip(cells_at(place.sheet.top, key), place.sheet.top, strict=True))
    table.unread.update(
        (name, labelled.get(name, [])[1:]) for name in header.rows.get("unused", ())
    )
    for meaning, names in header.rows.items():
        if meaning == "unused":
            continue
        for name in names:
            if name not in labelled:
                raise mismatch(f"it has no row {name!r}")
            cells = cells_of((labelled[name] + [""] * len(place.names))[at] for at in axis)
            cells[1:] = cells[1:] if any(cells[1:]) else cells[0]  # One value stands for all.
            column_key = f"{meaning} {name}" if meaning in SEVERAL else meaning
            table = table.with_column(column_key, name, cells[column])
    heads = cells_of(place.names[at] for at in axis)
    if header.across == "strike":
        heads[[name.lower() in AT_THE_MONEY_NAMES for name in heads]] = "100%"
    table = table.with_column(str(header.across), "the header", heads[column])
    table = table.with_column("vol", "the matrix", vols[row, column])
    title = [line for line in place.title if cells_at([line], key)[0] not in labels]
    has_maturities_across = header.across in TERMS
    table = table._replace(title=title, shape=f"a matrix with {header.across} across")
    if "delta" not in (table := with_delta_names(table)).columns:
        return table
    return _with_sides_joined(table, (column if has_maturities_across else row).tolist())


def with_delta_names(table: Table) -> Table:
    """Join the parts of a quote's label that lie in several columns, such as 25 and RR."""
    if not (parts := [key for key in table.columns if key.startswith("delta ")]):
        return table
    cells = map(" ".join, zip(*(texts_of(table.columns[key]) for key in parts), strict=True))
    name = " and ".join(table.names.get(key, "") for key in parts)
    return table.with_column("delta", name, cells_of(cells))._replace(shape="vols by delta")


def _sides_in(name: str, cell: str) -> dict[str, str]:
    """Return a cell's vols by meaning, each with a percent sign if the cell or its name has one."""
    label, both = parse_label(name), _BID_AND_ASK.fullmatch(cell)
    cells, in_percent = {_OF_SIDE[label.side if label else ""]: cell}, False
    if both and is_number(both[1]) and is_number(both[2]):
        cells, in_percent = {"bid_vol": both[1], "ask_vol": both[2]}, "%" in cell
    in_percent |= says_percent(re.sub(r"\d ?%", "", name))
    return {m: text.rstrip("%") + "%" if in_percent else text for m, text in cells.items()}


def _with_sides_joined(table: Table, smiles: list[int]) -> Table:
    """Merge the bid and the ask of each quote by delta into one entry."""
    entries: dict[object, tuple[int, dict[str, str]]] = {}
    for at, (name, cell) in enumerate(
        zip(table.columns["delta"], table.columns["vol"], strict=True)
    ):
        cells, label = _sides_in(name, cell), parse_label(name)
        key = smiles[at], str(label[:2]) if label else name
        is_second = key in entries and entries[key][1].keys() & cells.keys()
        entries.setdefault(at if is_second else key, (at, {}))[1].update(cells)
    table = table.only([at for at, _ in entries.values()])
    for meaning in dict.fromkeys(["vol", *(m for _, sides in entries.values() for m in sides)]):
        joined = cells_of(sides.get(meaning, "") for _, sides in entries.values())
        table = table.with_column(meaning, "the quote", joined)
    return table._replace(shape="vols by delta")
