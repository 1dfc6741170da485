"""Running the command line from the scripts, with its time and memory."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
STROKE, PUTAMEN = ROOT / "examples/stroke.toml", ROOT / "examples/putamen.toml"


def command(arguments: Sequence[object], ranks: int = 1) -> list[str]:
    """Return the line that runs Python with these arguments."""
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", ranks] if ranks > 1 else []
    return [str(word) for word in (*launcher, sys.executable, *arguments)]


def measured(arguments: Sequence[object], ranks: int = 1) -> tuple[str, float, float]:
    """Run Python. Return its output, its seconds, and the peak GB of its largest process."""
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        job = subprocess.Popen(command(arguments, ranks), stdout=output, stderr=output)
        _, status, usage = os.wait4(job.pid, 0)
        seconds, job.returncode = time.perf_counter() - start, status
        output.seek(0)
        if status:
            sys.exit(f"{' '.join(map(str, arguments))} failed:\n{output.read()}")
        return output.read(), seconds, usage.ru_maxrss * 1024 / 1e9


def run(verb: str, study: Path, out: Path, *options: object, ranks: int = 1) -> dict[str, Any]:
    """Run a command, and return its result with `seconds` and `gb`. "a.b=c" is an override."""
    words = [f"--set={word}" if "=" in str(word) else word for word in options]
    _, seconds, gb = measured(["-m", "eit_oed", verb, study, "--out", out, *words], ranks)
    return json.loads((out / "result.json").read_text()) | {"seconds": seconds, "gb": gb}


def row(*cells: object) -> None:
    """Print a row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
