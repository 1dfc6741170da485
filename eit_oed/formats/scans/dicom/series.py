"""From a folder's images to its series, and the one that suits."""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.errors import InputError, listing
from eit_oed.formats.scans.dicom import headers
from eit_oed.formats.scans.dicom.headers import Image
from eit_oed.formats.scans.dicom.traits import WORDS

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
_FEW = 3
"""So many single images may well be series of their own."""
_LATEST = "belongs to the latest examination"
_KINDS = frozenset({"material", "spectral", "other units"})
"""Images that differ in these traits are no slices of one stack, even in one file."""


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

    @property
    def examination(self) -> tuple[tuple[str, str], str]:
        """The date and time of the examination that it belongs to, and its identifier."""
        return self.images[0].when, self.images[0].examination

    def merits(self) -> dict[str, object]:
        """Return what series are compared by, the weightiest first. More is better."""
        first, length = self.images[0], float(self.gaps.sum())
        return {
            "is in Hounsfield units": not self.traits & {"other units", "windowed"},
            "is no map of a material": "material" not in self.traits,
            "is not marked as of another body part": "elsewhere" not in self.traits,
            "covers the brain": length >= _BRAIN,
            "is within the limit on slices": len(self.images) <= headers.MOST_SLICES,
            "is not marked as with contrast": "contrast" not in self.traits,
            _LATEST: first.when,
            "is no screen capture": "capture" not in self.traits,
            "has its rescale tags": "unscaled" not in self.traits,
            "covers more of the head": length >= _WHOLE_BRAIN,
            "has a kernel for soft tissue": "sharp" not in self.traits,
            "is not computed from several energies": "spectral" not in self.traits,
            "has the field of view of a head": bool(
                first.shape[1] * np.linalg.norm(first.plane[2]) < _WIDE
            ),
            "is the scanner's original": "derived" not in self.traits,
            "is axial": bool(abs(first.normal[2]) > 0.7),
            "has thinner slices": -round(max(length / max(len(self.gaps), 1), 1.0), 1),
            "is longer": round(length),
        }

    def describe(self) -> str:
        """Return what it is, in words and numbers of our own."""
        notes = "".join(f", {word}" for trait, word in WORDS.items() if trait in self.traits)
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
    slices = _regrouped([image for image in images if image.modality == "CT"])
    found = _named(_stacks(slices))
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
        if len({(s.images[0].space, s.examination) for s in parts}) > 1 or any(
            abs(s.images[0].normal @ parts[0].images[0].normal) < _PARALLEL for s in parts
        ):
            raise InputError(f"--series {wanted} are no parts of one stack. Name only one.")
        best = _joined(parts)
        return best, f"{best.describe()}, from --series"
    candidates = [*found, *_pairs(found)]
    best, *others = sorted(candidates, key=lambda s: tuple(s.merits().values()), reverse=True)
    others = [s for s in others if not set(s.name.split("+")) & set(best.name.split("+"))]
    if not others:
        return best, f"{best.describe()}, the only CT series"
    if all(len(s.images) == 1 for s in found):
        raise InputError(
            f"Its {len(found)} CT slices share no series, and differ in examination, series "
            "number, frame of reference or direction, as after an anonymiser that renews them. "
            "Export the series again, with the same identifiers in all its slices."
        )
    _check_order(best, others)
    return best, (
        f"{best.describe()}, which {_decisive(best, others[0])}. "
        f"--series can name {listing(s.describe() for s in others)}"
    )


def _decisive(best: Series, other: Series) -> str:
    """Return the weightiest merit in which two series differ."""
    theirs = other.merits()
    return next((m for m, value in best.merits().items() if value != theirs[m]), "comes first")


def _check_order(best: Series, others: Sequence[Series]) -> None:
    """Tell of other examinations, and ask if only their unknown order could decide."""
    rivals = [s for s in others if s.examination != best.examination and s.gaps.sum() >= _BRAIN]
    if not rivals:
        return
    later = [_later(best.examination[0], s.examination[0]) for s in rivals]
    weightier = list(takewhile(_LATEST.__ne__, best.merits()))
    if tied := [
        s
        for s, known in zip(rivals, later, strict=True)
        if known is None and _decisive(best, s) not in weightier
    ]:
        raise InputError(
            "It holds more than one examination, and their dates and times do not tell which is "
            f"the latest. Give --series: {listing(s.describe() for s in (best, *tied))}."
        )
    order = "is from the latest" if all(later) else "is not from the latest"
    logger.warning(
        "The folder holds more than one examination. Series %s is used, which %s. "
        "--series names another.",
        *(best.name, order if all(later) or False in later else "may not be from the latest"),
    )


def _later(when: tuple[str, str], other: tuple[str, str]) -> bool | None:
    """Compare two dates with their times. None if they are blank or the same."""
    for ours, theirs in zip(when, other, strict=True):
        if not (ours and theirs):
            break
        if ours != theirs:
            return ours > theirs
    return None


def _regrouped(images: list[Image]) -> list[Image]:
    """Undo an identifier for each slice, and pass over captures among a series' true slices."""

    def stack(image: Image) -> object:
        return image.examination, image.number, image.space, image.shape, image.traits

    uses = Counter(image.series for image in images)
    lone = Counter(stack(image) for image in images if uses[image.series] == 1)
    parted = {i.series for i in images if uses[i.series] == 1 and lone[stack(i)] > _FEW}
    if parted:
        logger.warning(
            "%d slices each claim a series of their own. Those that share examination, series "
            "number and frame of reference are stacked.",
            len(parted),
        )
        images = [replace(i, series="") if i.series in parted else i for i in images]
    scanned = {(i.examination, i.number) for i in images if "capture" not in i.traits}
    kept = [
        i for i in images if "capture" not in i.traits or (i.examination, i.number) not in scanned
    ]
    if len(kept) < len(images):
        logger.info("Passing over %d screen captures among the slices", len(images) - len(kept))
    return kept


def _normal(images: Sequence[Image]) -> Floats:
    normal = images[len(images) // 2].normal
    return normal * np.sign(normal[np.argmax(np.abs(normal))])


def _ordered(images: list[Image]) -> list[Image]:
    """Sort images along their stack. Of those at one place, the scanner's latest comes last."""
    normal = _normal(images)
    return sorted(
        images,
        key=lambda i: (round(float(i.centre @ normal), 2), "derived" not in i.traits, i.instance),
    )


def _stacks(images: Sequence[Image]) -> list[list[Image]]:
    """Group images by series and direction, and part the passes over one place."""
    groups: dict[object, list[list[Image]]] = defaultdict(list)
    for image in images:
        stacks = groups[image.examination, image.series, image.number, image.traits & _KINDS]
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
        stacks, key=lambda s: (s[0].number, s[0].when, s[0].examination, -len(s), s[0].acquisition)
    )
    numbers = [stack[0].number if stack[0].number < 10_000 else 0 for stack in stacks]
    uses, seen, result = Counter(numbers), Counter[int](), []
    for number, stack in zip(numbers, stacks, strict=True):
        seen[number] += 1
        name = f"{number}.{seen[number]}" if uses[number] > 1 else str(number)
        result.append(Series(name, stack))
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
        if (low.images[0].space, low.examination, low.traits)
        == (high.images[0].space, high.examination, high.traits)
        and abs(low.images[0].normal @ high.images[0].normal) > 0.99
        and abs(high.heights[0] - low.heights[-1]) < _ABUTS
    ]
