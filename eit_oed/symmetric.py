"""Arrays that are symmetric in their first two axes, packed to one row for each pair a ≤ b."""

from functools import cache
from math import isqrt

import numpy as np

from eit_oed.arrays import Floats, Ints


@cache
def pairs(size: int) -> tuple[Ints, ...]:
    """Return a and b of each row."""
    return np.triu_indices(size)


@cache
def rows(size: int) -> Ints:
    """Return the row (size, size) of each pair, in either order."""
    a, b = pairs(size)
    index = np.empty((size, size), dtype=int)
    index[a, b] = index[b, a] = np.arange(len(a))
    return index


def pack(full: Floats) -> Floats:
    """Take (n, n, ...) to (pairs, ...)."""
    return full[pairs(len(full))]


def unpack(packed: Floats) -> Floats:
    """Take (pairs, ...) to (n, n, ...)."""
    return packed[rows(isqrt(2 * len(packed)))]


def product_rule(cotangent: Floats) -> Floats:
    """Return Z of shape (n, n, ...), such that Σ cotangent·d(uₐ u_b) = Σₐ duₐ Σ_b Z[a, b] u_b."""
    full = unpack(cotangent)
    full[np.diag_indices(len(full))] *= 2
    return full


def partners(cotangent: Floats, a: int) -> Floats:
    """Return `product_rule(cotangent)[a]`, without forming the rest."""
    row = cotangent[rows(isqrt(2 * len(cotangent)))[a]]
    row[a] *= 2
    return row
