import numpy as np
import pytest
from scipy.special import ndtr

import elvg_jax as elvg

GOOD = {"maturity": [0.5, 0.5, 1.0], "strike": [90, 110, 100], "vol": [0.22, 0.19, 0.2]}


@pytest.mark.parametrize("name", GOOD)
@pytest.mark.parametrize("bad", [np.nan, np.inf, -1.0, 0.0])
def test_a_bad_entry_is_named(name, bad):
    with pytest.raises(elvg.InputError, match=rf"{name}\[2\] is {bad:g}"):
        elvg.Quotes.from_vols(**{**GOOD, name: [*GOOD[name][:2], bad]})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"maturity": [], "strike": [], "vol": []}, "no quotes"),
        ({"vol": [0.2, 0.2]}, "strike has 3, vol has 2"),
        ({"vol": [0.2]}, "vol has 1"),
        ({"vol": [22, 19, 20]}, r"vol\[0\] is 22.*percent"),
        ({"vol": [6.1, 5.2, 5.6]}, r"vol\[0\] is 6.1.*percent"),
        ({"vol": [0.22, 19, 0.2]}, r"vol\[1\] is 19.*percent"),
        ({"rate": 5}, "rate is 5.*percent"),
        ({"dividend": 1.5}, "dividend is 1.5.*percent"),
        ({"rate": [0.01, 0.02, 0.02]}, r"rate\[1\].*another rate"),
        ({"maturity": [30, 30, 365]}, r"maturity\[2\].*not days"),
        ({"spot": -1}, "spot is -1"),
        ({"spot": 1e-9}, "same units"),
        ({"strike": ["a", "b", "c"]}, "strike must hold real numbers"),
        ({"call": ["call", "put", "put"]}, "call must hold only True and False"),
        ({"maturity": np.arange(1, 301) / 10, "strike": 100, "vol": 0.2}, "limit of 256"),
        ({"maturity": 1, "strike": np.linspace(50, 150, 1001), "vol": 0.2}, "limit of 1000"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(elvg.InputError, match=message):
        elvg.Quotes.from_vols(**{**GOOD, **change})


def test_a_call_and_a_put_merge_by_delta():
    vols = np.array([0.18, 0.22])
    quotes = elvg.Quotes.from_vols(0.5, 95, vols, 100, 0.03, 0.01, call=[True, False])
    d1 = (np.log(100 / 95) + (0.02 + vols**2 / 2) * 0.5) / (vols * np.sqrt(0.5))
    weights = 1 - np.exp(-0.005) * ndtr([1, -1] * d1)
    np.testing.assert_allclose(
        quotes._market.quote_set.vol, [np.average(vols, weights=weights)], rtol=1e-14
    )
    assert quotes.dropped.empty


def test_maturities_that_differ_by_rounding_are_one():
    assert "1 maturity " in repr(elvg.Quotes.from_vols([0.3, 0.1 + 0.2], [90, 100], 0.2))


def test_a_worthless_quote_is_dropped_with_its_reason():
    quotes = elvg.Quotes.from_vols(0.001, [100, 300], 0.1)
    assert len(quotes) == 1
    assert quotes.dropped.row.tolist() == [1]
    assert "standard deviations" in quotes.dropped.reason[0]


def test_the_callers_arrays_are_not_kept():
    vols = np.array([0.2, 0.3])
    quotes = elvg.Quotes.from_vols(1, [90, 100], vols)
    vols[:] = 9
    assert quotes._market.quote_set.vol.tolist() == [0.2, 0.3]
