"""Sharing NumPy's work on large arrays among the cores that are free.

The work is cut into the same pieces on any number of cores, so its rounding is the same too.
"""

import mmap
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.runtime import build, cores

_PIECE = 2048


def each[S, T](task: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """Return each item's result. A task must call neither PETSc nor MPI."""
    if len(items) < 2 or (count := min(cores.free(), len(items))) < 2:
        return [task(item) for item in items]
    # The pool ends here, so no thread is ever forked.
    with ThreadPoolExecutor(count, initializer=build.keep_openmp_to_one) as pool:
        return list(pool.map(task, items))


def shared(shape: tuple[int, int], dtype: type[np.floating] = np.float64) -> Floats:
    """Return an array into which the tasks of `cores.parallel_map` may write, in whichever copy."""
    if cores.allowed() == 1:
        return np.empty(shape, dtype)
    count = shape[0] * shape[1]
    memory = mmap.mmap(-1, max(count * np.dtype(dtype).itemsize, 1))
    return np.frombuffer(memory, dtype, count).reshape(shape)


def pieces(count: int, size: int = _PIECE) -> list[slice]:
    """Cut a range into slices."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def wide_product(small: Floats, wide: Floats) -> Floats:
    """Return small @ wide, for a matrix with very many columns."""
    result = np.empty((len(small), wide.shape[1]), np.result_type(small, wide))
    each(lambda part: np.matmul(small, wide[:, part], out=result[:, part]), pieces(wide.shape[1]))
    return result


def symmetric_product(wide: Floats, tall: Floats) -> Floats:
    """Return wide @ tall where that is known to be symmetric, from its upper blocks alone."""
    result = np.zeros((len(wide), len(wide)))

    def upper(rows: slice) -> None:
        result[rows, rows.start :] = wide[rows] @ tall[:, rows.start :]

    each(upper, pieces(len(wide), 64))
    return np.triu(result) + np.triu(result, 1).T
