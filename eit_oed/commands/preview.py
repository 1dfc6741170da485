"""`preview`: a picture of a study's head, layout and ROI. It solves nothing."""

from pathlib import Path

from threadpoolctl import threadpool_limits

from eit_oed.errors import InputError
from eit_oed.formats import files
from eit_oed.runs import reports
from eit_oed.runs.run import Overrides, PathLike, world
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
    """Check a study, draw it, and return the picture's path.

    `out` ends in .png, or is a folder for preview.png. See `evaluate` for the other arguments.
    """
    path = Path(out) if Path(out).suffix.lower() == ".png" else Path(out, "preview.png")

    def draw() -> Path:
        from eit_oed.report.preview import save_stacked

        if path.exists() and not force:
            raise InputError(f"{path} exists already. Choose another --out, or give --force.")
        with threadpool_limits(1):
            experiment = Experiment.of(loading.load(study, overrides), SELF, data=True)
            figures = [reports.figure(experiment, kind) for kind in ("head", "roi", "layout")]
        with files.writing(path) as partial:
            save_stacked(figures, partial)
        return path

    return on_root(world(comm), draw)
