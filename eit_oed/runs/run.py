"""What every run has around its work: a locked folder, a checkpoint, timings and warnings."""

import logging
import platform
import threading
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any, cast

from eit_oed import __version__
from eit_oed.errors import printable
from eit_oed.fem import compiler, solver
from eit_oed.formats import files
from eit_oed.formats.electrodes.bids import sidecar_of
from eit_oed.runs import folder
from eit_oed.runs.result import Result
from eit_oed.runtime import cores, launcher, locking, parallel, progress
from eit_oed.runtime.journal import Journal, Record
from eit_oed.runtime.parallel import Comm, on_root
from eit_oed.study import loading
from eit_oed.study.schema import Study

type PathLike = files.PathLike
type Overrides = Mapping[str, Any] | None

logger = logging.getLogger("eit_oed")


@dataclass
class Run:
    """A command at work. All ranks hold one, and make the same calls on it."""

    study: Study
    comm: Comm
    out: Path | None
    journal: Journal
    warnings: list[str]
    resumed_from: dict[str, int] | None = None
    timings: dict[str, float] = field(default_factory=dict)
    header: dict[str, Any] = field(default_factory=dict)
    """The keys of the result that are known before the run."""

    def timed(self, stage: str) -> Any:
        """Return a context that adds its seconds to the result's timings."""
        return progress.timed(self.timings, stage)

    def publish(self, result: Result, warnings: list[str]) -> None:
        """Write the result so far of a run that has no end, with further warnings."""
        assert self.out is not None
        so_far = {
            "ranks": self.comm.size,
            "timings": self.timings,
            "warnings": self.warnings + warnings,
            "files": ["course.csv", "report.html", "result.json"],
        }
        files.write_json(self.out / "result.json", self.header | dict(result) | so_far)

    def write(self, *tasks: Callable[[Path], None]) -> None:
        """Let rank 0 write into the output folder, if there is one. Tasks run side by side."""
        if (out := self.out) is not None:
            with self.timed("files"):
                on_root(self.comm, lambda: cores.parallel_map(lambda task: task(out), tasks))


def execute[T](
    command: str,
    source: loading.Source,
    out: PathLike | None,
    prepare: Callable[[Study, Comm], T],
    work: Callable[[Run, T], Result],
    *,
    overrides: Overrides,
    force: bool,
    comm: Comm | None,
    data: Mapping[str, PathLike | None] | None = None,
    options: Mapping[str, Any] | None = None,
    growing: Collection[str] = (),
) -> Result:
    """Run a command. `prepare` checks all input, so that bad input leaves the folder as it was.

    Some of the `data` may be `growing`. Their content then tells no run from another, and no
    result is final.
    """
    started, comm = time.perf_counter(), world(comm)
    solver.check_build()
    cores.allowed()
    with locking.exclusive(comm), collecting_warnings() as warnings:
        loaded = on_root(comm, lambda: loading.load(source, overrides))
        paths = loaded.files | {k: Path(p).absolute() for k, p in (data or {}).items() if p}
        paths |= {f"{k} sidecar": s for k, p in loaded.files.items() if (s := sidecar_of(p))}
        head = header(command) | {"study": loaded.resolved(), "options": dict(options or {})}
        head["inputs"] = on_root(
            comm, lambda: {k: _describe(p, k in growing) for k, p in paths.items()}
        )
        with locked(out, head, comm, force=force) as place:
            if done := on_root(comm, lambda: place and not growing and place.finished()):
                logger.info("%s already holds this result. --force computes it again.", out)
                return cast(Result, done)
            version = on_root(comm, lambda: place.checkpoint_format if place else None)
            prepared = prepare(loaded.continuing(version or folder.CHECKPOINT_FORMAT), comm)
            run = Run(loaded, comm, None, Journal(comm), warnings, header=head)
            run.timings["setup"] = time.perf_counter() - started
            if out is not None:
                run.out = Path(out)
                records = on_root(comm, lambda: place.claim() if place else {})
                run.journal = Journal(comm, records, partial(_save, run.out, warnings))
                _repeat_warnings(records, warnings)
                if records:
                    run.resumed_from = {"steps": len(records)}
                    logger.info("Resuming after %d finished steps", len(records))
            result = head | dict(work(run, prepared))
            run.timings["total"] = time.perf_counter() - started
            result |= {"ranks": comm.size, "timings": run.timings, "warnings": warnings}
            return cast(Result, on_root(comm, lambda: place.complete(result) if place else result))


def world(comm: Comm | None) -> Comm:
    """Return the communicator to work on, once it is clear that MPI was launched properly."""
    if comm is not None:
        return comm
    launcher.start_mpi()
    return parallel.WORLD


def header(command: str) -> dict[str, Any]:
    """Return the keys that every result begins with."""
    versions = {"eit-oed": __version__, "python": platform.python_version()}
    versions |= compiler.versions()
    for package in ("gmsh", "mpi4py", "numpy", "scipy"):
        with suppress(metadata.PackageNotFoundError):  # conda's gmsh has no metadata
            versions[package] = metadata.version(package)
    return {"format": folder.RESULT_FORMAT, "command": command, "versions": versions}


@contextmanager
def locked(
    out: PathLike | None, head: dict[str, Any], comm: Comm, *, force: bool
) -> Iterator[folder.Folder | None]:
    """Hold the output folder on rank 0. Other ranks get None, as all do without a folder."""
    held: list[folder.Folder] = []
    if out is not None:
        on_root(comm, lambda: held.append(folder.Folder(Path(out), head, force=force)))
    try:
        yield held[0] if held else None
    finally:
        for place in held:
            place.release()


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        record.msg, record.args = printable(record.getMessage()), None  # for later handlers too
        if threading.get_ident() == self._thread and record.msg not in self.messages:
            self.messages.append(record.msg)
        if logger.handlers == [self] and not logging.root.handlers and logging.lastResort:
            logging.lastResort.handle(record)  # as if this handler were not there


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Yield a list that gains each warning which this thread logs in the block."""
    collector = _Collector()
    logger.addHandler(collector)
    try:
        yield collector.messages
    finally:
        logger.removeHandler(collector)


def _save(out: Path, warnings: list[str], key: str, record: Record) -> None:
    """Save a step with the warnings so far, which a resumed run would not meet again."""
    folder.save_step(out, key, record | ({"warnings": warnings} if warnings else {}))


def _repeat_warnings(records: dict[str, Record], known: list[str]) -> None:
    for key in sorted(records):
        for message in map(str, records[key].pop("warnings", ())):
            if message not in known:
                logger.warning("%s", message)


def _describe(path: Path, growing: bool) -> dict[str, str]:
    return {"path": str(path), "sha256": "" if growing else folder.digest(path)}
