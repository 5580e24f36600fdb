"""The function `report`, which writes a fit as one HTML page that needs no network."""

from collections.abc import Mapping
from importlib import resources
from itertools import groupby
from string import Template
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from elvg_jax._extras import optional
from elvg_jax._files import PathLike, write_atomically
from elvg_jax.calibration._fit import Fit
from elvg_jax.export._account import Account, account_of, with_arbitrage, with_stand_in
from elvg_jax.export.pictures._figures import Figure
from elvg_jax.export.pictures._plot import PICTURES
from elvg_jax.export.pictures._subject import Subject
from elvg_jax.export.report._markup import html_of, tag
from elvg_jax.export.report._tables import tables
from elvg_jax.export.report._verdict import verdict
from elvg_jax.paper._fit import PaperFit


def plotly() -> Any:
    """Import and return Plotly, with the submodules that the report uses."""
    for module in ("plotly.graph_objects", "plotly.io", "plotly.offline"):
        optional(module, "the report")
    return optional("plotly", "the report")


def report(fit: Fit | PaperFit, path: PathLike) -> None:
    """Write a fit as one self-contained HTML page, with a verdict, pictures and tables.

    The verdict gives the error in vol, the share of quotes priced inside their spread, the
    arbitrage in the quotes and the faulty rows. The pictures are those of `plot`. The tables give
    each expiry's figures, the worst misses and how the input was read.

    This needs the `plot` extra. The page is about 5 MB, because it includes Plotly so as to need
    no network. It also holds the quotes, so share it only as you would share them.

    Args:
        fit: The `Fit` or `PaperFit` to describe.
        path: The HTML file to write. It is written atomically, replacing any file of that name.
    """
    write_report(fit, account_of(fit), path)


def write_report(fit: Fit | PaperFit, account: Account, path: PathLike) -> None:
    """Write the page of `report`, given the fit's `Account` from `account_of`."""
    plotly()
    subject, account = Subject.of(fit), with_arbitrage(account)
    if isinstance(fit, PaperFit):
        account = with_stand_in(account, subject.surface, "drawn")
    title = f"Fit of {account.market.origin.name or 'the quotes'}"
    names = [name for name in PICTURES if name != "local_vol" or not account.model.rolls.any()]
    pictures = _pictures(names, subject.labels)
    parts = verdict(account, title), *pictures, *tables(account, subject.labels)
    figures = {name: PICTURES[name].draw(subject) for name in names}
    write_page(path, title, tag("main", *parts), scripts_for(figures, "page.js"))


def scripts_for(figures: Mapping[str, Figure], script: str = "figures.js") -> str:
    """Return script tags for the figures, Plotly, and code that draws each figure by its id."""
    library = plotly()
    data = f'<script type="application/json" id="figures">{_json_of(library, figures)}</script>'
    codes = library.offline.get_plotlyjs(), _asset(script)
    return "\n".join([data, *(f"<script>{code}</script>" for code in codes)])


def write_page(path: PathLike, title: str, body: Element, scripts: str = "") -> None:
    parts = {
        "title": html_of(tag("title", title)),
        "style": _asset("page.css"),
        "body": html_of(body),
    }
    write_atomically(path, Template(_asset("page.html")).substitute(parts, scripts=scripts))


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def _pictures(shown: list[str], labels: list[str]) -> list[Element]:
    expiries = (
        tag("option", label, value=str(maturity_index))
        for maturity_index, label in enumerate(labels)
    )
    expiry = tag(
        "nav",
        tag("label", "Expiry", for_="expiry"),
        tag("select", *expiries, id="expiry"),
        tag("button", "Earlier", id="earlier", type="button"),
        tag("button", "Later", id="later", type="button"),
    )
    views = tag("option", "in 3D", value="surface"), tag("option", "as maps", value="heatmap")
    view = tag("nav", tag("label", "Surfaces", for_="view"), tag("select", *views, id="view"))
    sections = {"expiry": [expiry], "": [], "view": [view]}
    for (control, _), names in groupby(shown, lambda name: PICTURES[name][1:]):
        places = (tag("div", id=name, **{"data-control": control}) for name in names)
        sections[control].append(tag("div", *places, class_="pictures"))
    return [
        tag("noscript", "The pictures need JavaScript."),
        *(tag("section", *content) for content in sections.values()),
    ]


def _shortened(value: object) -> object:
    """Cast a float64 array to float32 to save space: the page shows six digits at most."""
    if isinstance(value, np.ndarray) and value.dtype == np.float64:
        return value.astype(np.float32)
    return value


def _json_of(library: Any, figures: Mapping[str, Figure]) -> str:
    plain = {}
    for name, (data, layout) in figures.items():
        data = [{key: _shortened(value) for key, value in trace.items()} for trace in data]
        plain[name] = library.graph_objects.Figure(data, layout).to_dict()
    return library.io.json.to_json_plotly(plain).replace("<", "\\u003c")
