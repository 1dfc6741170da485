"""The forward problem of the smoothened complete electrode model: the paper's (2.5)."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx.fem import petsc
from scipy import sparse

from eit_oed.arrays import Floats
from eit_oed.fem import forms
from eit_oed.fem.domain import Domain
from eit_oed.fem.medium import Medium
from eit_oed.fem.solver import ComplexSolver, Solver, SolverOptions
from eit_oed.runtime.parallel import total


@dataclass(frozen=True, eq=False)
class Electrodes:
    """The contact conductivity ζ."""

    poses: Floats
    """(M, 6): centre and axis."""
    peaks: Floats
    """(M,) in S/m²."""
    radius: float


@dataclass(frozen=True, eq=False)
class Pairs:
    """k pairs (u, U) of potentials in volts, or the loads that act on such pairs in amperes."""

    inside: Floats
    """(unknowns of this rank, k)."""
    electrodes: Floats
    """(M, k), whole on every rank."""

    def __add__(self, other: "Pairs") -> "Pairs":
        return Pairs(self.inside + other.inside, self.electrodes + other.electrodes)


class Cem:
    """The model for one mesh, conductivity and set of contacts, ready for any load.

    With A = ∫σ∇u·∇v + ∫ζuv and the loads bₘ = ∫ζv over electrode m, the M solutions W = A⁻¹b
    reduce the system to its Schur complement diag(∫ζ) − bᵀW on the electrodes.
    """

    def __init__(
        self, domain: Domain, medium: Medium, electrodes: Electrodes, solver: Solver
    ) -> None:
        self.domain, self.electrodes, self._solver = domain, electrodes, solver
        self.medium = medium
        count, dofs = len(electrodes.peaks), domain.contact_dofs
        self.by_electrode = sparse.csr_array(
            (np.ones(len(dofs)), (domain.contact_owner, np.arange(len(dofs)))),
            shape=(count, len(dofs)),
        )
        """Sums this rank's values at `domain.contact_dofs` over each electrode."""
        self._loads = np.zeros((domain.size, count), electrodes.peaks.dtype)
        self._loads[dofs] = (self.surface(forms.contact) @ self.by_electrode.T).toarray()
        self._unit_fields = self._solve(self._loads)
        schur = np.diag(self._loads.sum(axis=0)) - self._loads.T @ self._unit_fields
        centring = np.eye(count) - 1 / count
        schur = centring @ total(domain.comm, (schur + schur.T) / 2) @ centring
        self.resistance: Floats = centring @ np.linalg.inv(schur + schur.trace() / count**2)
        """(M, M) in ohms: U = R I, with potentials that sum to zero."""

    def surface(self, form: forms.Form, **motions: Floats) -> sparse.csr_array:
        """Assemble this rank's part of a contact form, between `domain.contact_dofs`."""
        values = {name: self.domain.on_electrodes(rows) for name, rows in motions.items()}
        matrix = self.domain.assembler(form)(**_contacts(self.domain, self.electrodes), **values)
        return matrix[self.domain.contact_dofs][:, self.domain.contact_dofs]

    def drive(self, currents: Floats) -> Pairs:
        """Return the potentials for current patterns, one in each column of `currents`."""
        potentials = self.resistance @ currents
        return Pairs(self._unit_fields @ potentials, potentials)

    def solve(self, load: Pairs) -> Pairs:
        """Solve B((u, U), (v, V)) = load·(v, V): the weak form (2.5) of (2.2), for any load."""
        grounded = self._solve(load.inside)
        driven = self.drive(load.electrodes + total(self.domain.comm, self._loads.T @ grounded))
        return Pairs(grounded + driven.inside, driven.electrodes)

    def drop(self, fields: Pairs) -> Floats:
        """Return U − u at `domain.contact_dofs`, with U as in (2.1)."""
        domain = self.domain
        return fields.electrodes[domain.contact_owner] - fields.inside[domain.contact_dofs]

    def load_on_drop(self, values: Floats) -> Pairs:
        """Return the load (v, V) ↦ values·(V − v), which is the transpose of `drop`."""
        inside = np.zeros((self.domain.size, values.shape[1]))
        inside[self.domain.contact_dofs] = -values
        return Pairs(inside, total(self.domain.comm, self.by_electrode @ values))

    def _solve(self, loads: Floats) -> Floats:
        return self.domain.spread(self._solver.solve(self.domain.collect(loads)))


@contextmanager
def electrode_model(
    domain: Domain,
    medium: Medium,
    electrodes: Electrodes,
    settings: SolverOptions,
    perturbation: Floats | None = None,
) -> Iterator[Cem]:
    """Set the model up, and free its solver afterwards.

    `medium` covers each cell of the whole mesh, and `perturbation` each node.
    """
    kappa = np.zeros(len(domain.nodes)) if perturbation is None else perturbation[domain.nodes]
    values = medium.on(domain.cells) | _contacts(domain, electrodes) | {"kappa": kappa}

    def assembled(values: dict[str, Any]) -> Any:
        matrix = petsc.assemble_matrix(domain.form(forms.electrode_model, None, **values))
        matrix.assemble()
        return matrix

    solver: Solver
    if any(map(np.iscomplexobj, values.values())):
        solver = ComplexSolver(*_complex_parts(values, assembled))
    else:
        solver = Solver(
            assembled(values), settings, domain.from_linear if domain.degree > 1 else None
        )
    with solver:
        yield Cem(domain, medium, electrodes, solver)


def _complex_parts(values: dict[str, Any], assembled: Callable[[dict[str, Any]], Any]) -> list[Any]:
    """Return the real and the imaginary part of B, which is linear in σ₀, ζ and the product κS."""
    kappa, parts = values["kappa"], []
    for part in (np.real, np.imag):
        linear = {name: part(values[name]) for name in ("sigma", "share", "peak")}
        parts.append(assembled(values | linear | {"kappa": np.real(kappa)}))
        if np.iscomplexobj(kappa):
            rest = {name: 0 * v for name, v in linear.items()} | {
                "share": part(1j * values["share"])
            }
            parts[-1].axpy(1.0, turned := assembled(values | rest | {"kappa": np.imag(kappa)}))
            turned.destroy()
    return parts


def _contacts(domain: Domain, electrodes: Electrodes) -> dict[str, Floats | float]:
    return {
        "pose": domain.on_electrodes(electrodes.poses),
        "peak": domain.on_electrodes(electrodes.peaks),
        "radius": electrodes.radius,
    }
