"""`reconstruct`: the conductivity change behind measured data."""

from functools import partial
from pathlib import Path

from eit_oed.commands.steps import imaging, reports, scoring
from eit_oed.commands.steps.imaging import Measured
from eit_oed.commands.steps.problems import noise_std
from eit_oed.formats import paraview, positions
from eit_oed.runs.result import Result
from eit_oed.runs.run import Overrides, PathLike, Run, execute
from eit_oed.runtime.parallel import Comm
from eit_oed.study.loading import Source
from eit_oed.study.setup import Setup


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
    """Reconstruct the conductivity change, and its posterior variance, from a table of `data`.

    With a `baseline`, only the difference between the two tables is used. See `evaluate` for the
    other arguments.
    """
    return execute(
        "reconstruct",
        study,
        out,
        partial(imaging.with_data, data, baseline, designing=False),
        _reconstruct,
        overrides=overrides,
        force=force,
        comm=comm,
        data={"data": data, "baseline": baseline},
    )


def _reconstruct(run: Run, prepared: tuple[Setup, Measured | None]) -> Result:
    setup, measured = prepared
    assert measured is not None
    noise, body = noise_std(run, setup, measured.design), setup.bodies[0]
    image = imaging.reconstructed(run, run.journal, setup, measured, noise)
    names, points = setup.placement.start.names, measured.design.points
    result = image.result | {"electrodes": scoring.electrode_entries(body.head, names, points)}

    def write(out: Path) -> None:
        imaging.write_volumes(out, body, image.picture)
        positions.write_positions(out, body.head, names, points)
        paraview.write_fields(out / "fields.vtu", body, image.mesh, image.fields)

    run.write(write)
    run.write(partial(reports.imaging, run, setup, "Reconstruction", [(result, image.picture)]))
    return result
