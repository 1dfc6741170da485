"""Compare two installations. The argument is the other one's folder, such as .venv-wheel."""

import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common.runner import OURS, PUTAMEN, ROOT, STROKE, Build, command, row, run


def stopped(build: Build, out: Path) -> None:
    """Leave a design unfinished, after a few steps of its search."""
    line = command(["-m", "eit_oed", "design", STROKE, "--out", out], python=build.python)
    with subprocess.Popen(line, cwd=ROOT, stderr=subprocess.DEVNULL) as job:
        while job.poll() is None and len(list(out.glob("checkpoint/search*.npz"))) < 4:
            time.sleep(0.01)
        job.send_signal(signal.SIGTERM)


def main(folder: Path, other: Build) -> bool:
    """Tell whether both give one √Ψ, and whether each resumes the other's design."""
    agree = True
    for study in (STROKE, PUTAMEN):
        a, b = (run("evaluate", study, folder / "score", "--force", build=x) for x in (OURS, other))
        difference = abs(a["sqrt_psi"] / b["sqrt_psi"] - 1)
        row(study.name, f"√Ψ differs by {difference:.0e}")
        agree &= difference < 1e-6
    whole = run("design", STROKE, folder / "whole")["sqrt_psi"]
    for name, first, second in (("theirs", other, OURS), ("ours", OURS, other)):
        stopped(first, folder / name)
        result = run("design", STROKE, folder / name, build=second)
        difference = abs(result["sqrt_psi"] / whole - 1)
        row(f"A checkpoint of {name}", result["resumed_from"], f"√Ψ differs by {difference:.0e}")
        agree &= bool(result["resumed_from"])
    return agree


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        python = Path(sys.argv[1]).absolute() / "bin/python"
        sys.exit(not main(Path(scratch), Build(python=python)))
