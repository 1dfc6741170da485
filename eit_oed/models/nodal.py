"""A Jacobian by the brain's nodes, of which each rank holds what its own cells contribute."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from eit_oed.arrays import Floats, Ints
from eit_oed.runtime.parallel import SELF, Comm, total


@dataclass(frozen=True, eq=False)
class NodalJacobian:
    """A matrix (rows, `count` nodes). All ranks of `comm` apply it together."""

    nodes: Ints
    columns: Floats
    """(nodes, rows): this rank's part."""
    count: int
    comm: Comm

    def times(self, changes: sparse.csc_array) -> Floats:
        """Apply it to changes (count, k)."""
        return total(self.comm, sparse.csr_array(changes)[self.nodes].T @ self.columns).T

    def at(self, nodes: Ints, values: Floats) -> Floats:
        """Apply it to one change, which has `values` at some `nodes`."""
        places = self._places[nodes]
        return total(self.comm, values[places >= 0] @ self.columns[places[places >= 0]])

    def without(self, directions: Floats) -> "NodalJacobian":
        """Project some orthonormal columns out of its range."""
        return replace(self, columns=self.columns - self.columns @ directions @ directions.T)

    def whole(self) -> "NodalJacobian":
        """Return it in the nodes' order, and such that a rank can apply it alone."""
        columns = np.zeros((self.count, self.columns.shape[1]))
        columns[self.nodes] = self.columns
        return NodalJacobian(np.arange(self.count), total(self.comm, columns), self.count, SELF)

    @cached_property
    def _places(self) -> Ints:
        places = np.full(self.count, -1)
        places[self.nodes] = np.arange(len(self.nodes))
        return places
