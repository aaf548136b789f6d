"""The terms of detector noise: a pattern that an outcome can show, and the bits that are then flipped."""

import numpy as np

from qsuper._support.arrays import Array


def pattern_term(mask: Array | int, bits: Array | int, flips: int, dim: int) -> Array | int:
    """Return the number of the term for outcomes that have `bits` under `mask`. Its digits in base N are the three."""
    return (mask * dim + bits) * dim + flips


def matches(terms: Array, dim: int) -> Array:
    """Return whether each outcome shows each term's pattern, (terms, N)."""
    masks = terms[:, None] // dim**2
    bits = terms[:, None] // dim % dim
    return (np.arange(dim) & masks) == bits
