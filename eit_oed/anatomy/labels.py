"""Which tissue each label of a segmentation is."""

import logging
import re
from dataclasses import dataclass, field
from itertools import takewhile

import numpy as np

from eit_oed.anatomy.segmentation import Segmentation, sphere
from eit_oed.arrays import Floats, unit
from eit_oed.errors import InputError, listing
from eit_oed.geometry.frames import METRES, unit_by_size
from eit_oed.geometry.tissues import BRAIN, BRAIN_TISSUES, CSF, GREY, SCALP, SKULL, TISSUES, WHITE

logger = logging.getLogger(__name__)

_EXAMPLE = '--labels "scalp=1 skull=2 csf=3 grey=4 white=5"'
_SPELLINGS = {"gray": "grey", "skin": "scalp", "bone": "skull", "gm": "grey", "wm": "white"}
_SIMNIBS = {5: SCALP, 6: SCALP, 10: SCALP, 4: SKULL, 7: SKULL, 8: SKULL}
"""SPM numbers scalp and skull alike. Blood (9) lies on both sides of the skull."""
_THIN_SCALP, _THICK_SCALP, _THICK_CSF, _BARE_BRAIN = 0.0042, 0.020, 0.0062, 0.076
"""Median thicknesses, and the radius of a brain without its head, in metres."""
_MOST_CSF, _LEAST_GREY = 0.35, 0.45
"""As parts of all that they enclose."""
_LAYER = 0.75
"""A label that lies in fewer directions from the middle, as a hemisphere does, is no layer."""


@dataclass(frozen=True)
class Labelling:
    """The tissue of each label that has one."""

    tissues: dict[int, int]
    method: str
    air: list[int] = field(default_factory=list)
    """Labels that are known to be no part of the head."""

    def of(self, *tissues: int) -> list[int]:
        """Return the labels of some tissues."""
        return [label for label, tissue in self.tissues.items() if tissue in tissues]

    def within(self, layer: int) -> list[int]:
        """Return the labels of a layer, and of all inside it."""
        return [label for label, tissue in self.tissues.items() if tissue >= layer]

    @property
    def uniform(self) -> bool:
        """Whether all inside the skull is one tissue."""
        return max(self.tissues.values()) == BRAIN

    def merged(self) -> "Labelling":
        """Return the same with one uniform brain inside the skull."""
        tissues = {label: min(tissue, BRAIN) for label, tissue in self.tissues.items()}
        return Labelling(tissues, self.method, self.air)


def parse_labels(text: str, source: Segmentation) -> Labelling:
    """Read the value of `--labels`."""
    try:
        words = re.sub(r"\s*([=,])\s*", r"\1", text.lower()).split()
        parts = [(_SPELLINGS.get(k, k), v) for k, v in (word.split("=") for word in words)]
        given = {name: [int(n) for n in numbers.split(",")] for name, numbers in parts}
    except ValueError:
        parts, given = [], {}
    complete = {"scalp", "skull"} <= set(given) and any(TISSUES[t] in given for t in BRAIN_TISSUES)
    if not complete or len(given) < len(parts) or set(given) - {*TISSUES, "air"}:
        raise InputError(
            f"--labels {text!r} is not understood. Write it as {_EXAMPLE}, "
            "or with brain=3,4,5 for one uniform tissue."
        )
    everything = [label for labels in given.values() for label in labels]
    if len(set(everything)) < len(everything):
        raise InputError(f"--labels {text!r} names a label twice. Give each to one tissue.")
    air = given.pop("air", [])
    for name, labels in given.items():
        if not set(labels) & set(source.points):
            raise InputError(
                f"--labels gives {name}={listing(labels)}, but the labels present are "
                f"{listing(source.points)}. Choose from those."
            )
    tissues = {
        n: TISSUES.index(name) for name, ns in given.items() for n in ns if n in source.points
    }
    return Labelling(tissues, "from --labels", air)


def by_nesting(source: Segmentation, *, uniform: bool) -> Labelling:
    """Tell the tissues by their order from the outside in, if they look as a head's do.

    A label that surrounds too little of the middle, like the eyes, takes no part in the order.
    With `uniform`, all inside the skull is brain.
    """
    if len(source.points) > 40:
        raise InputError(f"{len(source.points)} labels are too many to sort out. Give {_EXAMPLE}.")
    nest = _nest(source) if len(source.points) >= 3 else None
    if nest is None or len(nest.order) < 3:
        raise InputError(
            f"Three nested layers are needed, and they were not found among "
            f"{listing(source.names.values()) or 'no tissues'}. "
            f"Give surfaces of scalp, skull and brain, or a segmentation with {_EXAMPLE}."
        )
    if known := _conventional(nest, source):
        return known.merged() if uniform else known
    scalp, skull, *inner = nest.order
    if doubt := _doubt(nest):
        raise InputError(
            f"{doubt} From the outside in there are: {nest.describe(source)}. "
            f"Say which is which, as in {_EXAMPLE}; air=6 leaves a label out."
        )
    tissues = [BRAIN] * len(inner) if uniform else _intracranial(nest, source)
    inside = dict(sorted(zip(inner, tissues, strict=True)))
    return Labelling({scalp: SCALP, skull: SKULL} | inside, "told by nesting")


@dataclass(frozen=True)
class _Nest:
    """The labels that surround the middle, outermost first, with their sizes in SI units."""

    order: list[int]
    radius: float
    thickness: list[float]
    volume: list[float]
    cover: list[float]
    """The part of all directions in which each lies."""
    enclosed: list[float]
    """The volume inside each one's outer surface."""
    sandwiched: bool
    """Whether the second label lies on both sides of the third."""

    def describe(self, source: Segmentation) -> str:
        rows = zip(self.order, self.volume, self.thickness, strict=True)
        return "; ".join(
            f"{source.names[n]}{'' if source.volumes else f' (number {n})'}, "
            f"{1e6 * volume:.0f} mL, {1e3 * thickness:.1f} mm thick"
            for n, volume, thickness in rows
        )


def _nest(source: Segmentation) -> _Nest | None:
    probe = source.probe(_middle(source), sphere(400))
    radii = {label: probe.last([label]) for label in source.points}
    shells = {label: r for label, r in radii.items() if np.isfinite(r).mean() > 0.4}
    if not shells:
        return None
    order = sorted(shells, key=lambda n: -sum(np.sum(shells[n] > r) for r in shells.values()))
    metres = METRES[unit_by_size(2 * float(np.nanmedian(shells[order[-1]]))) or "mm"]
    nested = metres * np.array([*(shells[label] for label in order), np.zeros(400)])
    steps = np.ma.masked_invalid(-np.diff(nested, axis=0))
    thickness = np.ma.median(steps, axis=1).filled(0).tolist()
    enclosed = 4 / 3 * np.pi * np.nanmean(nested**3, axis=1)
    volume = (-np.diff(enclosed)).tolist()
    if source.volumes is not None:
        volume = [metres**3 * source.volumes[label] for label in order]
    cover, sandwiched = np.isfinite(nested).mean(axis=1).tolist(), False
    if len(order) > 3:
        second = metres * probe.first([order[1]], shells[order[3]])
        sandwiched = np.mean(second < nested[2] - 5e-4) > cover[2] / 2
    radius = float(np.nanmedian(nested[0]))
    return _Nest(order, radius, thickness, volume, cover, enclosed.tolist(), sandwiched)


def _conventional(nest: _Nest, source: Segmentation) -> Labelling | None:
    """Recognise the numbers of SimNIBS and SPM, which differ in grey, white and 6."""
    air, body = ([6], nest.order[1:]) if nest.order[0] == 6 else ([], nest.order)
    if not (body[0] == 5 and body[1] in (4, 7, 8) and {1, 2, 3} & set(body)):
        return None
    matter = [label for label in body if label in (1, 2)]
    volume = dict(zip(nest.order, nest.volume, strict=True))
    beneath = matter and 3 in body[body.index(matter[0]) :]
    if beneath and volume[3] > 0.25 * sum(volume[label] for label in matter):
        return None  # more than ventricles: FSL, for one, gives white matter the 3
    outer = list(takewhile(lambda label: label not in (1, 2, 3), body))
    tissues = {
        n: tissue
        for n, tissue in _SIMNIBS.items()
        if n in outer or (n in source.points and n not in air and not _within(source, n, body[1]))
    }
    tissues |= {3: CSF if matter else BRAIN} | dict.fromkeys((1, 2), BRAIN)
    if len(matter) == 2:
        tissues |= {matter[0]: GREY, matter[1]: WHITE}
    present = {label: tissue for label, tissue in tissues.items() if label in source.points}
    return Labelling(present, "told by nesting, in the numbers of SimNIBS or SPM", air)


def _within(source: Segmentation, label: int, skull: int) -> bool:
    """Tell whether most of a label lies inside the skull, as a lesion with a spare number does."""
    middle, points = _middle(source), source.points[label]
    x = points[:: 1 + len(points) // 200] - middle
    bone = source.probe(middle, unit(x + 1e-9)).first([skull], np.zeros(len(x)))
    return bool(np.mean(np.linalg.norm(x, axis=1) < bone) > 0.5)


def _doubt(nest: _Nest) -> str | None:
    """Say why the two outer labels may not be scalp and skull."""
    thin = nest.thickness[0] < _THIN_SCALP
    if nest.thickness[0] > _THICK_SCALP:
        return "The outermost label is too thick for a scalp, and may be air."
    if nest.radius < _BARE_BRAIN and (thin or nest.volume[1] > 0.7 * sum(nest.volume[2:])):
        return "This looks like a brain without skull and scalp, which must be segmented too."
    if thin and len(nest.order) > 3:
        return "The outermost label is thin for a scalp, and the next may be fat."
    if nest.sandwiched:
        return "The second label lies on both sides of the third, which may be spongy bone."
    return None


def _intracranial(nest: _Nest, source: Segmentation) -> list[int]:
    """Return the tissues of the labels inside the skull."""
    volume, thin = nest.volume[2:], nest.thickness[2] < _THICK_CSF
    layers = len(volume) if min(nest.cover[2:-1]) > _LAYER else 0
    if layers == 2 and volume[0] > _LEAST_GREY * nest.enclosed[2]:
        return [GREY, WHITE]
    if layers == 2 and thin and volume[0] < _MOST_CSF * nest.enclosed[2]:
        return [CSF, BRAIN]
    if layers == 3 and thin and volume[1] > 0.15 * volume[2]:
        return [CSF, GREY, WHITE]
    if len(volume) > 1:
        logger.warning(
            "The labels inside the skull cannot be told apart, and are one uniform brain. From the "
            "outside in there are: %s. To keep their tissues, give %s.",
            *(nest.describe(source), _EXAMPLE),
        )
    return [BRAIN] * len(volume)


def _middle(source: Segmentation) -> Floats:
    """Return a point inside the brain: the middle of the most compact of the large tissues."""
    spread = {label: np.std(x, axis=0) for label, x in source.points.items()}
    widest = max(np.median(s) for s in spread.values())
    large = [label for label, s in spread.items() if s.min() > 0.25 * widest] or list(spread)
    return source.points[min(large, key=lambda n: np.linalg.norm(spread[n]))].mean(axis=0)
