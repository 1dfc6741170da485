"""Conductivities at a frequency, by Gabriel, Lau and Gabriel, Phys. Med. Biol. 41, 2271 (1996).

Their Cole–Cole model is σ(ω) = σᵢ − ωε₀·Im Σₙ Δεₙ / (1 + (jωτₙ)^(1 − αₙ)). Only this real part is
used. The scalp is taken for muscle, since gel or abrasion bridges the skin, and the skull for
cortical bone.
"""

from math import pi

from scipy.constants import epsilon_0

FREQUENCIES = (10.0, 1e7)
"""In Hz. Their data begin at the first. Beyond the second, a head is no longer quasi-static."""

_IONIC = {"scalp": 0.2, "skull": 0.02, "csf": 2.0, "grey": 0.02, "white": 0.02, "blood": 0.7}
"""σᵢ, in S/m."""
_DISPERSIONS: dict[str, list[tuple[float, float, float]]] = {
    "scalp": [
        (50, 7.234e-12, 0.1),
        (7e3, 353.678e-9, 0.1),
        (1.2e6, 318.31e-6, 0.1),
        (2.5e7, 2.274e-3, 0),
    ],
    "skull": [
        (10, 13.263e-12, 0.2),
        (180, 79.577e-9, 0.2),
        (5e3, 159.155e-6, 0.2),
        (1e5, 15.915e-3, 0),
    ],
    "csf": [(65, 7.958e-12, 0.1), (40, 1.592e-9, 0)],
    "grey": [
        (45, 7.958e-12, 0.1),
        (400, 15.915e-9, 0.15),
        (2e5, 106.103e-6, 0.22),
        (4.5e7, 5.305e-3, 0),
    ],
    "white": [
        (32, 7.958e-12, 0.1),
        (100, 7.958e-9, 0.1),
        (4e4, 53.052e-6, 0.3),
        (3.5e7, 7.958e-3, 0.02),
    ],
    "blood": [(56, 8.377e-12, 0.1), (5200, 132.629e-9, 0.1)],
}
"""Each one's Δε, τ in seconds, and α."""


def tissues(frequency: float) -> dict[str, float]:
    """Return S/m for the keys of `head.conductivity`, and for blood."""
    omega, found = 2 * pi * frequency, {}
    for tissue, dispersions in _DISPERSIONS.items():
        permittivity = sum(
            size / (1 + (1j * omega * time) ** (1 - spread)) for size, time, spread in dispersions
        )
        found[tissue] = round(_IONIC[tissue] - omega * epsilon_0 * permittivity.imag, 6)
    return found | {"brain": round((found["grey"] + found["white"]) / 2, 6)}
