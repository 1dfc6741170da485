"""What an instrument drives and measures.

Every measurement is sense·R·current, for the symmetric resistance matrix R. In a basis of
current patterns it is therefore linear in the M(M − 1)/2 products that the Jacobians hold.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from eit_oed import symmetric
from eit_oed.arrays import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Protocol:
    """Current patterns, and the voltages read during each."""

    currents: Floats
    """(K, M) in amperes. Each row sums to zero."""
    pattern: Ints | None = None
    """The pattern of each measurement. None: all M potentials are read during every pattern."""
    sense: Floats | None = None
    """(measurements, M): the weights of the electrode potentials. Each row sums to zero."""
    undriven: bool = False
    """Without `sense`: only the potentials of electrodes that carry no current are read."""

    @property
    def complete(self) -> bool:
        """Whether all potentials are read during every pattern."""
        return self.sense is None and not self.undriven

    @cached_property
    def written_out(self) -> "Protocol":
        """The same protocol, with a row for each reading."""
        return Protocol(self.currents, *self.rows())

    @property
    def amplitude(self) -> float:
        """The most that a pattern injects, in amperes."""
        return float(np.abs(self.currents).sum(axis=1).max() / 2)

    def rows(self) -> tuple[Ints, Floats]:
        """Return `pattern` and `sense`, written out if they are not given."""
        if self.pattern is not None and self.sense is not None:
            return self.pattern, self.sense
        read = (self.currents == 0) | (not self.undriven)
        pattern, electrode = np.nonzero(read)
        means = read / np.maximum(read.sum(axis=1, keepdims=True), 1)
        return pattern, np.eye(read.shape[1])[electrode] - means[pattern]

    @cached_property
    def references(self) -> Ints:
        """For each reading, the number of the set of potentials against whose mean it is taken.

        It is −1 for any other reading, such as the difference between two electrodes.
        """
        pattern, sense = self.rows()
        groups, counts, start = np.full(len(pattern), -1), np.count_nonzero(sense, axis=1), 0
        while start < len(pattern):
            rows, read = slice(start, start + counts[start]), np.flatnonzero(sense[start])
            block = sense[rows][:, read]
            alike = (
                len(block) == len(read) > 1
                and not np.ptp(pattern[rows])
                and not np.ptp(counts[rows])
            )
            if alike and np.allclose(block, np.eye(len(read)) - 1 / len(read), 0, 1e-9):
                groups[rows], start = start, rows.stop
            else:
                start += 1
        return np.where(groups < 0, -1, np.cumsum(groups == np.arange(len(groups))) - 1)

    @cached_property
    def reads(self) -> Mask:
        """(readings, M): the electrodes that each reading needs. A potential needs only its own."""
        sense = self.rows()[1]
        return np.where(self.references[:, None] < 0, sense != 0, sense > 0)

    @cached_property
    def by_channel(self) -> Ints:
        """(M, k): the readings of each electrode, filled up with −1."""
        order = np.argsort(~self.reads.T, axis=1, kind="stable")[:, : self.reads.sum(axis=0).max()]
        return np.where(np.take_along_axis(self.reads.T, order, axis=1), order, -1)

    @cached_property
    def drives(self) -> Mask:
        """(readings, M): the electrodes that carry current during each reading."""
        return self.currents[self.rows()[0]] != 0

    @cached_property
    def two_point(self) -> Mask:
        """The readings of an electrode that carries current. They depend on its contact."""
        return np.any(self.drives & self.reads, axis=1)

    @cached_property
    def _sets(self) -> tuple[Ints, Ints]:
        """The readings that are potentials, and where each of their sets starts among them."""
        rows = np.flatnonzero(self.references >= 0)
        return rows, np.flatnonzero(np.diff(self.references[rows], prepend=-1))

    def referred(self, values: Floats) -> Floats:
        """Take potentials (..., readings) against the mean of their set. NaN is passed over."""
        rows, starts = self._sets
        if not rows.size:
            return values
        potentials = values[..., rows]
        known = np.isfinite(potentials)
        sums = np.add.reduceat(np.where(known, potentials, 0), starts, axis=-1)
        counts = np.add.reduceat(1 * known, starts, axis=-1)
        means = sums / np.where(counts > 1, counts, np.nan)
        result = values.copy()
        result[..., rows] -= means[..., self.references[rows]]
        return result

    def restricted(self, keep: Mask) -> "tuple[Protocol, Mask]":
        """Return the protocol of some readings, and which are left: a lone potential is none."""
        (pattern, sense), groups = self.rows(), self.references
        counts = np.bincount(groups[keep] + 1, minlength=groups.max() + 2)
        keep = keep & ((groups < 0) | (counts[groups + 1] > 1))
        if keep.all():
            return self, keep
        sense, sets, reads = sense[keep], groups[keep], self.reads[keep]
        for group in np.unique(sets[sets >= 0]):
            ones = reads[sets == group]
            sense[sets == group] = ones - ones.mean(axis=0)
        used, index = np.unique(pattern[keep], return_inverse=True)
        return Protocol(self.currents[used], index, sense), keep

    def measure(self, resistance: Floats) -> Floats:
        """Return the vector (2.7) of the readings that a resistance matrix gives."""
        pattern, sense = self.rows()
        return np.sum((self.currents @ resistance)[pattern] * sense, axis=1)

    def expansion(self) -> sparse.csr_array:
        """Return the matrix from the products in `grounded_basis` to the measurements."""
        return self._expansion(*self.rows())

    def _expansion(self, pattern: Ints, sense: Floats) -> sparse.csr_array:
        size = sense.shape[1] - 1
        drive = sparse.coo_array(self.currents[pattern, :size])
        read = sparse.coo_array(sense[drive.row, :size])
        where = drive.row[read.row], symmetric.rows(size)[drive.col[read.row], read.col]
        shape = len(pattern), size * (size + 1) // 2
        return sparse.csr_array((drive.data[read.row] * read.data, where), shape=shape)

    @cached_property
    def readout(self) -> tuple[Floats, LinearOperator]:
        """A basis (M, M − 1), and a map on its products that tells as much as all measurements.

        That holds for readings of equal noise. If all potentials are read, the eigenvectors of
        IᵀI make the map diagonal. Otherwise it has a row for each reading.
        """
        count = self.currents.shape[1]
        if not self.complete:
            return grounded_basis(count), self._by_sets()
        driven = self.currents @ zero_sum_basis(count)
        power, vectors = np.linalg.eigh(driven.T @ driven)
        power = np.maximum(power, 1e-9 * power[-1])  # keeps `current_gradient` defined
        a, b = symmetric.pairs(count - 1)
        gains = np.sqrt(np.where(a == b, power[a], power[a] + power[b]))
        return zero_sum_basis(count) @ vectors, aslinearoperator(sparse.diags_array(gains))

    def _by_sets(self) -> LinearOperator:
        """Return `expansion` as potentials less their sets' means, for 1/M of the work."""
        (pattern, sense), rows = self.rows(), self._sets[0]
        sets, shape = self.references[rows], (self.references.max() + 1, len(pattern))
        raw = self._expansion(pattern, np.where(self.references[:, None] < 0, sense, self.reads))
        means = sparse.csr_array((1 / np.bincount(sets)[sets], (sets, rows)), shape=shape) @ raw
        members = sparse.csr_array((np.ones(len(rows)), (sets, rows)), shape=shape).T
        first = sparse.vstack([sparse.eye_array(raw.shape[1]), means], "csr")
        return aslinearoperator(sparse.hstack([raw, -members], "csr")) @ aslinearoperator(first)

    def current_gradient(self, jacobian: Floats, cotangent: Floats) -> Floats:
        """Differentiate a criterion by `currents`, where all potentials are read.

        `jacobian` (pairs, k) is in the `readout` basis, and `cotangent` is the criterion's
        derivative by it. The data enter only through the information tr(X IᵀI Y) between two
        changes X and Y of R, which is linear in IᵀI.
        """
        basis, gains = self.readout
        size = basis.shape[1]
        x = symmetric.unpack(jacobian).reshape(size, -1)
        diagonal = gains @ np.ones((len(jacobian), 1))
        y = symmetric.unpack(cotangent / diagonal**2).reshape(size, -1)
        product = x @ y.T
        return self.currents @ basis @ (product + product.T) @ basis.T / 2

    def gradient_by_rows(self, jacobian: Floats, cotangent: Floats) -> Floats:
        """Differentiate a criterion by `currents`, with the readings' weights held still.

        `jacobian` (pairs, k) is in `grounded_basis`, and `cotangent` (readings, k) is the
        criterion's derivative by `expansion() @ jacobian`.
        """
        pattern, sense = self.rows()
        products = symmetric.unpack(jacobian).reshape(sense.shape[1] - 1, -1)
        gradient = np.zeros_like(self.currents)
        for k in range(len(gradient)):
            during = pattern == k
            gradient[k, :-1] = products @ (sense[during, :-1].T @ cotangent[during]).ravel()
        return gradient - gradient.mean(axis=1, keepdims=True)

    def without(self, electrode: int) -> "Protocol":
        """Return what is left when an electrode comes off."""
        if self.sense is None:
            rest = np.delete(self.currents, electrode, axis=1)
            return replace(self, currents=_rerouted(rest, self.currents[:, electrode]))
        pattern, sense = self.rows()
        usable = self.currents[pattern, electrode] == 0
        differential = np.count_nonzero(sense, axis=1) == 2
        usable &= ~(differential & (sense[:, electrode] != 0)) & (sense[:, electrode] <= 0)
        rest = np.delete(sense[usable], electrode, axis=1)
        read = rest != 0
        rest -= read * rest.sum(axis=1, keepdims=True) / read.sum(axis=1, keepdims=True)
        return Protocol(np.delete(self.currents, electrode, axis=1), pattern[usable], rest)


def star(count: int, amplitude: float, feed: int = 0) -> Floats:
    """Return the paper's patterns: in at one electrode, and out at each other in turn."""
    identity = np.eye(count)
    return amplitude * (identity[feed] - np.delete(identity, feed, axis=0))


def adjacent(count: int, amplitude: float) -> Floats:
    """Return the M − 1 patterns from each electrode to the next."""
    return amplitude * (np.eye(count - 1, count) - np.eye(count - 1, count, 1))


@cache
def grounded_basis(count: int) -> Floats:
    """Return the patterns eₘ − e_M as columns. A zero-sum vector's entries are its coordinates."""
    return np.vstack([np.eye(count - 1), -np.ones(count - 1)])


@cache
def zero_sum_basis(count: int) -> Floats:
    """Return orthonormal columns (M, M − 1) that sum to zero."""
    return linalg.helmert(count).T


def row_space(matrix: sparse.csr_array) -> tuple[Floats, Floats]:
    """Factor a matrix as Q S, where Q has orthonormal columns and S has full row rank."""
    squares, vectors = np.linalg.eigh((matrix.T @ matrix).toarray())
    keep = squares > 1e-11 * squares[-1]
    values, vectors = np.sqrt(squares[keep]), vectors[:, keep]
    return matrix @ (vectors / values), values[:, None] * vectors.T


def _rerouted(currents: Floats, lost: Floats) -> Floats:
    """Pass a lost electrode's currents through the electrode that it was most driven against."""
    rerouted = currents.copy()
    rerouted[:, np.argmax(np.abs(lost @ currents))] += lost
    return rerouted
