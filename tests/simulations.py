"""Plain simulations and payoffs in NumPy, which share no code with the product."""

import numpy as np


def lognormal_paths(times, vol=0.2, carry=0.03, paths=400_000, seed=0):
    steps, random = np.diff(times, prepend=0.0), np.random.default_rng(seed)
    moves = vol * np.sqrt(steps) * random.standard_normal((paths, len(steps)))
    return 100 * np.exp(np.cumsum(moves + (carry - vol**2 / 2) * steps, axis=1))


def paths_on_export(surface, times, paths=60_000, steps_a_year=2000, seed=0):
    """Euler's steps under the local vol that QuantLib reads from our export."""
    export, random = surface.to_quantlib(), np.random.default_rng(seed)
    edges = np.union1d(np.linspace(0, times[-1], int(steps_a_year * times[-1])), times)
    nodes, forwards = np.sinh(np.linspace(-4, 3, 400)) / 20, np.asarray(surface.forward(edges))
    log_k, seen = np.zeros(paths), []
    for start, end, forward, later in zip(edges, edges[1:], forwards, forwards[1:], strict=False):
        middle, levels = (start + end) / 2, forward * np.exp(nodes)
        row = [export.local_vol.localVol(middle, level, True) for level in levels]
        deviation = np.interp(log_k, nodes, row) * np.sqrt(end - start)
        log_k += deviation * random.standard_normal(paths) - deviation**2 / 2
        if end in times:
            seen.append(later * np.exp(log_k))
    return np.transpose(seen)


def autocallable(
    spots, discounts, lowest, strike, call_levels, coupon_level, coupon, barrier, memory
):
    """The discounted cash on each path. `lowest` is the least price that the knock-in sees."""
    paid, owed, alive = np.zeros(len(spots)), 0.0, True
    for spot, discount, level in zip(spots.T, discounts, call_levels, strict=True):
        pays, is_called = alive & (spot >= coupon_level), alive & (spot >= level)
        paid += discount * (pays * (owed + coupon) + is_called)
        owed, alive = np.where(pays, 0.0, owed + coupon) * memory, alive & ~is_called
    redeemed = np.where(lowest <= barrier, np.minimum(spots[:, -1] / strike, 1.0), 1.0)
    return paid + discounts[-1] * alive * redeemed


def errors_off(found, amounts, own_error=0.0):
    """How many standard errors a price is from the mean of the amounts."""
    return (float(found) - amounts.mean()) / np.hypot(
        amounts.std() / len(amounts) ** 0.5, own_error
    )
