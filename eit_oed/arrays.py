"""Names for the array types in signatures, and the helpers that every room needs."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.floating[Any]]
"""Real numbers. In the forward model and its Jacobians they may also be complex."""
type Ints = NDArray[np.integer[Any]]
type Mask = NDArray[np.bool_]
type Operator = Callable[[Floats], Floats]
"""A linear map, applied to every column of its argument."""


def unit(vectors: Floats) -> Floats:
    """Scale vectors, along the last axis, to length one."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def transform(matrix: Floats, points: Floats) -> Floats:
    """Apply a 4 × 4 affine matrix to points of shape (..., 3)."""
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def round_significant(values: Floats | float, digits: int) -> Floats:
    """Round to `digits` digits of the largest entry.

    A distributed solve differs in its last bits with the number of ranks, and a search would
    amplify that difference. Whatever steers a search passes through here first.
    """
    largest = np.max(np.abs(values), initial=0.0)
    if largest == 0:
        return np.asarray(values)
    return np.round(values, digits - 1 - int(np.floor(np.log10(largest))))


def frozen[A: np.ndarray[Any, Any]](array: A) -> A:
    """Return a view that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view


def common_column(blocks: Sequence[Floats]) -> Floats | None:
    """Return a unit vector of which all columns of some blocks are multiples, if there is one."""
    columns = np.hstack(blocks).T
    squares = np.vecdot(columns, columns)
    if not squares.any():
        return None
    common = columns[np.argmax(squares)] / np.sqrt(squares.max())
    return common if np.all((columns @ common) ** 2 >= (1 - 1e-13) * squares) else None


def triple_product(a: Floats, b: Floats, c: Floats) -> Floats:
    """Return a·(b × c) for rows (n, 3)."""
    return np.einsum("ni,ni->n", a, np.cross(b, c))
