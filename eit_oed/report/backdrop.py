"""What the pictures are drawn from. This module loads no plotting library."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from eit_oed.arrays import Floats
from eit_oed.geometry.clearance import Rules
from eit_oed.geometry.head import Head
from eit_oed.meshing.tetrahedra import Tetrahedra

# Told apart with any colour vision.
ELECTRODE, FEED, FIXED, ROI, KEEP_OUT = "#0072b2", "#d55e00", "#444444", "#009e73", "#cc79a7"


@dataclass(frozen=True, eq=False)
class Backdrop:
    """What stays the same throughout a run."""

    head: Head
    brain: Tetrahedra
    roi: Floats
    """At each node of the brain: 1 inside the ROI and 0 outside."""
    rules: Rules
    study: dict[str, Any]
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Picture:
    """One measurement, and what is known of the conductivity from it."""

    points: Floats
    truth: Callable[[Floats], Floats] | None
    change: Floats | None = None
    variance: Floats | None = None


@dataclass(frozen=True, eq=False)
class Layout:
    """Electrodes to draw."""

    title: str
    points: Floats
    colours: list[str]
