"""The paper's figures, with the default method beside the published one."""

import numpy as np
import pandas as pd
from matplotlib.colors import Normalize, TwoSlopeNorm
from matplotlib.figure import Figure
from scipy.special import ndtr

import elvg_jax as elvg
from elvg_jax.paper import PaperFit

# Rate, vol, maturity and the strikes K1, K3, K5 of the paper's two tests, at a spot of 100.
INTERPOLATION_TESTS = [(0.01, 0.5, 2.0, (80, 100, 130)), (0.1, 0.1, 0.1, (90, 100, 105))]
PUBLISHED = {"color": "tab:orange", "label": "as published"}
DEFAULT = {"color": "tab:blue", "label": "default", "linestyle": "--"}


def black_put(forward: float, strike: np.ndarray, total_vol: np.ndarray | float) -> np.ndarray:
    d1 = np.log(forward / strike) / total_vol + total_vol / 2
    return strike * ndtr(total_vol - d1) - forward * ndtr(-d1)


def interpolation_tests() -> Figure:
    """The butterfly `Bs` at K2 < K3 < K4, where K2 and K4 are priced by γ1 + γ2 K²."""
    figure = Figure(figsize=(12, 5), layout="constrained")
    figure.suptitle("Butterflies across the knot K3. Red is arbitrage")
    for number, (rate, vol, maturity, strikes) in enumerate(INTERPOLATION_TESTS, 1):
        nodes = np.array(strikes, float)
        growth = np.exp(rate * maturity)
        puts = black_put(100 * growth, nodes, vol * np.sqrt(maturity)) / growth
        low, middle, high = nodes
        k2, k4 = np.meshgrid(np.linspace(low, middle, 201), np.linspace(middle, high, 201))
        p2, p4 = (np.interp(k**2, nodes**2, puts) for k in (k2, k4))
        butterfly = (k4 - middle) * p2 - (k4 - k2) * puts[1] + (middle - k2) * p4
        least = butterfly.min() if butterfly.min() < -1e-9 else 0.0

        axes = figure.add_subplot(1, 2, number)
        norm = TwoSlopeNorm(0.0, least or -butterfly.max(), butterfly.max())
        mesh = axes.pcolormesh(k2, k4, butterfly, cmap="RdBu", norm=norm)
        bar = figure.colorbar(mesh, label="Bs", ticks=[least, 0, norm.vmax], format="{x:.3g}")
        bar.ax.set_ylim(least, norm.vmax)
        axes.set(xlabel="K2", ylabel="K4", title=f"Test {number}: the least is {least:.3g}")
    return figure


def _panels(title: str, table: pd.DataFrame, label: str) -> tuple[Figure, list]:
    """A panel a maturity, with its quotes and a fine grid of strikes around them."""
    smiles = list(table.groupby("maturity"))
    rows = -(-len(smiles) // 4)
    figure = Figure(figsize=(14, 3 * rows + 0.8), layout="constrained")
    figure.suptitle(title)
    figure.supxlabel("Strike")
    figure.supylabel(label)
    panels = []
    for number, (maturity, smile) in enumerate(smiles, 1):
        low, high = smile.strike.min(), smile.strike.max()
        strikes = np.linspace(low - (high - low) / 20, high + (high - low) / 20, 500)
        axes = figure.add_subplot(rows, 4, number, title=f"T = {maturity:.4f}")
        panels.append((axes, maturity, smile, np.union1d(strikes, smile.strike)))
    return figure, panels


def fitted_puts(name: str, published: PaperFit, default: elvg.Fit) -> Figure:
    surface = default.surface
    figure, panels = _panels(f"{name}: put prices", default.table(), "Price")
    for axes, maturity, smile, strikes in panels:
        total_vols = smile.market_vol * np.sqrt(maturity)
        quoted = black_put(float(surface.forward(maturity)), smile.strike, total_vols)
        axes.plot(strikes, published.price(strikes, maturity, False), **PUBLISHED)
        axes.plot(strikes, surface.price(strikes, maturity, False), **DEFAULT)
        axes.plot(smile.strike, float(surface.discount(maturity)) * quoted, "k.", label="quotes")
        axes.set_yscale("log")
    panels[0][0].legend()
    return figure


def local_variances(name: str, published: PaperFit, default: elvg.Fit) -> Figure:
    figure, panels = _panels(f"{name}: local variance", default.table(), "σ², in price units")
    for axes, maturity, _, strikes in panels:
        axes.semilogy(strikes, published.local_variance(strikes, maturity), **PUBLISHED)
        axes.semilogy(strikes, default.surface.local_variance(strikes, maturity), **DEFAULT)
    panels[0][0].legend()
    return figure


def densities(name: str, published: PaperFit, default: elvg.Fit) -> Figure:
    """Not in the paper: it shows what the interpolation does between the strikes."""
    figure, panels = _panels(f"{name}: densities", default.table(), "Density")
    for axes, maturity, _, strikes in panels:
        strikes = np.linspace(strikes[0], strikes[-1], 500)
        calls = np.asarray(published.price(strikes, maturity) / default.surface.discount(maturity))
        density = np.diff(calls, 2) / (strikes[1] - strikes[0]) ** 2
        axes.plot(strikes[1:-1], density, **PUBLISHED)
        axes.plot(strikes, default.surface.density(strikes, maturity), **DEFAULT)
        axes.axhline(0, color="black", linewidth=0.5)
    panels[0][0].legend()
    return figure


def surfaces(name: str, published: PaperFit, default: elvg.Fit) -> Figure:
    table = default.table()
    strikes, times = np.meshgrid(
        np.linspace(table.strike.min(), table.strike.max(), 141), table.maturity.unique()
    )
    heights = np.log10([fit.local_variance(strikes, times) for fit in (published, default.surface)])
    scale = Normalize(heights.min(), heights.max())
    figure = Figure(figsize=(12, 5.5), layout="constrained")
    figure.suptitle(f"{name}: local variance surface")
    for number, (style, height) in enumerate(zip((PUBLISHED, DEFAULT), heights, strict=True), 1):
        axes = figure.add_subplot(1, 2, number, projection="3d", title=style["label"])
        axes.plot_surface(strikes, times, height, cmap="viridis", norm=scale, rstride=1, cstride=1)
        axes.set(
            xlabel="Strike", ylabel="Maturity", zlabel="log₁₀ σ²", zlim=(scale.vmin, scale.vmax)
        )
        axes.locator_params(nbins=5)
        axes.set_box_aspect(None, zoom=0.92)
    return figure


def of_fits(name: str, published: PaperFit, default: elvg.Fit) -> dict[str, Figure]:
    drawings = (fitted_puts, local_variances, surfaces, densities)
    return {draw.__name__: draw(name, published, default) for draw in drawings}
