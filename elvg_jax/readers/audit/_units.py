"""Check that a file still has the units of its saved layout."""

from dataclasses import replace

import numpy as np

from elvg_jax.market._layout import Layout, mismatch
from elvg_jax.market._market import Market
from elvg_jax.readers._reading import Reading

# How many times larger or smaller each size may become. A change of units is a hundredfold.
_MOST_CHANGE = {"vol": 12.0, "rate": 30.0, "dividend": 30.0, "maturity": 60.0}
_MOST_OF_RATIOS = 5.0
# Under a pinned layout these warnings are refusals, unless the layout's own file had them too.
_OF_UNITS = {
    "units_differ",
    "far_forward",
    "rows_unread",
    "rows_unusable",
    "high_rate",
    "unlikely_pip",
}


def with_typical(layout: Layout, sizes: dict[str, float]) -> Layout:
    """Record the typical sizes in a new layout, or check them against those of a pinned one."""
    sizes = {name: float(f"{size:.2g}") for name, size in sizes.items() if 0 < size < np.inf}
    for name in sorted(sizes.keys() & layout.typical.keys()) if layout.is_pinned else ():
        size, usual = sizes[name], layout.typical[name]
        if max(size / usual, usual / size) > _MOST_CHANGE.get(name, _MOST_OF_RATIOS):
            raise mismatch(f"the typical {name} is {usual:g}, but in the file it is {size:g}")
    return layout if layout.is_pinned else replace(layout, typical=sizes)


def audited_layout(reading: Reading, market: Market) -> Layout:
    layout, quote_set, curves = reading.layout, market.quote_set, market.curves
    doubts = [found for found in market.findings if found.code in _OF_UNITS]
    for doubt in (doubt for doubt in doubts if layout.is_pinned and not layout.trusts(doubt.code)):
        raise mismatch(doubt.text[0].lower() + doubt.text[1:-1])
    sizes = {
        "vol": np.median(quote_set.vol),
        "strike over forward": np.median(
            quote_set.strike / curves.forwards[quote_set.maturity_index]
        ),
        "spot over forward": curves.spot / curves.forwards[0],
    }
    for meaning in {"rate", "dividend"} & reading.used.keys():
        rates = reading.numbers(meaning, getattr(layout, f"{meaning}_divisor"))[reading.alive]
        sizes[meaning] = np.fmax.reduce(np.abs(rates))
    if "underlying_price" in reading.used:
        highest = np.fmax.reduce(reading.figures("underlying_price")[reading.alive])
        sizes["underlying over forward"] = highest / curves.forwards.max()
    if layout.time_from not in ("dates", "tenor"):
        sizes["maturity"] = curves.maturities[-1]
    trusting = layout.trusting(*(doubt.code for doubt in doubts))
    return with_typical(trusting, {name: float(size) for name, size in sorted(sizes.items())})
