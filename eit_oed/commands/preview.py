"""`preview`: a picture of a study's head, layout and ROI. It solves nothing."""

from pathlib import Path

from eit_oed.errors import InputError
from eit_oed.formats import files
from eit_oed.runs import reports
from eit_oed.runs.run import Overrides, PathLike, world
from eit_oed.runtime import locking
from eit_oed.runtime.parallel import SELF, Comm, on_root
from eit_oed.study import loading
from eit_oed.study.experiment import Experiment
from eit_oed.study.loading import Source


def preview(
    study: Source,
    out: PathLike = "preview.png",
    *,
    overrides: Overrides = None,
    force: bool = False,
    comm: Comm | None = None,
) -> Path:
    """Check a study, and draw its head, layout and ROI without solving anything.

    Args:
        study: The path of a study, or its content as a mapping.
        out: A file that ends in .png, or a folder for preview.png.
        overrides: Values by dotted key, as in `{"electrodes.count": 16}`.
        force: Whether to overwrite an existing picture.
        comm: The MPI ranks that all make this call. The default is all of them.

    Returns:
        The picture's path.

    Raises:
        InputError: If the study cannot be used, or if the picture exists.

    Examples:
        >>> print(eit_oed.preview("examples/stroke.toml", "stroke.png"))
        stroke.png
    """
    path = Path(out) if Path(out).suffix.lower() == ".png" else Path(out, "preview.png")

    def draw() -> Path:
        from eit_oed.report.preview import save_stacked

        if path.exists() and not force:
            raise InputError(f"{path} exists already. Choose another --out, or give --force.")
        with locking.exclusive(SELF):
            experiment = Experiment.of(loading.load(study, overrides), SELF, data=True)
            figures = [reports.figure(experiment, kind) for kind in ("head", "roi", "layout")]
        with files.writing(path) as partial:
            save_stacked(figures, partial)
        return path

    return on_root(world(comm), draw)
