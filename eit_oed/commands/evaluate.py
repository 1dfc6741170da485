"""`evaluate`: the score of a layout as it stands."""

from dataclasses import replace
from functools import partial

import numpy as np

from eit_oed.bayes.design import average
from eit_oed.commands.steps import reports, scoring
from eit_oed.commands.steps.problems import design_problems, noise_std
from eit_oed.geometry import chart
from eit_oed.runs.result import Result
from eit_oed.runs.run import Overrides, PathLike, Run, execute
from eit_oed.runtime.parallel import Comm
from eit_oed.study.loading import Source
from eit_oed.study.setup import Setup, prepare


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
        force: Overwrite whatever results `out` holds.
        comm: The MPI ranks that all make this call. The default is all of them.
    """
    return execute(
        "evaluate",
        study,
        out,
        prepare,
        _evaluate,
        overrides=overrides,
        force=force,
        comm=comm,
    )


def _evaluate(run: Run, setup: Setup) -> Result:
    start, names = setup.start, setup.placement.start.names
    problems = design_problems(run, setup, noise_std(run, setup))
    # The gradient is that of Ψ, whichever criterion a search would use.
    found = scoring.evaluations(
        run, [replace(p, criterion="A") for p in problems], start, gradient=True
    )
    result = scoring.describe(problems, names, start, found) | scoring.alignment(setup)
    result["roi"] = scoring.roi_entry(run.study, setup)
    given = run.study.electrodes.phi_deg
    phi = np.radians(given) if given else chart.to_angles(start.points)[1]
    gradient = average([e.score for e in found]).by_points
    by_theta, by_phi = chart.angle_gradient(start.points, phi, gradient)
    result["potentials"] = (start.protocol.currents @ found[0].resistance).tolist()
    result["dpsi_dtheta"], result["dpsi_dphi"] = by_theta.tolist(), by_phi.tolist()
    posterior = scoring.deviation(found[0])
    fields = {"roi": scoring.roi_fraction(setup), "posterior_std": posterior}
    run.write(lambda out: scoring.write_layout(out, problems[0], names, start, found[0], fields))
    run.write(partial(reports.layout, run, setup, result, {"This layout": posterior}))
    return result
