"""Running the command line from the scripts, with its time and memory."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[2]
STROKE, PUTAMEN = ROOT / "examples/stroke.toml", ROOT / "examples/putamen.toml"


class Build(NamedTuple):
    """A checkout, and the interpreter that runs it."""

    root: Path = ROOT
    python: Path = Path(sys.executable)


OURS = Build()


def command(arguments: Sequence[object], ranks: int = 1, python: Path = OURS.python) -> list[str]:
    """Return the line that runs Python with these arguments."""
    launcher = [python.with_name("mpiexec"), "-n", ranks] if ranks > 1 else []
    return [str(word) for word in (*launcher, python, *arguments)]


def measured(
    arguments: Sequence[object], ranks: int = 1, build: Build = OURS
) -> tuple[str, float, float]:
    """Run Python. Return its output, its seconds, and on Linux the peak GB of all its processes."""
    root, line = build.root, command(arguments, ranks, build.python)
    env = os.environ | {"PYTHONPATH": f"{root}:{root / 'scripts'}"}
    with tempfile.TemporaryFile("w+") as output:
        start, peak = time.perf_counter(), 0
        job = subprocess.Popen(line, stdout=output, stderr=output, env=env, cwd=root)
        while job.returncode is None:
            peak = max(peak, _memory(job.pid))
            with suppress(subprocess.TimeoutExpired):
                job.wait(0.5)
        seconds = time.perf_counter() - start
        output.seek(0)
        if job.returncode:
            sys.exit(f"{' '.join(map(str, arguments))} failed:\n{output.read()}")
        return output.read(), seconds, peak / 1e9


def _memory(pid: int) -> int:
    """Return the bytes of a process and all below it. What they share counts once."""
    with suppress(OSError, IndexError):
        own = Path(f"/proc/{pid}/smaps_rollup").read_text().split("Pss:")[1].split()[0]
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        return 1024 * int(own) + sum(_memory(int(child)) for child in children)
    return 0


def run(
    verb: str, study: Path, out: Path, *options: object, ranks: int = 1, build: Build = OURS
) -> dict[str, Any]:
    """Run a command, and return its result with `seconds` and `gb`. "a.b=c" is an override."""
    words = [f"--set={word}" if "=" in str(word) else word for word in options]
    _, seconds, gb = measured(["-m", "eit_oed", verb, study, "--out", out, *words], ranks, build)
    return json.loads((out / "result.json").read_text()) | {"seconds": seconds, "gb": gb}


def row(*cells: object) -> None:
    """Print a row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
