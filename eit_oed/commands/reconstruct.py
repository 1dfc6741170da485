"""`reconstruct`: the conductivity change behind measured data."""

from functools import partial
from pathlib import Path

from eit_oed.formats import paraview
from eit_oed.runs import imaging, reports, scoring
from eit_oed.runs.measurements import Measured, one_head, read
from eit_oed.runs.result import Result
from eit_oed.runs.run import Overrides, PathLike, Run, execute
from eit_oed.runtime.parallel import Comm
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
    """Reconstruct the conductivity change and its variance, and fit one lesion.

    Args:
        study: The path of a study, or its content as a mapping.
        out: The folder for result.json, the report and the other files. None writes nothing.
        data: A table, a Sciospec frame or folder, or a MAT file of EIDORS. Its frames are averaged.
        baseline: The same from before the change, for difference imaging.
        overrides: Values by dotted key, as in `{"electrodes.count": 16}`.
        force: Whether to overwrite another run in `out`.
        comm: The MPI ranks that all make this call. The default is all of them.

    Returns:
        The result. Its `lesion` has a centre in metres and a volume in m³, or is None, and its
        `screening` lists the readings that were left out.

    Raises:
        InputError: If the study, a file or an argument cannot be used.
        ComputationError: If meshing, solving or writing fails.
        StoppedError: If a signal stopped the run. The same call resumes it.

    Examples:
        >>> study = "examples/bleed.toml"
        >>> few = {"electrodes.count": 16, "mesh.resolution": "coarse", "tv.linearisations": 1}
        >>> _ = eit_oed.simulate(study, "runs/pair", overrides=few)
        >>> tables = {"data": "runs/pair/measurements.csv", "baseline": "runs/pair/baseline.csv"}
        >>> lesion = eit_oed.reconstruct(study, **tables, overrides=few)["lesion"]
        >>> print(f"about {round(1e6 * lesion['volume'], -1):.0f} mL")
        about 20 mL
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
    conductor = experiment.conductor

    def write(out: Path) -> None:
        imaging.write_volumes(conductor, image.picture, out)
        scoring.write_positions(experiment, out)
        paraview.write_fields(out / "fields.vtu", conductor, image.mesh, image.fields)

    rounds = [(result, image.picture)]
    run.write(partial(reports.imaging, run, experiment.setup, "Reconstruction", rounds), write)
    return result
