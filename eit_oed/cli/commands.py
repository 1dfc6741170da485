"""The commands and their arguments. Each only calls the function of the same name."""

import gc
import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import eit_oed
from eit_oed.cli import display, summaries
from eit_oed.runtime import cores, launcher, signals

app = typer.Typer(
    help="Where to put EIT electrodes on a head. Research software, not a medical device.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Study = Annotated[Path, Argument(help="The study, a TOML file. `eit-oed init` writes one.")]
Out = Annotated[Path, Option(metavar="DIR", help="The folder for the results.")]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="SECTION.KEY=VALUE", help="Override a key. Any number of times."),
]
Force = Annotated[bool, Option("--force", help="Overwrite what is there.")]
Baseline = Annotated[Path | None, Option(metavar="FILE", help="Data from before the change.")]


def _limit_cores(count: int | None) -> None:
    if count is not None:
        os.environ[cores.VARIABLE] = str(count)


Cores = Annotated[
    int | None,
    Option(
        "--cores",
        min=1,
        callback=_limit_cores,
        help="How many to use. Default: all that are allowed.",
    ),
]


def _version(asked: bool) -> None:
    if asked:
        print(f"eit-oed {eit_oed.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[bool, Option("--version", callback=_version, help="Show the version.")] = False,
) -> None:
    pass


@app.command()
def init(file: Annotated[Path, Argument()] = Path("study.toml"), force: Force = False) -> None:
    """Write a commented study to start from."""
    rank = launcher.start_mpi()
    from eit_oed.runtime import parallel

    parallel.on_root(parallel.WORLD, lambda: eit_oed.init(file, force=force))
    if rank == 0:
        print(f"Wrote {file}. Next: eit-oed design {file} --out runs/first")


@app.command("import-head")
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
    _run(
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


@app.command()
def preview(
    study: Study,
    out: Annotated[Path, Option(metavar="FILE", help="The picture to write.")] = Path(
        "preview.png"
    ),
    settings: Set = None,
    force: Force = False,
) -> None:
    """Draw the study's head, layout and ROI, without solving anything."""
    rank = launcher.start_mpi()
    from eit_oed.study.loading import parse_overrides

    with display.showing(rank):
        path = eit_oed.preview(study, out, overrides=parse_overrides(settings or ()), force=force)
    if rank == 0:
        print(f"Wrote {path}.")


@app.command()
def evaluate(
    study: Study,
    out: Out,
    settings: Set = None,
    force: Force = False,
    _: Cores = None,
) -> None:
    """Score the study's layout as it stands."""
    _run_study("evaluate", study, out, settings, force=force)


@app.command()
def design(
    study: Study,
    out: Out,
    settings: Set = None,
    force: Force = False,
    _: Cores = None,
) -> None:
    """Optimise the layout. The same command resumes a run that was stopped."""
    _run_study("design", study, out, settings, force=force)


@app.command()
def simulate(
    study: Study,
    out: Out,
    settings: Set = None,
    force: Force = False,
    _: Cores = None,
) -> None:
    """Write noisy data with the study's inclusions, and a baseline without."""
    _run_study("simulate", study, out, settings, force=force)


@app.command()
def reconstruct(
    study: Study,
    data: Annotated[
        Path, Option(metavar="FILE", help="A table, Sciospec frames or an EIDORS .mat.")
    ],
    out: Out,
    baseline: Baseline = None,
    settings: Set = None,
    force: Force = False,
    _: Cores = None,
) -> None:
    """Reconstruct the conductivity change, and its posterior variance."""
    _run_study("reconstruct", study, out, settings, data=data, baseline=baseline, force=force)


@app.command()
def adapt(
    study: Study,
    out: Out,
    data: Annotated[
        Path | None, Option(metavar="FILE", help="Measurements, for one round.")
    ] = None,
    baseline: Baseline = None,
    rounds: Annotated[int, Option(help="Rounds on data simulated from the inclusions.")] = 1,
    settings: Set = None,
    force: Force = False,
    _: Cores = None,
) -> None:
    """Reconstruct, then redesign for what is still uncertain."""
    _run_study(
        "adapt", study, out, settings, data=data, baseline=baseline, rounds=rounds, force=force
    )


@app.command()
def compare(
    runs: Annotated[list[Path], Argument(help="Folders of finished runs.")],
    out: Out,
    force: Force = False,
) -> None:
    """Set finished runs side by side."""
    _run(out, lambda: eit_oed.compare(runs, out, force=force))


@app.command()
def doctor(
    precompile: Annotated[bool, Option("--precompile", help="Compile every form now.")] = False,
) -> None:
    """Check the installation, and say how to mend it."""
    checks = eit_oed.doctor(precompile=precompile)
    for check in checks if launcher.launched()[1] == 0 else ():
        print(f"{'ok' if check['ok'] else 'FAILED':7}{check['name']}: {check['detail']}")
        if check["remedy"]:
            print(f"{'':7}{check['remedy']}")
    if not all(check["ok"] for check in checks):
        raise typer.Exit(1)


def _run_study(
    command: str, study: Path, out: Path, settings: list[str] | None, **options: Any
) -> None:
    def task() -> "eit_oed.Result":
        function = _load(command)
        from eit_oed.study.loading import parse_overrides

        signals.reclaim()
        overrides = parse_overrides(settings or ())
        result: eit_oed.Result = function(study, out, overrides=overrides, **options)
        return result

    _run(out, task)


def _load(command: str) -> Any:
    """Import a command's function and its libraries, while gmsh starts on a spare core."""
    gc.disable()  # modules are no garbage, now or later, so the collector can skip them
    if cores.allowed() > 1:
        from eit_oed.meshing import process

        process.start()
    function = getattr(eit_oed, command)
    gc.freeze()
    gc.enable()
    return function


def _run(out: Path | None, task: Callable[[], "eit_oed.Result"]) -> None:
    rank = launcher.start_mpi()
    with display.showing(rank):
        result = task()
    if rank == 0:
        print(
            "\n".join(
                [*summaries.lines(result), *([f"Report: {out / 'report.html'}"] if out else [])]
            )
        )
