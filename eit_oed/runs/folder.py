"""A run's folder: who may write there, its checkpoint, and its result."""

import hashlib
import json
import logging
import shutil
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from eit_oed.errors import InputError
from eit_oed.formats import files
from eit_oed.formats.recordings import kept_frames, log_files, sciospec

logger = logging.getLogger(__name__)

RESULT_FORMAT = 1
CHECKPOINT_FORMAT = 2
_OUTPUTS = (
    "result.json",
    "report.html",
    "electrodes.tsv",
    "electrodes.json",
    "coordsystem.json",
    "scan_electrodes.tsv",
    "scan_electrodes.json",
    "scan_coordsystem.json",
    "simnibs.csv",
    "protocol.csv",
    "course.csv",
    "eidors.mat",
    "fields.vtu",
    "measurements.csv",
    "baseline.csv",
    "stay.csv",
    "reconstruction.nii.gz",
    "variance.nii.gz",
)
_OF_LAYOUTS = ("budget.csv", "budget.svg", "lesions.csv", "lesions.svg")
_FURTHER = {
    "evaluate": _OF_LAYOUTS,
    "design": _OF_LAYOUTS,
    "monitor": ("course.svg",),
    "compare": ("comparison.csv", "comparison.svg"),
    "fit-drift": ("study.toml", "nuisance.csv", "drift.svg"),
    "power": ("power.csv", "roc.csv", "power.svg"),
    "sweep": ("sweep.csv", "sweep.svg"),
}
"""Names that only one command claims, so that a user's file of such a name bars no other."""


def digest(path: Path) -> str:
    """Return the SHA-256 of a file's content, or of the frames or tables in a folder."""
    if path.is_dir():
        parts = sciospec.frames_in(path) or log_files.in_folder(path)
        return hashlib.sha256("".join(map(digest, parts)).encode()).hexdigest()
    with files.reading(path, "an input file"), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_result(folder: Path) -> dict[str, Any]:
    """Read a finished run's result.json."""
    path = folder / "result.json"
    result = files.read_json(path, "a finished run's result")
    files.check_format(path, result.get("format"), RESULT_FORMAT)
    return result


def save_step(folder: Path, key: str, record: dict[str, Any]) -> None:
    """Add a finished step to the checkpoint. Any rank may do so."""
    files.write_arrays(folder / "checkpoint" / f"{key}.npz", record)


class Folder:
    """A folder that is locked for one run. Nothing in it changes before `claim`."""

    def __init__(self, path: Path, header: dict[str, Any], *, force: bool) -> None:
        """`header` holds the keys of the result that are known before the run."""
        self.path, self._task, self._ours = path, task_of(header), False
        self._before: set[tuple[int, int]] = set()
        self._marker = path / "checkpoint" / "run.json"
        self.checkpoint_format = CHECKPOINT_FORMAT
        """That of the run to resume, which keeps its format to the end."""
        self._new = not path.exists()
        self._lock = _lock(path)
        try:
            self._spare(header.get("inputs", {}))
            self._ours = not force and self._check()
        except InputError:
            self.release()
            raise

    def finished(self) -> dict[str, Any] | None:
        """Return the result, if this very run has already ended here with all its files."""
        if not self._ours or not (self.path / "result.json").exists():
            return None
        result = read_result(self.path)
        return result if all((self.path / name).exists() for name in result["files"]) else None

    def claim(self) -> dict[str, dict[str, Any]]:
        """Clear away another run's files, and return the steps of this run's checkpoint."""
        if not self._ours:
            self._marker.unlink(missing_ok=True)
            other = self._result()
            listed, outputs = other.get("files", ()), self._outputs(other.get("command"))
            theirs = [p for p in outputs if p.relative_to(self.path).as_posix() in listed]
            theirs = [p for p in theirs if p.name != "study.toml"]  # it may be this run's input
            theirs += (self.path / kept_frames.FOLDER).glob("[0-9]*.npz")
            for path in [self.path / "result.json", *theirs, *self._marker.parent.glob("*.npz")]:
                path.unlink(missing_ok=True)
            self._ours = True
        for place in (self._marker.parent, self.path / kept_frames.FOLDER, *self._places()):
            for leftover in list(place.glob(f"{files.PARTIAL}*")):
                leftover.unlink()
        files.write_json(self._marker, {"format": self.checkpoint_format, "task": self._task})
        self._before = set(map(_identity, self._outputs()))
        records = {}
        for path in self._marker.parent.glob("*.npz"):
            try:
                records[path.stem] = files.read_arrays(path, "a checkpoint")
            except InputError:
                logger.warning("%s is damaged, and its step is done again.", path)
        return records

    def complete(self, result: dict[str, Any]) -> dict[str, Any]:
        """Write result.json, last of all files, and drop the checkpoint."""
        written = [path for path in self._outputs() if _identity(path) not in self._before]
        names = {path.relative_to(self.path).as_posix() for path in written}
        result = result | {"files": sorted(names | {"result.json"})}
        files.write_json(self.path / "result.json", result)
        shutil.rmtree(self._marker.parent, ignore_errors=True)
        return result

    def release(self) -> None:
        """Unlock. A run that finished no step leaves no claim behind."""
        if self._ours and not self._outputs() and not any(self._marker.parent.glob("*.npz")):
            shutil.rmtree(self._marker.parent, ignore_errors=True)
        (self.path / ".lock").unlink(missing_ok=True)
        self._lock.release()
        if self._new and not any(self.path.iterdir()):
            self.path.rmdir()

    def _places(self) -> list[Path]:
        swept = "sweep" in (self._task["command"], self._result().get("command"))
        parts = ["round", "row"] if swept else ["round"]
        return [self.path, *(place for part in parts for place in self.path.glob(f"{part}-[0-9]*"))]

    def _outputs(self, command: str | None = None) -> list[Path]:
        """Return the files here that this run's command may have written, or another one."""
        names = _OUTPUTS + _FURTHER.get(str(command or self._task["command"]), ())
        paths = (place / name for place in self._places() for name in names)
        return [path for path in paths if path.is_file()]

    def _check(self) -> bool:
        """Tell whether this run's own work is here. Another's is an error."""
        if self._marker.exists():
            marker = files.read_json(self._marker, "a checkpoint")
            files.check_format(self._marker, marker.get("format"), CHECKPOINT_FORMAT)
            self.checkpoint_format = marker["format"]
            theirs, holds = marker.get("task"), "an unfinished run"
        elif (self.path / "result.json").exists():
            theirs, holds = task_of(self._result()), "the results"
        elif present := self._outputs():
            raise InputError(
                f"{present[0]} exists and would be overwritten. "
                "Choose another --out, or give --force."
            )
        else:
            return False
        if (key := _first_difference(theirs, self._task)) is None:
            return True
        if key == "options.criterion_code" and theirs and "criterion_code" not in theirs["options"]:
            options = {k: v for k, v in self._task["options"].items() if k != "criterion_code"}
            if (key := _first_difference(theirs, self._task | {"options": options})) is None:
                return True  # an earlier release knew a criterion by its name and one value
        raise InputError(
            f"{self.path} holds {holds} of a different study (they differ in {key or 'all'}). "
            "Choose another --out, or give --force to overwrite."
        )

    def _result(self) -> dict[str, Any]:
        try:
            return read_result(self.path)
        except InputError:
            return {}

    def _spare(self, inputs: dict[str, dict[str, str]]) -> None:
        """Refuse a folder in which an input has the name of an output, even with `force`."""
        outputs = {path.resolve() for path in self._outputs()}
        for entry in inputs.values():
            if Path(entry["path"]).resolve() in outputs:
                raise InputError(
                    f"{entry['path']} is an input, and results in {self.path} could replace it. "
                    "Choose another --out."
                )


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_ino, status.st_mtime_ns


def task_of(result: dict[str, Any]) -> dict[str, Any]:
    """Return what a result depends on. A file counts by its content, wherever it lies."""
    inputs = result.get("inputs", {})
    study = json.dumps(result.get("study", {}))
    for entry in inputs.values():
        study = study.replace(json.dumps(entry["path"]), json.dumps(entry["sha256"]))
    return {
        "command": result.get("command"),
        "options": result.get("options", {}),
        **json.loads(study),
        "inputs": {key: entry["sha256"] for key, entry in inputs.items()},
    }


def _first_difference(a: Any, b: Any) -> str | None:
    """Return the dotted key at which two trees first differ, or None if they are equal."""
    if not (isinstance(a, dict) and isinstance(b, dict)):
        return None if a == b else ""
    for key in a | b:
        if (inner := _first_difference(a.get(key), b.get(key))) is not None:
            return f"{key}.{inner}".rstrip(".")
    return None


def _lock(folder: Path) -> FileLock:
    """Take the folder's lock, which the system releases if this process dies."""
    lock = FileLock(folder / ".lock", timeout=0.2, thread_local=False, fallback_to_soft=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{folder} is in use by a job that is still running. "
            "Wait for it, or choose another --out."
        ) from None
    except OSError as error:
        if error.filename:  # only making the folder or the file names one; locking does not
            raise InputError(
                f"--out {folder} cannot be used ({error.strerror}). Give a folder you can write to."
            ) from error
        logger.warning("%s has no file locks, so a second job would go unnoticed.", folder)
    return lock
