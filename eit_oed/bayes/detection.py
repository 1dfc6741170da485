"""The least bleed that the difference between two recordings shows.

A bleed of volume V at one place changes the whitened data by V·b. The best test for it, with the
nuisance N marginalised, is a standard normal number plus V·d, where d² = bᵀ(2I + NNᵀ)⁻¹b.
"""

import numpy as np
from scipy.special import ndtri

from eit_oed.arrays import Floats
from eit_oed.bayes import low_rank

FALSE_ALARM = 1e-5
"""At one place. A search of the whole brain tries about a hundred independent places."""
POWER = 0.9
THRESHOLD = float(-ndtri(FALSE_ALARM))
_NEEDED = THRESHOLD + float(ndtri(POWER))
_UNSEEN = 1.0
"""The volume (m³) that stands for a bleed which changes no reading."""
_ORDER = 4
"""The search minimises this power mean of the volumes, which leans towards the worst."""


def least_volumes(probes: Floats, nuisance: Floats) -> Floats:
    """Return the least volume in m³, for each column b of `probes`."""
    return _NEEDED / np.sqrt(_strength(probes, nuisance)[0])


def loss(probes: Floats, nuisance: Floats) -> tuple[float, Floats, Floats]:
    """Return the square of the volumes' power mean in mL, and its derivatives by both arguments."""
    strength, filters = _strength(probes, nuisance)
    powers = (1e6 * _NEEDED / np.sqrt(strength)) ** _ORDER
    value = float(powers.mean() ** (2 / _ORDER))
    weighted = filters * (-value * powers / powers.sum() / strength)
    return value, 2 * weighted, -2 * weighted @ (filters.T @ nuisance)


def _strength(probes: Floats, nuisance: Floats) -> tuple[Floats, Floats]:
    """Return d², and the matched filters (2I + NNᵀ)⁻¹b."""
    filters = low_rank.solve(nuisance, probes, 2.0)
    return np.sum(probes * filters, axis=0) + (_NEEDED / _UNSEEN) ** 2, filters
