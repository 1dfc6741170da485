"""The thresholds by which a CT is segmented.

Values are in Hounsfield units (HU), lengths in mm, and volumes in mm³, which are voxels. A
*contrast* is in HU above or below the median of that scan's own brain. They were tuned on
simulated scans; `scripts/check ct` measures them on others.
"""

from dataclasses import dataclass

type Sizes = tuple[tuple[float, float], ...]
"""Pairs of a radius and a contrast. A patch qualifies if it reaches both of any pair."""


@dataclass(frozen=True)
class Thresholds:
    """What tells one tissue from another. `tissues.segment` takes it, and hands it to each step."""

    # Matter
    skin: float = -500.0
    """Halfway from air to tissue."""
    aerated: float = -200.0
    """A voxel with less holds part of an air cell."""
    fat: float = -40.0
    """Nothing in a skull has less, but for air that was let in."""
    soft: float = 30.0
    """The tissue on either side of a bone."""
    dense: float = 115.0
    """More than any clot has: bone, calcium, contrast or metal, or part of a voxel of them."""
    compact: float = 2000.0
    """The most that counts for a bone's peak. No calcification has as much."""
    metal: float = 2900.0
    """More than any bone has."""

    # The outline
    thin: float = 6.5
    """The radius of what is too thin to be a head, such as a holder, a tube or an ear."""
    cleft: float = 9.0
    """The radius of a nostril or an ear's canal, which is bridged."""
    least_body: int = 100_000
    """The volume of the least body that is looked into."""
    sinus_depth: float = 12.0
    """Air so deep beneath the smooth scalp is in the head, also if the scan cuts it open."""
    swollen: float = 11.0
    """No occiput is so much thicker than the rest of the head's cover suggests."""
    pressed: float = 4.0
    """Where there is a pad, so much more than the usual cover counts as contact."""
    least_pad: float = 0.01
    """The least part of all directions that a pad takes."""
    rim: float = 10.0
    """A pad's upper edge falls by this within a centimetre."""
    pad_material: float = 12.0
    """What differs from the pad's own value by more is the patient's."""

    # The skull
    bone_edge: tuple[float, float] = (0.52, 0.04)
    """The part of its peak that bone has at its surface, and the rise for each mm of blur."""
    grazed: float = 0.3
    """A ray that meets less of the bone around it goes through a hole, and only grazes its rim."""
    island: int = 4000
    """A smaller dense part is a calcification, if it lies inside the skull."""
    enclosed: float = 0.7
    """A skull lies in this part of all directions that the scan shows."""
    telling: float = 0.45
    """Its shape tells how the head lay, if it is seen in this part of all directions."""
    skull_misfit: float = 5.0
    """Its inner table's median distance from the typical one is less."""
    skull_scales: tuple[float, float] = (0.5, 1.35)
    """The bounds of its size against the typical one."""
    wall: float = 10.0
    """Bone this far beyond the smooth inner table is still that table."""
    pocket: float = 20.0
    """Behind a ridge of bone, the cavity may reach so far beyond it."""

    # Brain and CSF
    brain_levels: tuple[float, float] = (10.0, 65.0)
    """The bounds of a brain's median."""
    fluid: float = 12.0
    """CSF is darker than the brain by about 25 HU. This contrast is halfway."""
    shallow: float = 16.0
    """Sulci and venous sinuses lie within this distance of the skull."""
    sulcus: float = 6.0
    """The contrast of a sulcus, which is narrower than a slice is thick."""
    sulcus_width: int = 7
    """It counts only if it is narrower than this."""
    oedema: float = 18.0
    """The most contrast of the oedema about a bleed."""
    oedema_width: int = 6
    """How far that reaches from the blood."""
    lining: int = 3
    """The skull's glare hides the CSF that lines it, so this many voxels are taken to be CSF. On a
    curved skull they are 2.5 mm thick."""

    # Blood
    bright: float = 14.0
    """The contrast of a candidate's voxels."""
    dim: float = 11.0
    """That of a large and faint candidate's."""
    faint: float = 9.0
    """The least that a bleed has if it is pointed at."""
    least_patch: int = 300
    """The volume of the least patch that is looked at."""
    clots: Sizes = ((3.6, 19.0), (5.5, 16.0), (7.0, 14.0))
    """The radius of a ball that fits into a clot, and the contrast of its middle."""
    clots_at_sinuses: Sizes = ((4.6, 30.0), (5.5, 21.0), (8.0, 17.0))
    """The same along the skull's midline and base, where sinuses and streaks are bright too."""
    midline: float = 12.0
    """That is not deep in the brain, and this near to the midline,"""
    base: float = 0.0
    """or below this height in the typical head."""
    calcified: tuple[float, float] = (5.5, 55.0)
    """A patch with a smaller radius and more contrast is calcium, diluted by a thick slice."""
    layer: float = 22.0
    """The contrast of a thin layer of blood under the skull."""
    layer_volumes: tuple[int, int] = (1200, 3000)
    """Its volume if it is doubtful, and if it is sure."""
    steep: float = 0.7
    """It counts where the cosine between the skull's normal and the slices' is less."""

    # An infarct
    hypodense: float = 4.0
    """The least contrast of its tissue."""
    asymmetry: float = 6.0
    """It is darker by this than the same place in the other hemisphere."""
    infarct_radius: float = 6.0
    """The radius of a ball that fits into it."""
    least_infarct: int = 4000
    """The volume that such a ball reaches."""
    cystic: float = 20.0
    """A patch with more contrast is fluid,"""
    above_fluid: float = 3.0
    """unless it is brighter by this than the scan's own CSF."""
    oedema_reach: float = 14.0
    """A patch of which most lies so near to a bleed is that bleed's oedema."""

    # Scans that need care
    clipped: tuple[float, float] = (500.0, 1000.0)
    """A scan whose values end below the first is refused, and below the second draws a warning."""
    clip: int = 3
    """The area of metal, in mm², that streaks a slice through the brain."""
    least_metal: int = 1000
    """The volume of metal that draws a warning wherever it lies."""
    enhanced: float = 60.0
    """The contrast of a vessel with a contrast agent."""
    least_enhanced: int = 2500
    """A scan with an agent has this volume of them,"""
    vessels: int = 12
    """in so many places."""


THRESHOLDS = Thresholds()
