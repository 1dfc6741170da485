"""Which way is up and forward: what the file says, what the user says, and what the shape shows.

A turned head has the same left and right, however far it is turned. But a header that is wrong may
also be mirrored, which no shape shows. So where shape and header disagree, the user is asked.
"""

import logging
import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from eit_oed.arrays import Floats
from eit_oed.errors import InputError
from eit_oed.geometry.frames import axes_code, to_ras

logger = logging.getLogger(__name__)

_QUARTER_TURNS = np.rint(Rotation.create_group("O").as_matrix())
"""The 24 right-handed sets of axes."""
_ASKEW = 35.0
"""In degrees, as are the next. A head that is turned by less is fitted from the axes themselves."""
_BENEFIT = 10.0
"""Stated axes hold unless others are nearer by this, so a plain turn may be 50°."""
_ONE_WAY = 75.0
"""Turns that differ by less agree on which side is left."""
_NECK = 110.0
"""No head is turned farther from axes that are right."""


@dataclass(frozen=True)
class Stated:
    """Where x, y and z are said to point, as in "RAS"."""

    header: str | None = "RAS"
    by: str = "the header"
    given: str | None = None
    """By --axes."""
    binding: bool = False
    """Whether the header can be overruled only where the shape contradicts it."""
    applied: str = "RAS"
    """The file's own axes, if its coordinates have been turned to RAS already."""


@dataclass(frozen=True, eq=False)
class Lie:
    """How a head lies in its file."""

    axes: str
    why: str
    turn: Floats
    """Roughly the patient's right, forward and up as columns, in the RAS that `axes` lead to."""
    sure: bool
    """Whether the shape rules out every way to lie that would swap the sides."""

    def in_file(self) -> Floats:
        """Return `turn` in the file's coordinates. In a mirrored file, right becomes left."""
        return _right_handed(to_ras(self.axes, "--axes").T @ self.turn)


def settle(stated: Stated, likely: Floats, *, phantom: bool = False) -> Lie:
    """Decide how a head lies, given the `likely` turns (n, 3, 3) of its shape.

    Raises:
        InputError: If nothing tells, or if the shape contradicts the file and --axes is not given.
    """
    sure = _sure(likely)
    if (axes := stated.given or stated.header) is None:
        return _by_shape(likely, sure=sure, phantom=phantom)
    axes, why = axes.upper(), f"from {'--axes' if stated.given else stated.by}"
    agreeing = _agreeing(likely, axes)
    if stated.binding and stated.header and axes != stated.header:
        if not len(likely) or len(_agreeing(likely, stated.header)):
            raise InputError(
                f"--axes {axes} contradicts the CT's header, and the head's shape does not. Leave "
                "it out: the header's own convention, such as DICOM's LPS, is allowed for."
            )
        if not len(agreeing):
            raise InputError(f"--axes {axes} fits neither header nor shape. {_ask(stated, likely)}")
    if len(agreeing):
        turn = agreeing[np.argmin(_degrees(agreeing))]
        return Lie(axes, why, turn if _degrees(turn) > _ASKEW else np.eye(3), sure)
    if not (sure or (stated.binding and len(likely))):
        return Lie(axes, why, np.eye(3), sure=False)
    if not stated.given:
        raise InputError(_ask(stated, likely))
    turn = _seen_from(likely, axes)[0]
    if _degrees(turn) < _NECK:
        logger.warning(
            "Against --axes %s the head lay %s. It is set upright by its shape. Check the side.",
            *(_code(to_ras(axes, ""), stated), in_words(turn, least=15)),
        )
        return Lie(axes, why, turn, sure)
    logger.warning(
        "--axes %s is followed, but the head's shape suggests --axes %s. If the shape is right, "
        "left and right may be swapped. Look at the picture.",
        *(_code(to_ras(axes, ""), stated), _code(_nearest(likely[0]).T, stated)),
    )
    return Lie(axes, why, np.eye(3), sure)


def angles(turn: Floats) -> Floats:
    """Return the yaw to the left, the roll to the right and the pitch backwards, in degrees."""
    with warnings.catch_warnings(action="ignore"):  # at a roll of 90°, yaw stands for pitch too
        return Rotation.from_matrix(turn).as_euler("ZYX", degrees=True)


def in_words(turn: Floats, least: float, digits: int = 0, *, pitched: bool = True) -> str:
    """Name the angles of a turn that exceed `least` degrees."""
    yaw, roll, pitch = angles(turn)
    if abs(pitch) > _NECK and pitched:  # feet first is plainer as a roll
        yaw, roll, pitch = (np.array([yaw, -roll, pitch]) + 360) % 360 - 180
    parts = (
        ("turned", yaw, ("to its right", "to its left")),
        ("rolled", roll, ("to its left", "to its right")),
        ("tipped", pitch * pitched, ("forwards", "backwards")),
    )
    return " and ".join(
        f"{verb} by {abs(angle):.{digits}f}° {sides[int(angle > 0)]}"
        for verb, angle, sides in parts
        if abs(angle) > least
    )


def _ask(stated: Stated, likely: Floats) -> str:
    """Say how the shape contradicts the header, and give the answer for each cause."""
    header = stated.header or "RAS"
    turn, nearest = _seen_from(likely, header)[0], _nearest(likely[0]).T
    handed = np.diag([np.linalg.det(to_ras(header, "")), 1, 1])
    others = {_code(handed @ _nearest(t).T, stated) for t in likely[1:] if _swaps(t, likely[0])}
    doubt = f" (or {' or '.join(sorted(others))}: the shape is not plain)" if others else ""
    cause = "the head really lay so" if _degrees(turn) < _NECK else "the shape misleads"
    return (
        f"The head's shape contradicts {stated.by}: it lies {in_words(turn, least=15)}. Left and "
        "right depend on the cause, so look at the scan and say which it is. If the axes are "
        "turned, as when the patient's position was entered wrongly, give "
        f"--axes {_code(handed @ nearest, stated)}{doubt}. If they are right and {cause}, give "
        f"--axes {header}. If a program mirrored the scan, by flipping one axis or swapping two, "
        f"give --axes {_code(np.diag([-1, 1, 1]) @ handed @ nearest, stated)}."
    )


def _by_shape(likely: Floats, *, sure: bool, phantom: bool) -> Lie:
    """Accept RAS for a file that states no axes, if its shape bears that out."""
    if phantom and not sure:
        logger.warning(
            "Neither the file nor the shape tells which way is up and forward. The axes are "
            "taken to be RAS; give --axes to confirm or change that."
        )
        return Lie("RAS", "assumed", np.eye(3), sure=False)
    if sure and len(_agreeing(likely[:1], "RAS")):
        why = "checked against the head's shape, taking them to be right-handed"
        return replace(settle(Stated(), likely), why=why)
    found = f"suggests --axes {axes_code(_nearest(likely[0]).T)}" if sure else "gives no sign"
    raise InputError(
        f"The file does not say which way is up and forward, and the head's shape {found}. "
        "Give --axes, with a letter for where each of x, y and z points (R/L, A/P, S/I)."
    )


def _degrees(turns: Floats) -> Floats:
    """Return the angle of each rotation (..., 3, 3)."""
    return np.degrees(np.arccos(np.clip((np.trace(turns, 0, -2, -1) - 1) / 2, -1, 1)))


def _sure(likely: Floats) -> bool:
    return len(likely) > 0 and not any(_swaps(turn, likely[0]) for turn in likely)


def _swaps(turn: Floats, other: Floats) -> bool:
    return bool(_degrees(turn.T @ other) > _ONE_WAY)


def _nearest(turn: Floats) -> Floats:
    return _QUARTER_TURNS[np.argmin(_degrees(turn.T @ _QUARTER_TURNS))]


def _right_handed(turns: Floats) -> Floats:
    signs = np.ones(turns.shape[:-1])
    signs[..., 0] = np.sign(np.linalg.det(turns))
    return turns * signs[..., None, :]


def _seen_from(turns: Floats, axes: str) -> Floats:
    """Return turns of the file in the RAS that some axes lead to."""
    return _right_handed(to_ras(axes, "--axes") @ turns)


def _agreeing(likely: Floats, axes: str) -> Floats:
    """Return those of some turns that bear out a set of axes, as seen from these."""
    turns = _seen_from(likely, axes)
    nearest = _degrees(turns.mT[:, None] @ _QUARTER_TURNS).min(axis=1)
    return turns[_degrees(turns) < nearest + _BENEFIT]


def _code(directions: Floats, stated: Stated) -> str:
    """Name the axes whose rows are right, forward and up, as --axes takes them for this file."""
    return str(axes_code(directions @ to_ras(stated.applied, "--axes")))


def narrowed(likely: Floats, brain: Floats, scalp: Floats, rays: Floats) -> Floats:
    """Break a tie among the likely turns of a rough model, whose skull has no true base."""
    if _sure(likely) or (seen := _axes_from_moments(brain, scalp, rays)) is None:
        return likely
    return to_ras(seen, "").T[None]


def _axes_from_moments(brain: Floats, scalp: Floats, rays: Floats) -> str | None:
    """Tell the axes of a head that lies along them, or return None if it gives no clear sign.

    `brain` and `scalp` are radii about the brain's centroid. The scalp lies close to the brain
    on top, and far from it at the neck and the face. The brain is longest from back to front,
    and hangs lower at the back. Left and right look alike, so the axes are taken to be
    right-handed.
    """
    gap = np.nan_to_num(np.minimum(scalp / brain - 1, 1.0), nan=1.0) @ rays / len(rays)
    moments = _moments(brain, rays)
    vertical = int(np.argmax(np.abs(gap)))
    across, along = sorted({0, 1, 2} - {vertical}, key=lambda axis: moments[axis, axis])
    up = -np.sign(gap[vertical]) * np.eye(3)[vertical]
    forward = np.sign(gap[along]) * np.eye(3)[along]
    clear = abs(gap[vertical]) > 0.02 and abs(gap[along]) > 0.005
    oblong = moments[along, along] > 1.1 * moments[across, across]
    if not (clear and oblong and forward @ moments @ up > 0):
        return None
    return axes_code(np.array([np.cross(forward, up), forward, up]))


def plain(brain: Floats, scalp: Floats, rays: Floats) -> bool:
    """Tell whether a head is a phantom with neither face nor neck, and is longest along y."""
    moments, gap = _moments(brain, rays).diagonal(), (scalp / brain) @ rays / len(rays)
    return bool(np.all(np.abs(gap) < 0.005) and moments[1] > 0.98 * moments.max())


def pitch(brain: Floats, rays: Floats, *, shaped: bool = False) -> float:
    """Return by how much a head is tipped back, in radians, from the brain's radii in RAS.

    The brain's long axis runs from the cerebellum to above the eyes. In an upright head it rises
    by 15°. In a brain that is not `shaped` as a real one, it may rise by less, and only what lies
    outside that range counts. A round brain has no pitch.
    """
    values, vectors = np.linalg.eigh(_moments(brain, rays)[1:, 1:])
    angle = float(np.arctan2(*(vectors[::-1, 1] * np.sign(vectors[0, 1]))))
    if values[1] < 1.15 * values[0] or abs(angle) > np.radians(60):
        return 0.0
    return angle - float(np.clip(angle, np.radians(15) * shaped, np.radians(15)))


def _moments(radii: Floats, rays: Floats) -> Floats:
    """Return the second moments (3, 3), up to a factor, of the body with these radii."""
    return rays.T * np.nan_to_num(radii) ** 5 @ rays


def axes_from_fiducials(fiducials: Floats) -> str | None:
    """Return the axes nearest to those of nasion, LPA and RPA, taken to be right-handed."""
    nasion, left, right = fiducials[:3]
    across, forward = right - left, nasion - (left + right) / 2
    return axes_code(np.array([across, forward, np.cross(across, forward)]))
