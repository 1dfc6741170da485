"""`evaluate`: the score of a layout as it stands."""

from functools import partial

import numpy as np

from eit_oed.bayes.design import average
from eit_oed.geometry import chart
from eit_oed.runs import reports, scoring
from eit_oed.runs.result import Result
from eit_oed.runs.run import Overrides, PathLike, Run, execute
from eit_oed.runtime.parallel import Comm
from eit_oed.study.experiment import Experiment
from eit_oed.study.loading import Source


def evaluate(
    study: Source,
    out: PathLike | None = None,
    *,
    overrides: Overrides = None,
    force: bool = False,
    comm: Comm | None = None,
) -> Result:
    """Score the study's layout as it stands.

    Args:
        study: The path of a study, or its content as a mapping.
        out: The folder for result.json, the report and the other files. None writes nothing.
        overrides: Values by dotted key, as in `{"electrodes.count": 16}`.
        force: Whether to overwrite another run in `out`.
        comm: The MPI ranks that all make this call. The default is all of them.

    Returns:
        The result. Its `sqrt_psi` is the root of the A-optimality criterion, in S/m·m^(3/2), and
        its `detectable` has the least detectable bleed in m³.

    Raises:
        InputError: If the study, a file or an argument cannot be used.
        ComputationError: If meshing, solving or writing fails.

    Examples:
        >>> small = {"electrodes": {"count": 6}, "mesh": {"resolution": "coarse"}}
        >>> result = eit_oed.evaluate(small)
        >>> print(f"{result['sqrt_psi']:.1e}, where the prior has {result['sqrt_psi_prior']:.1e}")
        1.8e-03, where the prior has 5.7e-03
    """
    return execute(
        "evaluate",
        study,
        out,
        Experiment.of,
        _evaluate,
        overrides=overrides,
        force=force,
        comm=comm,
    )


def _evaluate(run: Run, experiment: Experiment) -> Result:
    with run.timed("remeshed"):
        found, design = experiment.slopes, experiment.design
    result, given = scoring.describe(experiment, found), run.study.electrodes.phi_deg
    phi = np.radians(given) if given else chart.to_angles(design.points)[1]
    by_points = average([e.score for e in found]).by_points
    by_theta, by_phi = chart.angle_gradient(design.points, phi, by_points)
    result["potentials"] = (design.protocol.currents @ found[0].resistance).tolist()
    result["dpsi_dtheta"], result["dpsi_dphi"] = by_theta.tolist(), by_phi.tolist()
    if run.out is not None:
        maps = scoring.maps(experiment.setup, found[0])
        run.write(
            partial(reports.layout, run, experiment.setup, result, {"This layout": maps}),
            partial(scoring.write_layout, experiment, found[0].mesh, maps, {}),
        )
    return result
