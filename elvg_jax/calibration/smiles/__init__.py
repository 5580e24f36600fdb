"""A Gaussian process over the smiles, which infers each from all expiries and an earlier fit."""
