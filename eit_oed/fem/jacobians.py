"""Derivatives of the transfer resistances Iₐ·R I_b, and the derivatives of those by position.

Reciprocity makes each Jacobian symmetric in the two patterns, so it has a row for each pair
a ≤ b (see `eit_oed.symmetric`). Each is a bilinear form in the two fields. Its `load` is the
derivative of ⟨cotangent, Jacobian⟩ by those fields: the right-hand side of the adjoint problem.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from eit_oed import symmetric
from eit_oed.arrays import Floats, Ints, common_column
from eit_oed.fem import forms
from eit_oed.fem.cem import CompleteElectrodeModel, PotentialPairs
from eit_oed.fem.medium import Medium
from eit_oed.fem.sampling import Sampling
from eit_oed.runtime import threads
from eit_oed.runtime.parallel import total

type Changes = Floats | sparse.csr_array
_ENTRIES = 10_000_000
_CACHED, _SHARES = 1_000_000, 4
"""`times` takes nodes whose rows have so many entries together, in so many shares of the work."""
_HELD = 60_000_000
"""Fields with more values are not held whole, but sampled anew for each node."""


class ConductivityJacobian:
    """−∫ φⱼ S∇uₐ·∇u_b dx over some of this rank's cells, for the hat functions φⱼ of `nodes`."""

    def __init__(
        self,
        cem: CompleteElectrodeModel,
        fields: PotentialPairs,
        cells: Ints | None = None,
        medium: Medium | None = None,
    ) -> None:
        """S is the `share` of the model's medium, or of another."""
        self._sampling = Sampling(cem.domain, medium or cem.medium, cells)
        self.nodes: Ints = self._sampling.nodes
        self._potentials, self._no_currents = fields.inside, np.zeros_like(fields.electrodes)

    @cached_property
    def _fields(self) -> Floats:
        return self._sampling.fields(self._potentials)

    def matrix(self) -> Floats:
        """Return this rank's part of the Jacobian (2.12): (pairs, nodes)."""
        return self._rows(np.arange(len(self._fields))).T

    def times(self, changes: Sequence[Changes]) -> list[Floats]:
        """Return `matrix() @ part` for each of some changes (nodes, k), a few nodes at a time.

        A node's column is the Gram matrix of the fields at its quadrature points.
        """
        axes, hats = sparse.vstack(self._sampling.axes, "csr"), self._sampling.hats.T.tocsr()
        potentials, starts = np.ascontiguousarray(self._potentials), hats.shape[1] * np.arange(3)
        count, degrees = potentials.shape[1], np.diff(hats.indptr)
        held = axes @ potentials if axes.shape[0] * count < _HELD else None
        pairs = np.ravel_multi_index(symmetric.pairs(count), (count, count))
        order = np.argsort(degrees, kind="stable")
        pieces = threads.pieces(len(order), _CACHED // (count * max(count, 100)) + 64)

        def share(first: int) -> list[Floats]:
            sums: list[Floats] = [np.zeros((part.shape[1], len(pairs))) for part in changes]
            for nodes in (order[piece] for piece in pieces[first::_SHARES]):
                places = np.arange(degrees[nodes[-1]])
                inside = places < degrees[nodes, None]
                entries = (hats.indptr[nodes, None] + places) * inside
                points = (hats.indices[entries][..., None] + starts).ravel()
                fields = axes[points] @ potentials if held is None else held[points]
                fields = fields.reshape(len(nodes), -1, count)
                weights = np.repeat(hats.data[entries] * inside, 3, axis=1)  # some are negative
                rows = (fields.mT @ (fields * weights[..., None])).reshape(len(nodes), -1)[:, pairs]
                for part, so_far in zip(changes, sums, strict=True):
                    so_far -= part[nodes].T @ rows
            return sums

        shares = threads.each(share, range(_SHARES))
        return [np.sum(sums_of_part, axis=0).T for sums_of_part in zip(*shares, strict=True)]

    def load_through(
        self, changes: Sequence[Changes], cotangents: Sequence[Floats]
    ) -> PotentialPairs:
        """Return the adjoint load for the cotangents of `times(changes)`."""
        used = [(part, z) for part, z in zip(changes, cotangents, strict=True) if z.any()]
        if used and (common := common_column([z for _, z in used])) is not None:  # as for growth
            density = self._sampling.hats @ sum(part @ (common @ z) for part, z in used)
            fluxes = np.tensordot(symmetric.product_rule(common), self._fields, 1) * density
            return PotentialPairs(-self._sampling.loads(fluxes), self._no_currents)
        fluxes = np.zeros_like(self._fields)

        def fill(pattern: tuple[int, Floats]) -> None:
            at_points = np.ascontiguousarray((self._sampling.hats @ pattern[1]).T)
            # b is a current pattern, k an axis and q a quadrature point.
            np.einsum("bq,bkq->kq", at_points, self._fields, out=fluxes[pattern[0]])

        for group in self._groups() if used else ():
            weights = sum(
                part @ np.vstack([symmetric.partners(z, a) for a in group]).T for part, z in used
            )
            threads.each(fill, list(zip(group, np.hsplit(weights, len(group)), strict=True)))
        return PotentialPairs(-self._sampling.loads(fluxes), self._no_currents)

    def mixed_derivative(self, moved: PotentialPairs) -> Floats:
        """Return (2.20) by (2.16): −∫ φⱼ (∇u′ₐ·∇u_b + ∇uₐ·∇u′_b) dx, for a derivative u′."""
        others = self._sampling.fields(moved.inside)
        half = np.stack([self._integrals(field, others).T for field in self._fields])
        return symmetric.pack(half + half.swapaxes(0, 1))

    def _rows(self, group: Ints) -> Floats:
        """Return the transposed rows of the pairs a ≤ b, for some patterns a."""
        fields = self._fields
        ends = np.cumsum(len(fields) - group)
        rows = np.empty((len(self.nodes), ends[-1]), fields.dtype)

        def fill(index: int) -> None:
            a, end = group[index], ends[index]
            rows[:, end - len(fields) + a : end] = self._integrals(fields[a], fields[a:])

        threads.each(fill, range(len(group)))
        return rows

    def _integrals(self, field: Floats, others: Floats) -> Floats:
        """Return −∫ φⱼ S∇u·∇u_b dx for one sampled field and several others: (nodes, others)."""
        # b is a current pattern, k an axis and q a quadrature point.
        return self._sampling.hats.T @ np.einsum("kq,bkq->bq", -field, others).T

    def _groups(self) -> list[Ints]:
        """Split the patterns into groups whose rows take little memory together."""
        count = len(self._fields)
        groups = min(count, 1 + count**2 * len(self.nodes) // _ENTRIES)
        return np.array_split(np.arange(count), groups)


class ContactJacobian:
    """−∫ ω (Uₐ − uₐ)(U_b − u_b) dS over each electrode, where ω is a change of ζ."""

    def __init__(
        self,
        cem: CompleteElectrodeModel,
        fields: PotentialPairs,
        form: forms.Form,
        **motions: Floats,
    ) -> None:
        self._cem, self._drop = cem, cem.drop(fields)
        self._flux = -(cem.surface(form, **motions) @ self._drop)

    def matrix(self) -> Floats:
        """Return the whole Jacobian (2.13): (pairs, M)."""
        products = [self._drop[dofs].T @ self._flux[dofs] for dofs in self._dofs]
        return total(self._cem.domain.comm, symmetric.pack(np.stack(products, axis=-1)))

    def load(self, cotangent: Floats) -> PotentialPairs:
        """Return the adjoint load for a cotangent of shape (pairs, M)."""
        weights = symmetric.product_rule(cotangent)
        values = np.empty_like(self._flux)
        for electrode, dofs in enumerate(self._dofs):
            values[dofs] = self._flux[dofs] @ weights[:, :, electrode]
        return self._cem.load_on_drop(values)

    @cached_property
    def _dofs(self) -> list[Ints]:
        sums = self._cem.by_electrode
        return np.split(sums.indices, sums.indptr[1:-1])


class TissueJacobian:
    """−∫ δₖ ∇uₐ·∇u_b dx, for a few changes δₖ (k, cells, 2) of the medium's conductivity."""

    def __init__(
        self, cem: CompleteElectrodeModel, fields: PotentialPairs, cells: Ints, changes: Floats
    ) -> None:
        domain = cem.domain
        self._comm, self._fields = domain.comm, fields
        medium, kappa = cem.medium.on(domain.cells), np.zeros(len(domain.nodes))
        assemble = domain.assembler(forms.conduction, cells, kappa=kappa, **medium)
        self._fluxes = [
            -(assemble(sigma=change[domain.cells]) @ fields.inside) for change in changes
        ]

    def matrix(self) -> Floats:
        """Return the whole Jacobian: (pairs, k)."""
        products = [self._fields.inside.T @ flux for flux in self._fluxes]
        return total(self._comm, symmetric.pack(np.stack(products, axis=-1)))

    def load(self, cotangent: Floats) -> PotentialPairs:
        """Return the adjoint load for a cotangent of shape (pairs, k)."""
        weights = symmetric.product_rule(cotangent)
        inside = np.sum([flux @ weights[:, :, k] for k, flux in enumerate(self._fluxes)], axis=0)
        return PotentialPairs(inside, np.zeros_like(self._fields.electrodes))


def position_derivative(
    cem: CompleteElectrodeModel, fields: PotentialPairs, motion: Floats
) -> PotentialPairs:
    """Solve (2.14), B((u′, U′), (v, V)) = −∫ ζ′ (U − u)(V − v) dS, for a `motion` of the poses."""
    moving: sparse.csr_array = cem.surface(forms.moving_contact, motion=motion)
    return cem.solve(cem.load_on_drop(-(moving @ cem.drop(fields))))


def adjoint_gradient(
    cem: CompleteElectrodeModel, fields: PotentialPairs, load: PotentialPairs, motions: Floats
) -> Floats:
    """Return load·(u′, U′) for each electrode and each of `motions` (k, M, 6): (M, k).

    One adjoint solution (λ, Λ) for each pattern replaces all position-derivative problems:
    load·(u′, U′) = −∫ ζ′ (U − u)(Λ − λ) dS. This is (2.15), summed over all η before it is solved.
    """
    drop, adjoint = cem.drop(fields), cem.drop(cem.solve(load))
    work = [np.vecdot(cem.surface(forms.moving_contact, motion=h) @ drop, adjoint) for h in motions]
    return total(cem.domain.comm, -(cem.by_electrode @ np.column_stack(work)))
