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
from eit_oed.errors import listing, printable
from eit_oed.runtime import cores, launcher

app = typer.Typer(
    help="Where to put EIT electrodes on a head. Research software, not a medical device.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Force = Annotated[bool, Option("--force", help="Overwrite what is there.")]
Study = Annotated[Path, Argument(help="The study, a TOML file. `eit-oed init` writes one.")]
Out = Annotated[Path, Option(metavar="DIR", help="The folder for the results.")]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="SECTION.KEY=VALUE", help="Override a key. Any number of times."),
]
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
        list[Path],
        Argument(
            help="A CT as a DICOM folder, NIfTI or NRRD. Or a labelled volume or mesh, "
            "three surfaces, or their folder."
        ),
    ],
    out: Annotated[Path, Option(metavar="HEAD", help="The head file to write (.npz).")],
    series: Annotated[
        str | None, Option(metavar="NUMBER", help="The DICOM series. Default: the one that suits.")
    ] = None,
    bleed: Annotated[
        str | None,
        Option(
            help='For a CT: the bleed\'s mask, a point "x,y,z" within it in RAS mm, or none. '
            "Default: it is looked for."
        ),
    ] = None,
    infarct: Annotated[
        str | None, Option(help="For a CT: the same for an infarct. Default: it is looked for.")
    ] = None,
    labels: Annotated[
        str | None,
        Option(
            help='As in "scalp=1 skull=2 csf=3 grey=4 white=5", or with brain=3,4,5 for one '
            "uniform tissue. Default: by nesting."
        ),
    ] = None,
    unit: Annotated[str | None, Option(help="m, cm or mm. Default: by size.")] = None,
    axes: Annotated[
        str | None,
        Option(help="Where x, y and z point, as in RAS or LPS. For a CT, give it when asked."),
    ] = None,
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
    as_scanned: Annotated[
        bool, Option("--as-scanned", help="Keep the scan's roll and yaw in the head frame.")
    ] = False,
    intact_skull: Annotated[
        bool, Option("--intact-skull", help="Take holes in the skull for flaws of the source.")
    ] = False,
    force: Force = False,
) -> None:
    """Make a head file from a CT or a segmentation. A CT also gives its lesion and a study."""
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
            series=series,
            bleed=bleed,
            infarct=infarct,
            as_scanned=as_scanned,
            intact_skull=intact_skull,
            force=force,
        ),
    )


@app.command("synthetic-ct")
def synthetic_ct(
    out: Annotated[Path, Argument(help="A new folder for the DICOM files.")],
    bleed: Annotated[str, Option(help='The bleed\'s volume. "0 mL" gives none.')] = "20 mL",
    site: Annotated[str, Option(help="Where the bleed is.")] = "right putamen",
    seed: Annotated[int, Option(help="Of the noise and of the bleed's shape.")] = 0,
) -> None:
    """Write a synthetic CT of the built-in head, to try import-head with."""
    folder = eit_oed.synthetic_ct(out, bleed=bleed, site=site, seed=seed)
    print(f"Wrote {folder}. Next: eit-oed import-head {folder} --out patient.npz")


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
    study: Study, out: Out, settings: Set = None, force: Force = False, _: Cores = None
) -> None:
    """Score the study's layout as it stands."""
    _run_study("evaluate", study, out, settings, force=force)


@app.command()
def design(
    study: Study, out: Out, settings: Set = None, force: Force = False, _: Cores = None
) -> None:
    """Optimise the layout. The same command resumes a run that was stopped."""
    _run_study("design", study, out, settings, force=force)


@app.command()
def simulate(
    study: Study, out: Out, settings: Set = None, force: Force = False, _: Cores = None
) -> None:
    """Write noisy data with the study's inclusions, and a baseline without; or its stay."""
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
def monitor(
    study: Study,
    data: Annotated[
        list[Path],
        Option(
            metavar="FILE",
            help="A table with times, or a folder of tables or of Sciospec frames. "
            "Repeat it for a recording in several parts.",
        ),
    ],
    out: Out,
    baseline_until: Annotated[
        str | None, Option(metavar="TIME", help='The end of the baseline, as in "60 min".')
    ] = None,
    baseline_from: Annotated[
        str | None, Option(metavar="TIME", help="Its start, as after a second CT.")
    ] = None,
    baseline: Baseline = None,
    follow: Annotated[
        bool, Option("--follow", help="Wait for new frames, and keep the report current.")
    ] = False,
    settings: Set = None,
    force: Force = False,
    _: Cores = None,
) -> None:
    """Tell whether the bleed grows. The same command resumes a run that was stopped."""
    if follow and launcher.launched()[1] == 0:
        print(f"Following {listing(data)}. Open {out / 'report.html'}; Ctrl-C stops.", flush=True)
    baselines = {
        "baseline_until": baseline_until,
        "baseline_from": baseline_from,
        "baseline": baseline,
    }
    _run_study("monitor", study, out, settings, data=data, follow=follow, force=force, **baselines)


@app.command("fit-drift")
def fit_drift(
    study: Study,
    data: Annotated[
        list[Path], Option(metavar="FILE", help="A quiet recording with times. Any number of them.")
    ],
    out: Out,
    settings: Set = None,
    force: Force = False,
    _: Cores = None,
) -> None:
    """Measure the noise and the drift, and write the study with them."""
    _run_study("fit_drift", study, out, settings, data=data, force=force)


@app.command()
def power(
    study: Study,
    out: Out,
    stays: Annotated[int, Option(metavar="N", help="How many stays to follow.")] = 200,
    data: Annotated[
        list[Path] | None, Option(metavar="FILE", help="A quiet recording, to plant the growth in.")
    ] = None,
    settings: Set = None,
    force: Force = False,
    _: Cores = None,
) -> None:
    """Tell how often the monitor is right. The same command resumes a run that was stopped."""
    _run_study("power", study, out, settings, stays=stays, data=data, force=force)


@app.command()
def sweep(
    study: Study,
    vary: Annotated[
        list[str], Option(metavar="KEY=A,B,C", help="A key's values. All combinations are run.")
    ],
    out: Out,
    design: Annotated[bool, Option("--design", help="Optimise the layout for each.")] = False,
    settings: Set = None,
    force: Force = False,
    _: Cores = None,
) -> None:
    """Score a study for several values of its keys. The same command resumes it."""
    _run_study("sweep", study, out, settings, vary=vary, design=design, force=force)


@app.command()
def compare(
    runs: Annotated[list[Path], Argument(help="Folders of finished runs.")],
    out: Out,
    force: Force = False,
) -> None:
    """Set finished layouts side by side, or monitored stays as a table of patients."""
    _run(out, lambda: eit_oed.compare(runs, out, force=force))


@app.command()
def doctor(
    precompile: Annotated[bool, Option("--precompile", help="Compile every form now.")] = False,
) -> None:
    """Check the installation, and say how to mend it."""
    checks = eit_oed.doctor(precompile=precompile)
    for check in checks if launcher.launched()[1] == 0 else ():
        state = "FAILED" if not check["ok"] else "SLOW" if check["remedy"] else "ok"
        print(f"{state:7}{check['name']}: {check['detail']}")
        if check["remedy"]:
            print(f"{'':7}{check['remedy']}")
    if not all(check["ok"] for check in checks):
        raise typer.Exit(1)


def _run(out: Path | None, task: Callable[[], "eit_oed.Result"]) -> None:
    """Do a command's work with its progress shown, and print its summary."""
    rank = launcher.start_mpi()
    with display.showing(rank):
        result = task()
    if rank == 0:
        lines = [*summaries.lines(result), *([f"Report: {out / 'report.html'}"] if out else [])]
        print(printable("\n".join(lines)))


def _run_study(
    command: str, study: Path, out: Path, settings: list[str] | None, **options: Any
) -> None:
    def task() -> "eit_oed.Result":
        function = _load(command)
        from eit_oed.study.loading import parse_overrides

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
