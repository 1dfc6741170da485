"""`design`: the paper's offline algorithm, with a Gaussian prior."""

from functools import partial

from eit_oed.commands.steps import reports, scoring
from eit_oed.commands.steps.problems import design_problems, noise_std
from eit_oed.commands.steps.redesign import redesign
from eit_oed.runs.result import Result
from eit_oed.runs.run import Overrides, PathLike, Run, execute
from eit_oed.runtime.parallel import Comm
from eit_oed.study.loading import Source
from eit_oed.study.setup import Setup, prepare


def design(
    study: Source,
    out: PathLike | None = None,
    *,
    overrides: Overrides = None,
    force: bool = False,
    comm: Comm | None = None,
) -> Result:
    """Optimise the layout. An interrupted run in `out` is resumed. See `evaluate` for arguments."""
    ready = partial(prepare, designing=True)
    return execute(
        "design", study, out, ready, _design, overrides=overrides, force=force, comm=comm
    )


def _design(run: Run, setup: Setup) -> Result:
    problems = design_problems(run, setup, noise_std(run, setup))
    found = redesign(run, run.journal, setup, problems)
    result = found.result | scoring.alignment(setup)
    run.write(partial(reports.layout, run, setup, result, found.deviations))
    return result
