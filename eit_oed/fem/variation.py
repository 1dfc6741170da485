"""The weighted, smoothened total variation of a change that is zero but at some nodes."""

import numpy as np
from dolfinx import fem

from eit_oed.arrays import Floats, Ints, Operator
from eit_oed.fem import forms
from eit_oed.fem.domain import Domain
from eit_oed.fem.solver import Solver


class TotalVariation:
    """Φ(κ) and Θ(κ) on a linear domain of one rank. Here κ has a value for each of `interior`."""

    def __init__(self, domain: Domain, interior: Ints, upsilon: Floats, smoothing: float) -> None:
        self._domain = domain
        self._weights: dict[str, Floats | float] = {
            "upsilon": upsilon[domain.cells],
            "smoothing": smoothing,
        }
        self.interior: Ints = interior
        """The mesh's numbers of the nodes at which κ is free, ascending."""
        self._rows = np.argsort(domain.nodes)[self.interior]
        self._assemble = domain.assembler(forms.lagged_diffusivity)

    def value(self, kappa: Floats) -> float:
        """Return Φ(κ)."""
        form = self._domain.form(forms.total_variation, None, **self._coefficients(kappa))
        return float(fem.assemble_scalar(form))

    def inverse(self, kappa: Floats) -> Operator:
        """Factorise Θ(κ), whose coefficient varies by too many orders for multigrid."""
        matrix = self._assemble(**self._coefficients(kappa))
        return Solver.serial(matrix[self._rows][:, self._rows]).solve

    def _coefficients(self, kappa: Floats) -> dict[str, Floats | float]:
        values = np.zeros(len(self._domain.nodes))
        values[self._rows] = kappa
        return self._weights | {"kappa": values}
