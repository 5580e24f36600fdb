"""Build a `Market` from a table of quotes, under the layout that its prices support."""

from contextlib import suppress
from dataclasses import replace

from elvg_jax._errors import InputError
from elvg_jax.market._findings import Finding
from elvg_jax.market._layout import Layout
from elvg_jax.market._market import Market
from elvg_jax.readers._reading import Reading
from elvg_jax.readers.infer._times_compared import TimesDisagreeError
from elvg_jax.readers.quotes._by_delta import ByDelta
from elvg_jax.readers.quotes._by_strike import ByStrike
from elvg_jax.readers.quotes._stages import QuoteStages

_OF_MATURITIES = {"vendors_vols", "rate_contradicted", "forward_contradicted"}


def market_in(reading: Reading, file_name: str) -> Market:
    """Return the market that a table of quotes describes.

    Where the prices suggest another layout, the table is read under that one too, and the second
    reading is taken if it has no warnings or fewer than the first.
    """

    def under(layout: Layout, *found: Finding) -> QuoteStages:
        options, findings = reading.options._replace(layout=layout), [*reading.findings, *found]
        stages = ByDelta if reading.has("delta") else ByStrike
        return stages(Reading(reading.table, options, findings), file_name)

    layout = reading.layout
    try:
        first = under(layout)
    except TimesDisagreeError as error:
        choices = [] if layout.is_pinned else error.choices
        with suppress(InputError):
            markets = [under(layout.trusting(**choice.mend), choice).market for choice in choices]
            sound = [
                market
                for market in markets
                if not _OF_MATURITIES & {f.code for f in market.findings}
            ]
            if len(sound) == 1 < len(markets):
                return sound[0]
        raise
    if first.second_guess is None:
        return first.market
    try:
        second = under(replace(layout, **first.second_guess.mend)).market
    except InputError:
        return first.market
    if len(second.warnings) >= max(len(first.market.warnings), 1):
        return first.market
    layout.mended(first.second_guess)  # This raises if the layout is pinned.
    return second
