"""From a folder's images to its series, and the one that suits."""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.errors import InputError, listing
from eit_oed.formats.dicom.headers import Image

logger = logging.getLogger(__name__)

SAME_PLACE = 0.05
"""Slices that are closer, in mm, repeat each other."""
MRI = (
    "is an MRI, which shows no bone. Give the CT, or segment the MRI with a tool such as "
    "SimNIBS's charm and import its labels."
)
_PARALLEL = np.cos(np.radians(30))
_BRAIN, _WHOLE_BRAIN, _WIDE = 90.0, 125.0, 360.0
"""In mm: the least extent that holds most of a brain, all of it, and the field of a trunk."""
_ABUTS = 12.0
_MERITS = (
    "is in Hounsfield units",
    "is of the head",
    "covers the brain",
    "has no contrast",
    "belongs to the latest examination",
    "covers more of the head",
    "has a kernel for soft tissue",
    "has the field of view of a head",
    "is the scanner's original",
    "is axial",
    "has thinner slices",
    "is longer",
)
"""What `Series.rank` compares, the weightiest first."""


@dataclass(frozen=True, eq=False)
class Series:
    """Images of one stack, in order."""

    name: str
    """What `--series` calls it."""
    images: list[Image]

    @cached_property
    def heights(self) -> Floats:
        """Where each image lies along the stack, in mm."""
        return np.array([image.centre for image in self.images]) @ _normal(self.images)

    @cached_property
    def gaps(self) -> Floats:
        """The distances between images that do not repeat each other."""
        gaps = np.diff(self.heights)
        return gaps[gaps > SAME_PLACE]

    @cached_property
    def traits(self) -> frozenset[str]:
        """Those of any of its images."""
        return frozenset().union(*(image.traits for image in self.images))

    def rank(self) -> tuple[object, ...]:
        """Return a value for each of `_MERITS`. More is better."""
        first, length = self.images[0], float(self.gaps.sum())
        return (
            "other units" not in self.traits,
            "elsewhere" not in self.traits,
            length >= _BRAIN,
            "contrast" not in self.traits,
            first.examination[0],
            length >= _WHOLE_BRAIN,
            "sharp" not in self.traits,
            bool(first.shape[1] * np.linalg.norm(first.plane[2]) < _WIDE),
            "derived" not in self.traits,
            bool(abs(first.normal[2]) > 0.7),
            -round(max(length / max(len(self.gaps), 1), 1.0), 1),
            round(length),
        )

    def describe(self) -> str:
        """Return what it is, in words and numbers of our own."""
        words = {"contrast": "with contrast", "sharp": "for bone", "derived": "reformatted"}
        words |= {"elsewhere": "of another body part", "other units": "not in Hounsfield units"}
        notes = "".join(f", {word}" for trait, word in words.items() if trait in self.traits)
        if not len(self.gaps):
            return f"series {self.name} (one slice{notes})"
        ends = dict.fromkeys(f"{gap:.2g}" for gap in (self.gaps.min(), self.gaps.max()))
        return (
            f"series {self.name} ({len(self.gaps) + 1} slices, {' to '.join(ends)} mm apart{notes})"
        )


def choose(images: Sequence[Image], wanted: str | None) -> tuple[Series, str]:
    """Return the series that is wanted or suits best, and a sentence on why."""
    if not images:
        raise InputError(
            "Its DICOM files hold no slices with a position, only such things as scouts and "
            "reports. Export the CT's axial series."
        )
    if any(len({image.patient[k] for image in images} - {""}) > 1 for k in (0, 1)):
        raise InputError("It holds the images of more than one patient. Name one patient's folder.")
    found = _named(_stacks([image for image in images if image.modality == "CT"]))
    if not found:
        mri = any(image.modality == "MR" for image in images)
        raise InputError(f"This {MRI}" if mri else "It holds no CT. Give a CT of the head.")
    if wanted is not None:
        named = {series.name: series for series in found}
        names = list(dict.fromkeys(wanted.replace("+", " ").replace(",", " ").split()))
        if not names or set(names) - set(named):
            raise InputError(
                f"--series {wanted} is not among its CT series. "
                f"Choose from {listing((s.describe() for s in found), most=30)}."
            )
        parts = [named[name] for name in names]
        if len({(s.images[0].space, s.images[0].examination) for s in parts}) > 1 or any(
            abs(s.images[0].normal @ parts[0].images[0].normal) < _PARALLEL for s in parts
        ):
            raise InputError(f"--series {wanted} are no parts of one stack. Name only one.")
        best = _joined(parts)
        return best, f"{best.describe()}, from --series"
    best, *others = sorted([*found, *_pairs(found)], key=lambda s: s.rank(), reverse=True)
    others = [s for s in others if not set(s.name.split("+")) & set(best.name.split("+"))]
    if len({s.images[0].examination for s in found if s.gaps.sum() >= _BRAIN}) > 1:
        latest = best.images[0].examination[0] >= max(s.images[0].examination[0] for s in found)
        logger.warning(
            "The folder holds more than one examination. Series %s is used, which is %s the "
            "latest. --series names another.",
            *(best.name, "from" if latest else "not from"),
        )
    if not others:
        return best, f"{best.describe()}, the only CT series"
    differ = (m for m, a, b in zip(_MERITS, best.rank(), others[0].rank(), strict=True) if a != b)
    return best, (
        f"{best.describe()}, which {next(differ, 'comes first')}. "
        f"--series can name {listing(s.describe() for s in others)}"
    )


def _normal(images: Sequence[Image]) -> Floats:
    normal = images[len(images) // 2].normal
    return normal * np.sign(normal[np.argmax(np.abs(normal))])


def _ordered(images: list[Image]) -> list[Image]:
    normal = _normal(images)
    return sorted(
        images, key=lambda image: (round(float(image.centre @ normal), 2), image.instance)
    )


def _stacks(images: Sequence[Image]) -> list[list[Image]]:
    """Group images by series and direction, and part the passes over one place."""
    groups: dict[object, list[list[Image]]] = defaultdict(list)
    for image in images:
        stacks = groups[image.examination[1], image.series, image.number]
        like = next((s for s in stacks if abs(s[0].normal @ image.normal) > _PARALLEL), None)
        if like is None:
            stacks.append([image])
        else:
            like.append(image)
    result = []
    for stack in (_ordered(stack) for stacks in groups.values() for stack in stacks):
        passes = defaultdict(list)
        for image in stack:
            passes[image.acquisition].append(image)
        spans = [float(Series("", part).gaps.sum()) for part in passes.values()]
        apart = sum(spans) > 1.5 * Series("", stack).gaps.sum()
        result += list(passes.values()) if apart else [stack]
    return result


def _named(stacks: list[list[Image]]) -> list[Series]:
    """Name stacks by their series' numbers. One that is long enough to be a date is not used."""
    stacks = sorted(
        stacks, key=lambda s: (s[0].number, s[0].examination, -len(s), s[0].acquisition)
    )
    numbers = [stack[0].number if stack[0].number < 10_000 else 0 for stack in stacks]
    uses, seen, result = Counter(numbers), Counter[int](), []
    for number, stack in zip(numbers, stacks, strict=True):
        seen[number] += 1
        result.append(
            Series(f"{number}.{seen[number]}" if uses[number] > 1 else str(number), stack)
        )
    return result


def _joined(parts: Sequence[Series]) -> Series:
    images = _ordered([image for part in parts for image in part.images])
    return replace(parts[0], name="+".join(part.name for part in parts), images=images)


def _pairs(found: Sequence[Series]) -> list[Series]:
    """Join two short series where one goes on from the other, as for skull base and cerebrum."""
    short = [s for s in found if 15 < s.gaps.sum() < _WHOLE_BRAIN]
    return [
        _joined([low, high])
        for low in short
        for high in short
        if (low.images[0].space, low.images[0].examination, low.traits)
        == (high.images[0].space, high.images[0].examination, high.traits)
        and abs(low.images[0].normal @ high.images[0].normal) > 0.99
        and abs(high.heights[0] - low.heights[-1]) < _ABUTS
    ]
