"""The arrays that a `Model` is given, checked for their shapes, units and bounds."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.errors import InputError, listing, suggestion
from eit_oed.fem.medium import Medium
from eit_oed.geometry import chart
from eit_oed.geometry.tissues import BRAIN, TISSUES
from eit_oed.study.experiment import Experiment

logger = logging.getLogger(__name__)

_ON_THE_SCALP = 0.002
_MOST_CONDUCTIVITY = 100.0


def numbers(
    name: str, given: Any, shape: tuple[int, ...] | None, *, real: bool = True, gaps: bool = False
) -> Floats:
    """Return an argument as finite numbers of a shape, or of any. With `gaps`, NaN is allowed."""
    try:
        values = np.array(given)
    except ValueError:
        values = np.array(None)
    numeric = values.dtype.kind in ("iuf" if real else "iufc")
    if not (numeric and np.all(np.isfinite(values) | (gaps & np.isnan(values)))):
        raise InputError(f"{name} must hold finite{' real' * real} numbers. Mend its values.")
    if shape not in (None, values.shape):
        raise InputError(f"{name} has the shape {values.shape}. Give it the shape {shape}.")
    return values.astype(complex if values.dtype.kind == "c" else float)


def points(given: Any) -> Floats:
    """Return any number of points (k, 3) in metres."""
    x = numbers("points", given, None)
    x = numbers("points", x, (*(x.shape[:1] if x.ndim > 1 else [1]), 3))
    if len(x) and np.median(np.linalg.norm(x, axis=1)) > 1:
        raise InputError("points are far from the head. Give them in metres, in the head frame.")
    return x


def layout(experiment: Experiment, positions: Any) -> Floats:
    """Return the chart points of an admissible layout. It may lie anywhere on the scalp."""
    head, placement = experiment.conductor.head, experiment.setup.placement
    start, label = experiment.design.points, placement.numbering.label
    x = numbers("positions", positions, (len(start), 3))
    if np.median(np.linalg.norm(x, axis=1)) > 1:
        raise InputError("positions are far from the head. Give them in metres, in the head frame.")
    heights = np.abs(head.height_above(x)) * head.facing(chart.from_vectors(head.from_core(x)))
    if far := [label(m) for m in np.flatnonzero(~(heights <= _ON_THE_SCALP)).tolist()]:
        raise InputError(
            f"positions: over {1e3 * _ON_THE_SCALP:g} mm from the scalp: {listing(far)}. "
            "Give points on it, or move them in shorter steps."
        )
    unmoved = (x == head.surface(start)).all(axis=1, keepdims=True)
    points = np.where(unmoved, start, head.nearest(x))
    constraints = replace(placement.constraints, worn=False, fixed=())
    if pairs := [f"{label(a)} and {label(b)}" for a, b in constraints.collisions(points)]:
        raise InputError(
            f"positions: these overlap, or leave no gap: {listing(pairs)}. Move them apart."
        )
    if barred := [label(m) for m in np.unique(constraints.trespasses(points)[:, 0])]:
        raise InputError(
            f"positions: at the bottom edge or in keep_out: {listing(barred)}. Move them."
        )
    return points


def state(
    experiment: Experiment, change: Any, admittivity: Mapping[str, complex] | None, contact: Any
) -> tuple[Medium, Floats, Floats]:
    """Return the medium, the change at every node and the contacts, within (2.3) and (2.4)."""
    conductor, mesh = experiment.conductor, experiment.forwards[0].mesh
    tissues = None if admittivity is None else _tissues(experiment, admittivity)
    medium = conductor.medium(mesh, tissues).confined(len(conductor.brain.cells))
    kappa, contacts = np.zeros(len(mesh.nodes)), experiment.design.contacts
    if change is not None:
        given = numbers("change", change, (len(conductor.brain.nodes),), real=False)
        kappa = np.pad(given, (0, len(mesh.nodes) - len(given)))
        changed = medium.sigma + kappa[mesh.cells].mean(axis=1)[:, None] * medium.share
        sizes = np.abs(changed)
        if changed.real.min() < 0 or not 0 < sizes.min() <= sizes.max() < 10 * _MOST_CONDUCTIVITY:
            raise InputError(
                "change makes a conductivity negative, or huge. Give it in S/m, and smaller."
            )
    if contact is not None:
        shape = contacts.shape if numbers("contact", contact, None, real=False).ndim else ()
        peaks = numbers("contact", contact, shape, real=False)
        contacts = _passive("contact", np.resize(peaks, len(contacts)))
    if any(map(np.iscomplexobj, (medium.sigma, kappa, contacts))):
        contacts = contacts.astype(complex)
    return medium, kappa, contacts


def _tissues(experiment: Experiment, admittivity: Mapping[str, complex]) -> Floats:
    """Return each tissue's admittivity. Those that default to `brain` in the study follow it."""
    if not isinstance(admittivity, Mapping):
        raise InputError('admittivity must name its tissues. Write it as {"skull": 0.02 + 0.001j}.')
    for name in admittivity.keys() - set(TISSUES):
        raise InputError(
            f"admittivity: there is no tissue {name!r}. {suggestion(str(name), TISSUES)}"
        )
    stated = experiment.setup.study.head.conductivity.model_dump(exclude_none=True)
    stated |= admittivity
    by_tissue = [stated.get(name, stated[TISSUES[BRAIN]]) for name in TISSUES]
    values = numbers("admittivity", by_tissue, (len(TISSUES),), real=False)
    present = experiment.conductor.brain.mixture.fractions.any(axis=0)
    follow = [name for name in TISSUES if name not in stated]
    for name in admittivity.keys() & set(TISSUES[BRAIN:]):
        if not any(present[TISSUES.index(n)] for n in [name, *follow * (name == TISSUES[BRAIN])]):
            logger.warning(
                "admittivity: %s is not used, because the head has no such tissue.", name
            )
    if np.abs(values).max() > _MOST_CONDUCTIVITY:
        raise InputError(f"admittivity is over {_MOST_CONDUCTIVITY:g}. Give it in S/m.")
    return _passive("admittivity", values)


def _passive(name: str, values: Floats) -> Floats:
    """Require the paper's (2.3) and (2.4)."""
    if values.real.min() < 0 or not values.all():
        raise InputError(f"{name} must have a positive real part. Check its sign.")
    return values
