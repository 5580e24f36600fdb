"""What speed rests on: reused code, warm starts and banded algebra. Nothing here is timed."""

import jax
import made_up
import numpy as np
import pytest
from support import BP, shared_file, smile

import elvg_jax as elvg
from elvg_jax.runtime._programs import program


def test_a_compilation_is_noticed(compiling):
    with compiling() as names:
        jax.jit(lambda x: x + 1)(np.ones(3))
    assert len(names) == 1
    with compiling() as names:
        program("none")(lambda x: x + 1)(np.ones(3))
    assert names


def test_quotes_and_queries_of_another_shape_reuse_the_compiled_code(compiling):
    elvg.calibrate(smile([0.25, 1], 0.2)).surface.price(100, [0.5, 1.0])
    with compiling() as names:
        fit = elvg.calibrate(smile([0.1, 0.7, 2], 0.3, count=5, rate=0.01))
        elvg.calibrate(smile([0.1, 0.7], 0.31), "smooth", start=fit)
        fit.surface.price(np.linspace(80, 120, 3000)[:, None], [0.7, 1.0])
    assert names == []


def test_a_chain_of_another_shape_reuses_the_compiled_code(compiling):
    elvg.calibrate(made_up.reference())
    other = made_up.plain(made_up.chain(range(4200, 5301, 25))).query("expiry > '2024-03'")
    with compiling() as names:
        elvg.calibrate(elvg.read_quotes(other))
    assert names == []


def test_five_dates_compile_at_most_twice(compiling):
    file = shared_file("chains", "ivolatility_spx_2011-01.csv")
    with compiling() as names:
        fits = [
            elvg.calibrate(elvg.read_quotes(file, date=f"2011-01-0{day}")) for day in range(3, 8)
        ]
    assert len({float(fit.surface.forward(0.5)) for fit in fits}) == 5
    assert len({name for name in names if "fit_surface" in name}) <= 2


def test_many_points_get_what_each_gets_alone(xlf_fit):
    random, surface = np.random.default_rng(0), xlf_fit.surface
    strikes = random.uniform(15, 30, 20_000)
    maturities = random.choice([0.001, 0.1, 0.5, 3.0, *surface.maturities[:2]], len(strikes))
    some = random.choice(len(strikes), 40)
    alone = [surface.implied_vol(strikes[row], maturities[row]) for row in some]
    together = np.asarray(surface.implied_vol(strikes, maturities))
    np.testing.assert_allclose(together[some], alone, rtol=1e-12)


def later_table():
    return smile(np.array([0.25, 0.5, 1]) - 0.002, 0.201, skew=-0.05, spot=100.3)


def chain_of(**options):
    return elvg.read_quotes(made_up.plain(made_up.chain(**options)))


@pytest.mark.parametrize(
    ("earlier", "later"),
    [
        (lambda: smile([0.25, 0.5, 1], 0.2, skew=-0.05), later_table),
        (chain_of, lambda: chain_of(strikes=range(4100, 5501, 50), half_spread=0.021)),
    ],
    ids=["table", "chain"],
)
def test_a_warm_start_finds_the_same_surface_in_fewer_steps(earlier, later):
    afresh, warm = elvg.calibrate(later()), elvg.calibrate(later(), start=elvg.calibrate(earlier()))
    assert warm.summary().steps.sum() < 0.8 * afresh.summary().steps.sum()
    points = float(afresh.surface.spot) * np.array([0.8, 0.93, 1.01, 1.1]), 0.4
    vols = [fit.surface.implied_vol(*points) for fit in (warm, afresh)]
    np.testing.assert_allclose(*vols, atol=1e-3 * BP)


def test_a_start_from_unrelated_quotes_does_no_harm(xlf_fit):
    fits = [elvg.calibrate(later_table(), start=start) for start in (xlf_fit, None)]
    assert fits[0].exact
    np.testing.assert_allclose(*(fit.surface.implied_vol(97, 0.4) for fit in fits), atol=1e-4 * BP)
