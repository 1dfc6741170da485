"""How changes of the tissues show in the data: a stroke, its growth, and a living head's drift."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from eit_oed.arrays import Floats, Ints
from eit_oed.bayes.drift_sources import SOURCES, Field
from eit_oed.bayes.error_model import Jacobians
from eit_oed.bayes.modes import Modes
from eit_oed.fem.cem import CompleteElectrodeModel, PotentialPairs
from eit_oed.fem.jacobians import Changes, ConductivityJacobian
from eit_oed.geometry.head import Head
from eit_oed.models.conductor import VolumeConductor
from eit_oed.models.growth import GrowthPatterns
from eit_oed.models.random_fields import tissue_field
from eit_oed.runtime import stop
from eit_oed.runtime.parallel import total


@dataclass(frozen=True, eq=False)
class Change:
    """Columns of changes in one tissue. Those of one name add up to one block of a Jacobian."""

    name: str
    tissue: str
    values: Field | Modes | sparse.csr_array
    """Relative changes as a function of points, or values at the brain's nodes. In the brain's
    tissue the latter are κ, in S/m."""


def of_drift(head: Head, sources: Collection[str], length: float | None) -> list[Change]:
    """Return the changes behind those sources of nuisance that lie in a tissue."""
    return [
        Change(name, source.tissue, source.pattern or tissue_field(head, source.tissue, length))
        for name, source in SOURCES.items()
        if source.tissue and name in sources
    ]


def of_growth(patterns: GrowthPatterns | None) -> list[Change]:
    """Return the changes behind a first lesion's growth."""
    if patterns is None:
        return []
    return [Change("growth", "brain", patterns.blood), Change("growth", "csf", patterns.csf)]


class TissueChanges:
    """The Jacobians by some changes, in a head whose tissues have the given conductivities."""

    def __init__(
        self,
        conductor: VolumeConductor,
        conductivity: Floats,
        cem: CompleteElectrodeModel,
        fields: PotentialPairs,
        changes: list[Change],
    ) -> None:
        self._conductor, self._conductivity, self._mesh = conductor, conductivity, cem.domain.mesh
        by_tissue: dict[str, list[Change]] = defaultdict(list)
        for change in changes:
            by_tissue[change.tissue].append(change)
        self._parts: list[tuple[ConductivityJacobian, dict[str, Changes]]] = []
        self.blocks: Jacobians = {}
        for tissue, in_tissue in by_tissue.items():
            stop.check(cem.domain.comm)
            medium = conductor.acting_on(tissue, self._mesh, cem.medium, conductivity)
            cells = np.flatnonzero(medium.share[cem.domain.cells, 0] > 0)
            jacobian = ConductivityJacobian(cem, fields, cells, medium)
            values = {change.name: self._at(change, jacobian.nodes) for change in in_tissue}
            self._parts.append((jacobian, values))
            for name, block in zip(values, jacobian.times([*values.values()]), strict=True):
                self.blocks[name] = self.blocks.get(name, 0.0) + total(cem.domain.comm, block)

    def loads(self, cotangents: Mapping[str, Floats]) -> list[PotentialPairs]:
        """Return the adjoint loads for the derivatives of a loss by some of the blocks."""
        return [
            jacobian.load_through([values[n] for n in used], [cotangents[n] for n in used])
            for jacobian, values in self._parts
            if (used := [name for name in values if name in cotangents])
        ]

    def _at(self, change: Change, nodes: Ints) -> Changes:
        if not callable(change.values):
            return change.values[nodes]
        relative = change.values(self._mesh.nodes[nodes])
        if change.tissue != "brain":
            return relative
        return relative * self._conductor.brain.tissue_conductivity(self._conductivity)[nodes, None]
