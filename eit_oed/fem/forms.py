"""The variational forms. They name no mesh, so each is compiled once for all layouts.

The smoothened complete electrode model finds the potentials u inside and U on the electrodes:

    B((u, U), (v, V)) = ∫ σ ∇u·∇v dx + ∫ ζ (U − u)(V − v) dS = I·V    for all (v, V).

U is constant on an electrode, so the drop U − u is a finite element function there, and every
surface term below is a bilinear form in two such drops.
"""

from collections.abc import Callable
from functools import cache

import basix.ufl
import ufl
from ufl import derivative, dot, exp, grad, max_value, sqrt

TAU = 0.4
"""The shape parameter of the contact profile."""
TAG = 1
"""Of the cells or facets that a form is integrated over. The caller says which they are."""

dx = ufl.Measure("dx")(TAG)
ds = ufl.Measure("ds", metadata={"quadrature_degree": 6})(TAG)


class Symbols:
    """The arguments and coefficients of the forms, for a potential of a given degree."""

    def __init__(self, degree: int) -> None:
        mesh = ufl.Mesh(basix.ufl.element("P", "tetrahedron", 1, shape=(3,)))

        def space(family: str, order: int, *shape: int) -> ufl.FunctionSpace:
            element = basix.ufl.element(family, "tetrahedron", order, shape=shape or None)
            return ufl.FunctionSpace(mesh, element)

        potentials, nodal, cellwise = space("P", degree), space("P", 1), space("DG", 0)
        poses, laminates = space("DG", 0, 6), space("DG", 0, 2)
        self.x = ufl.SpatialCoordinate(mesh)
        self.u, self.v = ufl.TrialFunction(potentials), ufl.TestFunction(potentials)
        broken = space("DG", 1)
        self.broken_u, self.broken_v = ufl.TrialFunction(broken), ufl.TestFunction(broken)
        self.eta = ufl.TrialFunction(nodal)
        # Each test function q picks one point of a rule that integrates η∇u·∇v exactly.
        rule = basix.ufl.quadrature_element("tetrahedron", degree=2 * degree - 1)
        self.q = ufl.TestFunction(ufl.FunctionSpace(mesh, rule))
        self.sigma = ufl.Coefficient(laminates)  # these three are a `Medium`
        self.share = ufl.Coefficient(laminates)
        self.normal = ufl.Coefficient(space("DG", 0, 3))
        self.kappa = ufl.Coefficient(nodal)
        self.upsilon = ufl.Coefficient(cellwise)
        self.peak = ufl.Coefficient(cellwise)
        self.pose = ufl.Coefficient(poses)  # an electrode's centre and axis
        self.motion = ufl.Coefficient(poses)
        self.second_motion = ufl.Coefficient(poses)
        self.axis = ufl.Constant(mesh, shape=(3,))
        self.radius = ufl.Constant(mesh)
        self.smoothing = ufl.Constant(mesh)


symbols = cache(Symbols)
type Form = Callable[[Symbols], ufl.Form]


def zeta(s: Symbols) -> ufl.core.expr.Expr:
    """The contact conductance (2.17) in S/m², at r from the axis: ζₘ exp(τ − τR²/(R² − r²))."""
    offset = s.x - ufl.as_vector([s.pose[i] for i in (0, 1, 2)])
    axis = ufl.as_vector([s.pose[i] for i in (3, 4, 5)])
    r_squared = dot(offset, offset) - dot(offset, axis) ** 2
    return s.peak * exp(TAU - TAU / max_value(1 - r_squared / s.radius**2, 0.005))


def flux(s: Symbols, tensor: ufl.core.expr.Expr, u: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """T∇u, for a tensor T with one value along a laminate's layers and another across them."""
    along, across = tensor[0], tensor[1]
    return along * grad(u) + (across - along) * dot(s.normal, grad(u)) * s.normal


def conduction(s: Symbols) -> ufl.Form:
    """∫ (σ₀ + κS) ∇u·∇v dx, with κ as in (2.18). S is 1 in brain tissue and 0 in CSF."""
    return dot(flux(s, s.sigma + s.kappa * s.share, s.u), grad(s.v)) * dx


def contact(s: Symbols) -> ufl.Form:
    """∫ ζ u v dS. On two drops, its negative is the Jacobian by log ζₘ."""
    return zeta(s) * s.u * s.v * ds


def field_strength(s: Symbols) -> ufl.Form:
    """∫ q (√S∇u)·e dx, along an axis e. `share` holds √S.

    The load of (2.11), −∫ η S∇u·∇v dx, is the product of two of these, weighted by `hats`.
    """
    return s.q * dot(flux(s, s.share, s.u), s.axis) * dx


def hats(s: Symbols) -> ufl.Form:
    """∫ q η dx: the weight of each quadrature point in an integral against a change η of σ."""
    return s.q * s.eta * dx


def moving_contact(s: Symbols) -> ufl.Form:
    """∫ ζ′ u v dS, where ζ′ = −h·Grad ζ is the change of ζ as its electrode moves.

    Its negative is the load of the position-derivative problem.
    """
    return derivative(contact(s), s.pose, s.motion)


def twice_moving_contact(s: Symbols) -> ufl.Form:
    """∫ ζ″ u v dS, along two motions."""
    return derivative(moving_contact(s), s.pose, s.second_motion)


def lagged_diffusivity(s: Symbols) -> ufl.Form:
    """Θ(κ) = ∫ υ ∇u·∇v / √(|∇κ|² + T²) dx, as in (3.9), for each cell on its own."""
    return s.upsilon / _slope(s) * dot(grad(s.broken_u), grad(s.broken_v)) * dx


def slopes(s: Symbols) -> ufl.Form:
    """∫ q √(|∇κ|² + T²) dx: in each cell, its volume over the diffusivity of Θ."""
    return s.q * _slope(s) * dx


def total_variation(s: Symbols) -> ufl.Form:
    """Φ(κ) = ∫ υ √(|∇κ|² + T²) dx: (3.5), for the prior (3.4)."""
    return s.upsilon * _slope(s) * dx


def _slope(s: Symbols) -> ufl.core.expr.Expr:
    return sqrt(dot(grad(s.kappa), grad(s.kappa)) + s.smoothing**2)


BY_DEGREE: dict[int, tuple[Form, ...]] = {
    2: (conduction, contact, field_strength, hats, moving_contact, twice_moving_contact)
}
BY_DEGREE[1] = (*BY_DEGREE[2], lagged_diffusivity, slopes, total_variation)
