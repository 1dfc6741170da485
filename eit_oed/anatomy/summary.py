"""What an import concluded, as the `head` of its result."""

import logging
from typing import Any

import numpy as np

from eit_oed.anatomy import plausibility
from eit_oed.anatomy.fitting import Fit
from eit_oed.anatomy.labels import Labelling
from eit_oed.anatomy.segmentation import Segmentation
from eit_oed.arrays import transform
from eit_oed.errors import listing
from eit_oed.geometry import landmarks
from eit_oed.geometry.head import Head
from eit_oed.geometry.tissues import BRAIN, LAYERS, SCALP, TISSUES, Voxels

logger = logging.getLogger(__name__)

_POOR_FIT = 0.002
_SAMPLE_STEP = 0.0023
"""Of the grid on which volumes are counted, in metres. It is in step with no usual voxel."""


def describe(fit: Fit, source: Segmentation, labels: Labelling) -> dict[str, Any]:
    """Return the findings, and warn of a poor fit and of labels that have no tissue."""
    head, x = fit.head, fit.head.surface(fit.head.spiral(4000))
    found = "; ".join(
        f"{name} is {listing(source.names[label] for label in labels.of(tissue))}"
        for tissue, name in enumerate(TISSUES)
        if labels.of(tissue)
    )
    found += f"; air is {listing(f'label {label}' for label in labels.air)}" * bool(labels.air)
    summary: dict[str, Any] = {"layers": f"{found} ({labels.method})"} | fit.conclusions
    summary["whole"] = head.closed
    height = float(x[:, 2].max() - head.closed * x[:, 2].min())
    summary["size"] = [*np.ptp(x, axis=0)[:2].tolist(), height]
    summary["openings"] = [
        {"site": landmarks.nearest_site(head, o.centre), "area": o.area}
        | {"center": o.centre.tolist(), "radius": o.radius}
        for o in head.openings
    ]
    summary["tissues"] = _tissues(head)
    if head.bone is not None:
        summary["tissues"]["scalp"]["bone"] = _bone(head, head.bone)
    summary["fit"] = {
        name: {"rms": float(np.sqrt(np.nanmean(d**2))), "largest": float(np.nanmax(np.abs(d)))}
        for name, d in zip(LAYERS, fit.distances, strict=True)
    }
    summary["thickened"] = {}
    for name, added in zip(LAYERS, fit.thickened, strict=False):
        worst = np.argsort(-added)[: np.count_nonzero(added > 1e-4)]
        summary["thickened"][name] = {
            "fraction": len(worst) / len(added),
            "largest": float(added.max()),
            "near": plausibility.nearest_sites(head, fit.points[worst]),
        }
    if summary["fit"]["scalp"]["rms"] > _POOR_FIT:
        logger.warning("The scalp fits poorly. Look at the picture, and check the labels.")
    for label in sorted(set(source.points) - set(labels.tissues) - set(labels.air)):
        _tell_of(label, head, source)
    return summary


def _tissues(head: Head) -> dict[str, dict[str, float]]:
    """Return the volume of each tissue, and the thickness of scalp and skull."""
    shells = -np.diff([head.volume(layer) for layer in range(3)])
    thicknesses = plausibility.thicknesses(head)
    tissues = {
        name: {"volume": float(volume), "thickness": thickness}
        for (name, thickness), volume in zip(thicknesses.items(), shells, strict=True)
    }
    outline = head.surface(head.spiral(500), BRAIN)
    axes = [slice(a, b, _SAMPLE_STEP) for a, b in zip(outline.min(0), outline.max(0), strict=True)]
    x = np.mgrid[tuple(axes)].reshape(3, -1).T
    counts = np.bincount(head.intracranial(x[head.layer_at(x) == BRAIN]))
    for tissue in np.flatnonzero(counts):
        entry = tissues.setdefault(TISSUES[tissue], {"volume": 0.0})
        entry["volume"] += float(head.volume(BRAIN) * counts[tissue] / counts.sum())
    return tissues


def _bone(head: Head, bone: Voxels) -> float:
    """Return the volume of bone in the scalp's layer."""
    x = transform(bone.to_head, np.argwhere(bone.values).astype(float))
    percent = bone(x[head.layer_at(x) == SCALP]).sum()
    return float(percent / 100 * np.linalg.det(bone.to_head))


def _tell_of(label: int, head: Head, source: Segmentation) -> None:
    """Warn of what became of a label without a tissue."""
    assert head.scan is not None
    layers = head.layer_at(transform(np.linalg.inv(head.scan.matrix), source.points[label]))
    shares = np.bincount(layers + 1, minlength=4) / len(layers)
    fates = ("is left out", *(f"counts as {name}" for name in LAYERS))
    logger.warning(
        "%s has no tissue, and goes by where it lies: %s. --labels can give it one.",
        source.names[label].capitalize() if source.volumes else source.names[label],
        listing(f"{s:.0%} {fate}" for s, fate in zip(shares, fates, strict=True) if s >= 0.005),
    )
