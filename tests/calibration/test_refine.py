"""Refinement under a user's loss."""

import numpy as np
import optax
import pytest
from support import assert_no_arbitrage, slow

import elvg_jax as elvg


def weighted_loss(fit):
    """Errors near the money count most."""
    table = fit.table()
    strike, maturity, vol = (
        table[name].to_numpy() for name in ("strike", "maturity", "market_vol")
    )
    weights = np.exp(-((np.log(strike / float(fit.surface.spot)) / 0.05) ** 2))
    return lambda surface: 1e4 * weights @ (surface.implied_vol(strike, maturity) - vol) ** 2


@pytest.mark.parametrize(
    "optimizer",
    [slow(None), optax.adam(0.05)],
    ids=["lbfgs", "adam"],
)
def test_it_lowers_a_weighted_loss_and_keeps_out_arbitrage(xlf_fit, optimizer):
    loss = weighted_loss(xlf_fit)
    refined = elvg.refine(
        xlf_fit, loss, optimizer, penalty=lambda rows: 1e-4 * sum(r @ r for r in rows), steps=40
    )
    assert loss(refined.surface) < loss(xlf_fit.surface) / 2
    assert_no_arbitrage(refined.surface)
    table = refined.table()
    vols = refined.surface.implied_vol(table.strike, table.maturity)
    np.testing.assert_allclose(table.model_vol, vols, rtol=1e-12)
    assert set(refined.summary().method) == {"refined"}
    assert refined.notes[-1].startswith("Refined in 40 steps")
    with pytest.raises(elvg.InputError, match="a refined fit"):
        refined.recalibrate(table.market_vol)


def test_a_search_that_runs_away_keeps_its_best_point_and_says_so(xlf_fit):
    def penalty(rows):
        return sum(((row - 1) ** 2).sum() for row in rows)

    refined = elvg.refine(xlf_fit, lambda _: 0.0, optax.sgd(6.0), penalty=penalty)
    assert "It stopped early" in refined.notes[-1]
    assert refined.surface.price(22, 0.5) == xlf_fit.surface.price(22, 0.5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"optimizer": optax.adam}, "ready made"),
        ({"steps": 0}, "steps is 0"),
        ({"penalty": 1.0}, "must be functions"),
    ],
)
def test_bad_arguments_are_named(xlf_fit, keywords, message):
    with pytest.raises(elvg.InputError, match=message):
        elvg.refine(xlf_fit, weighted_loss(xlf_fit), **keywords)
