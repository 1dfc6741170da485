"""The arguments of `import-head`, and of `synthetic-ct`, which makes a scan for it."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import eit_oed
from eit_oed.cli.commands import Force, _run


def import_head(
    files: Annotated[
        list[Path],
        Argument(
            help="A CT as a DICOM folder, NIfTI or NRRD. Or a labelled volume or mesh, "
            "three surfaces, or their folder."
        ),
    ],
    out: Annotated[Path, Option(metavar="HEAD", help="The head file to write (.npz).")],
    series: Annotated[
        str | None, Option(metavar="NUMBER", help="The DICOM series. Default: the one that suits.")
    ] = None,
    bleed: Annotated[
        str | None,
        Option(
            help='For a CT: the bleed\'s mask, a point "x,y,z" within it in RAS mm, or none. '
            "Default: it is looked for."
        ),
    ] = None,
    infarct: Annotated[
        str | None, Option(help="For a CT: the same for an infarct. Default: it is looked for.")
    ] = None,
    labels: Annotated[
        str | None,
        Option(
            help='As in "scalp=1 skull=2 csf=3 grey=4 white=5", or with brain=3,4,5 for one '
            "uniform tissue. Default: by nesting."
        ),
    ] = None,
    unit: Annotated[str | None, Option(help="m, cm or mm. Default: by size.")] = None,
    axes: Annotated[
        str | None,
        Option(help="Where x, y and z point, as in RAS or LPS. For a CT, give it when asked."),
    ] = None,
    fiducials: Annotated[
        str | None,
        Option(
            help='"NAS=x,y,z LPA=x,y,z RPA=x,y,z INI=x,y,z" in the source\'s '
            "coordinates, or an electrode file that has them."
        ),
    ] = None,
    bottom: Annotated[
        float | None,
        Option(
            help="Cut a dome at this height, in the scan's coordinates and unit. "
            "Default for --dome: 10 mm below the brain's centroid."
        ),
    ] = None,
    pitch_deg: Annotated[
        float | None,
        Option(
            help="How far the front of the plane z = 0 is raised. "
            "Default: as far as the head is tipped, or level with --bottom."
        ),
    ] = None,
    dome: Annotated[
        bool, Option("--dome", help="Keep only the upper head, as the paper does.")
    ] = False,
    as_scanned: Annotated[
        bool, Option("--as-scanned", help="Keep the scan's roll and yaw in the head frame.")
    ] = False,
    intact_skull: Annotated[
        bool, Option("--intact-skull", help="Take holes in the skull for flaws of the source.")
    ] = False,
    force: Force = False,
) -> None:
    """Make a head file from a CT or a segmentation. A CT also gives its lesion and a study."""
    _run(
        None,
        lambda: eit_oed.import_head(
            files,
            out,
            labels=labels,
            unit=unit,
            axes=axes,
            fiducials=fiducials,
            bottom=bottom,
            pitch_deg=pitch_deg,
            dome=dome,
            series=series,
            bleed=bleed,
            infarct=infarct,
            as_scanned=as_scanned,
            intact_skull=intact_skull,
            force=force,
        ),
    )


def synthetic_ct(
    out: Annotated[Path, Argument(help="A new folder for the DICOM files.")],
    bleed: Annotated[str, Option(help='The bleed\'s volume. "0 mL" gives none.')] = "20 mL",
    site: Annotated[str, Option(help="Where the bleed is.")] = "right putamen",
    seed: Annotated[int, Option(help="Of the noise and of the bleed's shape.")] = 0,
) -> None:
    """Write a synthetic CT of the built-in head, to try import-head with."""
    folder = eit_oed.synthetic_ct(out, bleed=bleed, site=site, seed=seed)
    print(f"Wrote {folder}. Next: eit-oed import-head {folder} --out patient.npz")
