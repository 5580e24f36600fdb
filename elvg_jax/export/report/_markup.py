"""Build HTML as a tree, so that every piece of text is escaped when it is written."""

from collections.abc import Iterable, Sequence
from xml.etree.ElementTree import Element, tostring

from elvg_jax._text import one_line


def tag(name: str, *content: Element | str, **attributes: str) -> Element:
    """It holds either text or elements. `class_` stands for `class`."""
    element = Element(name, {key.rstrip("_"): value for key, value in attributes.items()})
    element.text = one_line("".join(part for part in content if isinstance(part, str)))
    element.extend(part for part in content if not isinstance(part, str))
    return element


def table(headers: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "figures") -> Element:
    head = tag("thead", tag("tr", *(tag("th", header, scope="col") for header in headers)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body, class_=kind), class_="scrolls")


def html_of(element: Element) -> str:
    return tostring(element, encoding="unicode", method="html")
