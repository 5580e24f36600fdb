"""Draw the README's picture: the fit of the demo's made-up chain, and its local vol.

python experiments/front_picture.py docs/fit.png
"""

import sys
import tempfile
from pathlib import Path

import chains
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import PercentFormatter

import elvg_jax as elvg
from elvg_jax.cli._main import main as command


def main(out: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        command(["demo", "--files", folder])
        quotes = elvg.read_quotes(Path(folder) / "chain.csv")
    surface, table = elvg.calibrate(quotes).surface, chains.vol_spreads(quotes)
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.9), layout="constrained")
    for (years, rows), colour in zip(
        list(table.groupby("maturity"))[1::2], ["C0", "C1", "C2", "C4"], strict=True
    ):
        strikes = np.linspace(rows.strike.min(), rows.strike.max(), 300)
        left.vlines(rows.strike, rows.bid_vol, rows.ask_vol, colour, alpha=0.45, linewidth=2)
        left.plot(rows.strike[::2], (rows.bid_vol + rows.ask_vol)[::2] / 2, ".", color=colour, ms=4)
        left.plot(
            strikes,
            surface.implied_vol(strikes, years),
            colour,
            linewidth=1,
            label=f"{365 * years:.0f} days",
        )
    left.set(
        title="Implied vols, inside each bid and ask",
        xlabel="Strike",
        xlim=(3000, 6300),
        ylim=(0.07, 0.34),
    )
    left.yaxis.set_major_formatter(PercentFormatter(1, 0))
    left.legend(frameon=False)
    strikes, years = np.linspace(3800, 5600, 200), np.linspace(0.08, table.maturity.max(), 300)
    vols = np.asarray(surface.dupire_vol(strikes[None], years[:, None]))
    shown = right.pcolormesh(strikes, years, vols, cmap="viridis")
    right.set(title="Dupire's local vol", xlabel="Underlying", ylabel="Years")
    figure.colorbar(shown, format=PercentFormatter(1, 0))
    figure.savefig(out, dpi=100)


if __name__ == "__main__":
    main(sys.argv[1])
