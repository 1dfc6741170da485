"""`design`: the paper's offline algorithm, with a Gaussian prior."""

from contextlib import suppress
from functools import partial

import numpy as np

from eit_oed.bayes.criteria import OwnCriterion
from eit_oed.bayes.priors import Covariance
from eit_oed.errors import InputError
from eit_oed.runs import fingerprint, reports
from eit_oed.runs.redesign import redesign
from eit_oed.runs.result import Result
from eit_oed.runs.run import Overrides, PathLike, Run, execute
from eit_oed.runtime.parallel import Comm
from eit_oed.study.experiment import Experiment
from eit_oed.study.loading import Source


def design(
    study: Source,
    out: PathLike | None = None,
    *,
    overrides: Overrides = None,
    criterion: OwnCriterion | None = None,
    prior: Covariance | None = None,
    force: bool = False,
    comm: Comm | None = None,
) -> Result:
    """Find the layout that minimises the study's criterion.

    Args:
        study: The path of a study, or its content as a mapping.
        out: The folder for result.json, the report and the other files. None writes nothing.
        overrides: Values by dotted key, as in `{"electrodes.count": 16}`.
        force: Whether to overwrite another run in `out`.
        comm: The MPI ranks that all make this call. The default is all of them.
        criterion: A function `criterion(jacobian, weights)` that replaces the study's. The Jacobian
            (rows, unknowns) is whitened: the data are `jacobian @ unknowns + noise`, where unknowns
            and noise are standard normal, and the squared L² norm over the ROI is
            `weights @ unknowns**2`. It returns a positive loss, and its derivative by the Jacobian.
        prior: A function `prior(x, y)` that replaces the study's prior. For points (a, 3) and
            (b, 3) in m, it returns the covariance (a, b) of the conductivity's change, in (S/m)².

    Returns:
        The result, with the `electrodes`, their positions in m, and the scores before and after.

    Raises:
        InputError: If the study, a file or an argument cannot be used.
        ComputationError: If meshing, solving or writing fails.
        StoppedError: If a signal stopped the run. The same call resumes it.

    Examples:
        >>> small = {"electrodes": {"count": 6}, "mesh": {"resolution": "coarse"}}
        >>> result = eit_oed.design(small, overrides={"roi.x_min": 0.0, "search.starts": 2})
        >>> len(result["electrodes"]), result["sqrt_psi"] < result["sqrt_psi_initial"]
        (6, True)
    """
    ready = partial(Experiment.of, designing=True, criterion=criterion, prior=prior)
    options = {}
    if criterion is not None:
        code = fingerprint.of(criterion)  # first, since a call may change what the function holds
        options = {"criterion": _identity(criterion), "criterion_code": code}
    if prior is not None:
        options["prior_code"] = fingerprint.of(prior)
    return execute(
        "design",
        study,
        out,
        ready,
        _design,
        overrides=overrides,
        force=force,
        comm=comm,
        options=options,
    )


def _design(run: Run, start: Experiment) -> Result:
    found = redesign(run, run.journal, start)
    run.write(
        partial(reports.layout, run, start.setup, found.result, found.maps),
        partial(found.write, {}),
    )
    return found.result


def _identity(criterion: OwnCriterion) -> str:
    """Tell criteria apart by their value on a fixed Jacobian, so that no folder mixes two."""
    if not callable(criterion):
        raise InputError(f"criterion is {criterion!r}. Give a function, or set search.criterion.")
    name = getattr(criterion, "__qualname__", type(criterion).__name__)
    with suppress(Exception):  # it may need the true shapes, and any real fault shows later
        sample = np.random.default_rng(0).normal(size=(10, 300))
        return f"{name} {criterion(sample, np.geomspace(1e-6, 1e-12, 300))[0]:.8g}"
    return name
