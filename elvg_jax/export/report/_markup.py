"""Build HTML as a tree, so that every piece of text is escaped when it is written."""

from collections.abc import Iterable, Sequence
from xml.etree.ElementTree import Element, tostring

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._text import one_line

# The colours are RGB. `_DARKEST` is the highest opacity, which leaves the figures legible.
_GAIN, _LOSS, _DARKEST = "0 114 178", "213 94 0", 0.65


def tag(name: str, *content: Element | str, **attributes: str) -> Element:
    """Return an element that holds either text or elements. `class_` stands for `class`."""
    element = Element(name, {key.rstrip("_"): value for key, value in attributes.items()})
    element.text = one_line("".join(part for part in content if isinstance(part, str)))
    element.extend(part for part in content if not isinstance(part, str))
    return element


def table(headers: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "figures") -> Element:
    head = tag("thead", tag("tr", *(tag("th", header, scope="col") for header in headers)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body, class_=kind), class_="scrolls")


def heat_map(headers: Sequence[str], rows: Iterable[Sequence[str]], values: Floats) -> Element:
    """Return a table whose cells after the first column are coloured by `values`.

    Rows and columns beyond the shape of `values`, such as totals, stay uncoloured.
    """
    rows, values = list(rows), np.nan_to_num(values)
    whole = table(
        headers, rows, "figures heatmap summed" if rows[len(values) :] else "figures heatmap"
    )
    shares = values / (np.abs(values).max() or 1)
    for row, of_row in zip(whole.iterfind("*/tbody/tr"), shares, strict=False):
        for cell, share in zip(row[1:], of_row, strict=False):
            colour, depth = _GAIN if share > 0 else _LOSS, _DARKEST * abs(share) ** 0.7
            cell.set("style", f"background: rgb({colour} / {depth:.3f})")
    return whole


def header(
    title: str, facts: Iterable[str], warnings: Iterable[str], notes: Iterable[str], *headlines: str
) -> Element:
    return tag(
        "header",
        tag("h1", title),
        *(tag("p", fact, class_="facts") for fact in facts),
        *(tag("p", f"Warning: {text}", class_="warning") for text in warnings),
        *(tag("p", text, class_="headline") for text in headlines),
        tag("ul", *(tag("li", note) for note in notes)),
    )


def html_of(element: Element) -> str:
    return tostring(element, encoding="unicode", method="html")
