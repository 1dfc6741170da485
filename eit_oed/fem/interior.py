"""A solution inside the head: its values at any points, and its sensitivity to each cell."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from eit_oed import symmetric
from eit_oed.arrays import Floats, Ints
from eit_oed.fem import forms
from eit_oed.fem.cem import CompleteElectrodeModel
from eit_oed.fem.sampling import Sampling
from eit_oed.runtime import threads
from eit_oed.runtime.parallel import total

_ON_A_FACE = 1e-9
"""A point whose barycentric coordinates are no further below zero lies in the cell."""


@dataclass(frozen=True, eq=False)
class PointValues:
    """k solutions at n points, with NaN outside the head."""

    potential: Floats
    """u in volts: (k, n)."""
    current_density: Floats
    """−σ∇u in A/m²: (k, n, 3). On a face between cells, it is their mean."""


def at_points(cem: CompleteElectrodeModel, potentials: Floats, x: Floats) -> PointValues:
    """Evaluate potentials (unknowns, k) at points (n, 3). All ranks get all values."""
    domain = cem.domain
    point, cell = domain.cells_near(x)
    corners = domain.mesh.nodes[domain.corners[cell]]
    to_reference = np.linalg.inv(corners[:, 1:] - corners[:, :1])  # ξ = (x − x₀) this
    xi = np.vecmat(x[point] - corners[:, 0], to_reference)
    inside = np.minimum(xi.min(axis=1, initial=1), 1 - xi.sum(axis=1)) >= -_ON_A_FACE
    point, cell, xi, to_reference = (a[inside] for a in (point, cell, xi, to_reference))

    sums = np.zeros((len(x), 4, potentials.shape[1]))
    if len(point):
        basis = domain.potentials.ufl_element().tabulate(1, xi)  # (φ and its ∂/∂ξ, points, dofs)
        u = basis.transpose(1, 0, 2) @ potentials[domain.dofs[cell]]
        gradient, medium = to_reference @ u[:, 1:], cem.medium.on(domain.cells[cell])
        (along, across), normal = medium["sigma"].T[:, :, None, None], medium["normal"][:, :, None]
        u[:, 1:] = -along * gradient - (across - along) * normal * (normal.mT @ gradient)
        np.add.at(sums, point, u)
    counts = total(domain.comm, np.bincount(point, minlength=len(x)).astype(float))
    means = total(domain.comm, sums) / np.where(counts, counts, np.nan)[:, None, None]
    return PointValues(means[:, 0].T, means[:, 1:].transpose(2, 0, 1))


def by_cells(cem: CompleteElectrodeModel, potentials: Floats) -> Iterator[tuple[Ints, Floats]]:
    """Yield some of this rank's cells at a time, with −∫ ∇uₐ·∇u_b dx over each: (pairs, cells).

    That is the derivative of the patterns' transfer resistances by the cell's conductivity.
    """
    domain = cem.domain
    sampling = Sampling(domain, replace(cem.medium, share=np.ones_like(cem.medium.share)))
    weights = sampling.hats.sum(axis=1)
    points = domain.space(forms.symbols(domain.degree).q).dofmap.list
    for part in threads.pieces(len(points)):
        in_cells = points[part]
        fields = np.stack([axis[in_cells.ravel()] @ potentials for axis in sampling.axes], axis=1)
        shape = len(in_cells), -1, potentials.shape[1]
        weighted = (fields * weights[in_cells.ravel(), None, None]).reshape(shape)
        products = fields.reshape(shape).mT @ weighted
        yield domain.cells[part], -symmetric.pack(products.transpose(1, 2, 0))
