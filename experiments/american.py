"""Time the reading of an American chain beside QuantLib's implied vols of the same accuracy.

python experiments/american.py
"""

from functools import partial

import american_peer as peer
import numpy as np
import pandas as pd
import QuantLib as ql
from scipy.optimize import newton
from timing import median_seconds

import elvg_jax as elvg

VOL, RATE, BORROW = 0.25, 0.05, 0.005
CASH = tuple((20 + 91 * quarter, 0.8) for quarter in range(8))
TOLERANCE = 2e-4  # of vol, for both sides
# Counts of times and of spots, by their cost.
GRIDS = sorted(((100 * 2**t, 50 * 2**x) for t in range(5) for x in range(4)), key=np.prod)


def peer_vols(prices: pd.DataFrame, grid: tuple[int, int]) -> np.ndarray:
    """By secant steps from a vol 4% off. The peer is told the rate and the forwards."""
    vol = ql.SimpleQuote(VOL)
    process = peer.process_of(vol, RATE, BORROW)

    def implied(days: int, strike: float, side: str, price: float) -> float:
        option = peer.option_of(process, strike, days, side == "C", CASH, grid)

        def gap(trial: float) -> float:
            vol.setValue(trial)
            return option.NPV() - price

        return newton(gap, 1.04 * VOL, x1=1.02 * VOL, tol=1e-5)

    return np.array([implied(*row) for row in prices[["days", "strike", "type", "price"]].values])


def compare() -> tuple[float, float, float, float, str]:
    """Both sides' seconds and RMS errors, and a note."""
    deviations = np.linspace(-2.5, 2.5, 41)
    expiries = 7, 30, 61, 91, 182, 273, 365, 730
    chain = peer.american_chain(VOL, RATE, BORROW, CASH, expiries, deviations, size=300)
    quoted = chain.assign(bid=0.995 * chain.price, ask=1.005 * chain.price).drop(columns="price")
    schedule = pd.DataFrame(CASH, columns=["days", "cash"])
    ours = partial(elvg.read_quotes, quoted, american=True, dividends=schedule)
    errors = elvg.calibrate(ours()).table().market_vol - VOL

    mids = chain[(chain.type == "C") == (chain.strike >= peer.SPOT)]
    longest = mids[mids.days == max(expiries)][::3]
    grid = next(g for g in GRIDS if np.abs(peer_vols(longest, g) - VOL).max() < TOLERANCE)
    sides = pd.concat([mids.assign(price=factor * mids.price) for factor in (1, 0.995, 1.005)])
    found = []
    jobs = {"ours": ours, "peer": lambda: found.append(peer_vols(sides, grid))}
    seconds = median_seconds(jobs, 1, turn=3.0)
    both = errors.to_numpy(), found[0][: len(mids)] - VOL
    worst = " and ".join(f"{1e4 * np.abs(errors_in_vol).max():.1f}" for errors_in_vol in both)
    note = f"{len(sides)} vols, at most {worst} bp off, peer's grid {grid[0]} × {grid[1]}"
    return (
        *seconds.values(),
        *(float(np.sqrt(np.mean(errors_in_vol**2))) for errors_in_vol in both),
        note,
    )


if __name__ == "__main__":
    ours, theirs, _, _, note = compare()
    print(f"{ours:.2f} s against {theirs:.1f} s, {theirs / ours:.0f} times: {note}")
