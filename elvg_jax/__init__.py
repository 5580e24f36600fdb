"""Arbitrage-free volatility surfaces from Carr and Itkin's Expanded Local Variance Gamma model.

The names listed here are the whole public interface. Importing the package turns on JAX's
64-bit mode, unless JAX_ENABLE_X64 says otherwise.
"""

from elvg_jax import paper, special
from elvg_jax._errors import CalibrationError, DataWarning, InputError
from elvg_jax.calibration._calibrate import calibrate
from elvg_jax.calibration._fit import Fit
from elvg_jax.calibration._refine import refine
from elvg_jax.export._grid import grid
from elvg_jax.export.pictures._plot import plot
from elvg_jax.export.report._page import report
from elvg_jax.market._quotes import Quotes
from elvg_jax.pricing._local_vol import local_vol_price
from elvg_jax.pricing._paths import monte_carlo, simulate
from elvg_jax.pricing._stack import stack
from elvg_jax.pricing._surface import Surface
from elvg_jax.pricing.exotics._indicator import indicator
from elvg_jax.readers.quotes._read import read_quotes
from elvg_jax.risk._greeks import knot_greeks, knot_jacobian, quote_greeks
from elvg_jax.risk._market_greeks import market_greeks
from elvg_jax.risk._positions import Positions, read_positions
from elvg_jax.risk.desk._daily_moves import historical_shocks
from elvg_jax.risk.desk._explain import explain
from elvg_jax.risk.desk._stickiness import stickiness
from elvg_jax.risk.scenarios._calibrate import calibrate_scenarios
from elvg_jax.risk.scenarios._result import Scenarios
from elvg_jax.risk.scenarios._shocks import shocked_vols
from elvg_jax.runtime import _process

__all__ = [
    "CalibrationError",
    "DataWarning",
    "Fit",
    "InputError",
    "Positions",
    "Quotes",
    "Scenarios",
    "Surface",
    "calibrate",
    "calibrate_scenarios",
    "explain",
    "grid",
    "historical_shocks",
    "indicator",
    "knot_greeks",
    "knot_jacobian",
    "local_vol_price",
    "market_greeks",
    "monte_carlo",
    "paper",
    "plot",
    "quote_greeks",
    "read_positions",
    "read_quotes",
    "refine",
    "report",
    "shocked_vols",
    "simulate",
    "special",
    "stack",
    "stickiness",
]
__version__ = "0.1.0"

_process.enable_float64()
