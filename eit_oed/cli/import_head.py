"""The arguments of `import-head`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import eit_oed
from eit_oed.cli.app import Force, run


def import_head(
    files: Annotated[
        list[Path], Argument(help="A labelled volume or mesh, three surfaces, or their folder.")
    ],
    out: Annotated[Path, Option(metavar="HEAD", help="The head file to write (.npz).")],
    labels: Annotated[
        str | None,
        Option(
            help='As in "scalp=1 skull=2 csf=3 grey=4 white=5", or with brain=3,4,5 for one '
            "uniform tissue. Default: by nesting."
        ),
    ] = None,
    unit: Annotated[str | None, Option(help="m, cm or mm. Default: by size.")] = None,
    axes: Annotated[str | None, Option(help="Where x, y and z point, as in RAS or LPS.")] = None,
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
    force: Force = False,
) -> None:
    """Make a head file from a segmentation, and a picture of the fit beside it."""
    run(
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
            force=force,
        ),
    )
