"""What a header says of an image's fitness: contrast, kernel, materials and units.

The sections that are cited are those of DICOM PS3.3. A description is free text, of which only
the usual words are known. No text of a header leaves this file.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

WORDS = {
    "contrast": "with contrast",
    "sharp": "for bone",
    "derived": "reformatted",
    "elsewhere": "of another body part",
    "other units": "not in Hounsfield units",
    "windowed": "with too few grey levels",
    "unscaled": "without rescale tags",
    "material": "a map of a material",
    "spectral": "computed from several energies",
    "capture": "a screen capture",
    "lossy": "compressed with loss",
}
"""Every trait, and how a list of series names it."""

_SHARP = re.compile(r"bone|knochen|edge|lung|sharp|\b(?:[hbuj][a-z]?[6-9]\d|fc[38]\d|y[a-f])", re.I)
"""The makers' names for kernels that are meant for bone, and the kernel groups of C.8.15.3.7."""
_NO_AGENT = re.compile(r"no|none|no contrast|n/?a|0|off|nativ\w*|without|ohne", re.I)
_ELSEWHERE = re.compile(r"chest|thorax|abdomen|pelvis|spine|lung|heart|knee|hip|extremity", re.I)
_OTHER_UNITS = re.compile(r"od|z ?eff|edw?|pct|%|.*[mu]g ?/? ?(?:ml|cc|cm).*")
"""The rescale types of C.11.1.1.2 that are no attenuation, and other spellings of a density."""
_MATERIALS = {"MAT_SPECIFIC", "MAT_FRACTIONAL", "MAT_VALUE_BASED"}
_MATERIALS |= {"EFF_ATOMIC_NUM", "ELECTRON_DENSITY"}
_SPECTRAL = {"VMI", "MAT_REMOVED", "MAT_MODIFIED"}
"""The image types of C.8.2.1.1.1 that show no anatomy in Hounsfield units, and those that do."""
_CAPTURE = "1.2.840.10008.5.1.4.1.1.7"
"""The classes of secondary captures start so."""
_LEAST_RANGE = 1500
"""Hounsfield units from air to bone, which the stored values must be able to span."""

_AGENT = r"(?:contrast[eo]?|kontrast\w*|contr?|km|mdc|cm(?<!\d cm)|iv|i v|ce|inject\w*|enhanced)"
_WITHOUT = r"(?:w/o|w o|wo|without|no|non|not|un|pre|before|ohne|vor|sans|sin|sem|senza|zonder)"
_WITH = r"(?:w/?|with|mit|avec|con|com|met|post)"
_DENIED = re.compile(
    rf"\b(?:{_WITH} ?(?:and|und|&|\+|/)? ?)?{_WITHOUT}(?: ?(?:and|und|&|\+|/)? ?{_WITH})?"
    rf"(?: ?{_AGENT})*\b"
)
"""As in "w/o IV contrast". "With and without" names an examination, and says nothing of a part."""
_ENHANCED = re.compile(
    rf"angio|perfusion|\b(?:{_AGENT}|ct[apv]|cect|arterial|venous|postcon\w*)\b"
    rf"|(?<!\w)c ?\+(?!\w)|\+ ?c\b|\b{_WITH} c\b|\b(?:w/?|with|post)(?: ?$| \d)"
)
_MATERIAL = re.compile(r"\b(?:iodine?|jod|z ?eff\w*|effective z|electron density)\b")
_COMPUTED = re.compile(r"\b(?:vnc|vue|vmi|virtual|mono ?e\w*)\b|\d ?kev\b")


def text(dataset: Any, keyword: str) -> str:
    """Return an attribute as text, which is empty if it is missing."""
    value = dataset.get(keyword)
    return "" if value is None else str(value).strip()


def items_of(group: Any) -> list[Any]:
    """Return the items of all sequences in a functional group, which hold a frame's attributes."""
    return [item for element in group or () if element.VR == "SQ" for item in element.value]


def stated(places: Sequence[Any]) -> frozenset[str]:
    """Return the traits that some datasets state: a header, and its functional groups' items."""

    def texts(*keywords: str) -> list[str]:
        return [found for place in places for key in keywords if (found := text(place, key))]

    kinds = set(re.findall(r"\w+", " ".join(texts("ImageType", "FrameType")).upper()))
    described = _words(" ".join(texts("SeriesDescription")))
    units = [_words(unit) for unit in texts("RescaleType")]
    traits = {
        "contrast": any(map(_injected, places)) or _ENHANCED.search(_DENIED.sub("|", described)),
        "sharp": any(map(_SHARP.search, texts("ConvolutionKernel", "ConvolutionKernelGroup")))
        or re.search("bone|knochen", described),
        "derived": "DERIVED" in kinds,
        "elsewhere": any(map(_ELSEWHERE.search, texts("BodyPartExamined"))),
        "other units": any(map(_OTHER_UNITS.fullmatch, units)),
        "material": kinds & _MATERIALS or _MATERIAL.search(described),
        "spectral": kinds & _SPECTRAL
        or "hu mod" in units
        or texts("MonoenergeticEnergyEquivalent")
        or any(place.get("MultienergyCTCharacteristicsSequence") for place in places)
        or _COMPUTED.search(described),
        "capture": "SCREEN" in kinds
        or any(f"{kind}.".startswith(f"{_CAPTURE}.") for kind in texts("SOPClassUID"))
        or ("SECONDARY" in kinds and "YES" in texts("BurnedInAnnotation")),
        "lossy": "01" in texts("LossyImageCompression"),
    }
    return frozenset(trait for trait, present in traits.items() if present)


def of_scale(header: Any, scale: Any, slope: float) -> frozenset[str]:
    """Return what speaks against the stored values' becoming Hounsfield units."""
    levels = 2 ** min(int(header.get("BitsStored") or 16), 32)
    traits = {
        "windowed": levels * abs(slope) < _LEAST_RANGE and levels <= 2**8,
        "unscaled": not text(scale, "RescaleIntercept"),
    }
    return frozenset(trait for trait, present in traits.items() if present)


def _words(description: str) -> str:
    return " ".join(re.sub(r"[_.,;:()\[\]^-]", " ", description.lower()).split())


def _injected(place: Any) -> bool:
    """Read the modules of C.7.6.4. Scanners also write them empty or zero for a plain scan."""
    if text(place, "ContrastBolusAgentAdministered").upper() == "YES":
        return True
    for keyword in ("ContrastBolusVolume", "ContrastBolusTotalDose", "ContrastFlowRate"):
        with suppress(ValueError):
            if float(text(place, keyword).strip("[]").split(",")[0]) > 0:
                return True
    if agent := text(place, "ContrastBolusAgent"):
        return not _NO_AGENT.fullmatch(agent)
    named = (text(place, f"ContrastBolus{key}") for key in ("Route", "Ingredient"))
    coded = (place.get(f"ContrastBolus{key}Sequence") for key in ("Agent", "AdministrationRoute"))
    return any(word and not _NO_AGENT.fullmatch(word) for word in named) or any(coded)
