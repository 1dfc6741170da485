"""How the readings of a solved head change with each source of nuisance."""

from collections.abc import Collection

from eit_oed.arrays import Floats
from eit_oed.bayes.drift_sources import IN_INSTRUMENT
from eit_oed.bayes.error_model import Jacobians, Nuisance
from eit_oed.bayes.protocol import Protocol
from eit_oed.models.forward import Forward, Solution
from eit_oed.models.tissue_changes import of_drift


def drift_jacobians(
    forward: Forward,
    solution: Solution,
    conductivity: Floats,
    nuisance: Nuisance,
    protocol: Protocol,
    volts: Floats,
) -> Jacobians:
    """Return the readings' Jacobian by each source of nuisance, about measured `volts`."""
    sources = nuisance.between_recordings
    changes = of_drift(forward.conductor.head, sources, nuisance.length)
    products = solution.by_changes(changes, conductivity) | {"contact": solution.by_contacts}
    if "shift" in sources:
        products["shift"] = solution.by_shifts
    expansion = protocol.expansion()
    blocks = {name: expansion @ block for name, block in products.items()}
    return blocks | {"scale": volts[:, None]} | by_instrument(protocol, solution, sources)


def by_instrument(protocol: Protocol, solution: Solution, sources: Collection[str]) -> Jacobians:
    """Return those of the sources that lie in the instrument."""
    return {
        name: drift(protocol, solution.products).matrix
        for name, drift in IN_INSTRUMENT.items()
        if name in sources
    }
