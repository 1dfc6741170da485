"""`reconstruct`: the conductivity change behind measured data."""

from functools import partial
from pathlib import Path

from eit_oed.formats import paraview
from eit_oed.runs import imaging, reports, scoring
from eit_oed.runs.result import Result
from eit_oed.runs.run import Overrides, PathLike, Run, execute
from eit_oed.runtime.parallel import Comm
from eit_oed.study.data import Measured, one_head, read
from eit_oed.study.loading import Source


def reconstruct(
    study: Source,
    out: PathLike | None = None,
    *,
    data: PathLike,
    baseline: PathLike | None = None,
    overrides: Overrides = None,
    force: bool = False,
    comm: Comm | None = None,
) -> Result:
    """Reconstruct the conductivity change and its variance from `data`, and fit one lesion.

    With a `baseline`, the difference between the two is imaged. Each is a table, a Sciospec frame
    or folder, or a MAT file of EIDORS. See `evaluate` for the other arguments.
    """
    return execute(
        "reconstruct",
        study,
        out,
        lambda loaded, ranks: read(one_head(loaded, ranks, data=True), data, baseline),
        _reconstruct,
        overrides=overrides,
        force=force,
        comm=comm,
        data={"data": data, "baseline": baseline},
    )


def _reconstruct(run: Run, measured: Measured) -> Result:
    experiment, image = measured.experiment, imaging.reconstructed(run, run.journal, measured)
    result = image.result | {"electrodes": scoring.electrode_entries(experiment)}
    body, mesh = experiment.body, experiment.forwards[0].mesh

    def write(out: Path) -> None:
        imaging.write_volumes(body, image.picture, out)
        scoring.write_positions(experiment, out)
        paraview.write_fields(out / "fields.vtu", body, mesh, image.fields)

    run.write(
        partial(
            reports.imaging, run, experiment.setup, "Reconstruction", [(result, image.picture)]
        ),
        write,
    )
    return result
