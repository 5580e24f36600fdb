"""Compile and run one derivative of a book through `fit.recalibrate`, inside the caller's `jit`.

python experiments/first_derivative.py TABLE.csv {value_and_grad,hessian}
"""

import sys

import jax
from scenarios import option_book

import elvg_jax as elvg

fit = elvg.calibrate(elvg.read_quotes(sys.argv[1]))
book, vols = option_book(fit), fit.table().market_vol.to_numpy()
derivative = getattr(jax, sys.argv[2])
jax.block_until_ready(jax.jit(derivative(lambda market: book(fit.recalibrate(market))))(vols))
