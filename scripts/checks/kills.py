"""Kill 20 runs at random moments, on one and two ranks, and see that all resume to the same √Ψ."""

import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common.runner import ROOT, STROKE, command, row, run

SMALL = ("electrodes.count=6", "mesh.size=0.012", "mesh.rim_size=0.0025", "robustness.draws=25")
JOBS = {
    "global": ("design", STROKE, (*SMALL, "search.starts=8")),
    "descent": ("design", STROKE, (*SMALL, "search.method=descent", "search.iterations=4")),
    "adapt": (
        "adapt",
        ROOT / "examples/haemorrhage.toml",
        (*SMALL, "search.starts=4", "noise.relative=2e-4"),
    ),
}


def main(count: str = "20") -> int:
    """Print a row for each kill, and return whether any run ended elsewhere."""
    rng, worst = random.Random(0), 0.0
    with tempfile.TemporaryDirectory() as name:
        whole = {k: run(v, study, Path(name, k), *sets) for k, (v, study, sets) in JOBS.items()}
        row("Job", "Ranks", "Killed at", "Ranks", "Steps kept", "Change of √Ψ")
        for trial in range(int(count)):
            job, out = list(JOBS)[trial % len(JOBS)], Path(name, str(trial))
            verb, study, settings = JOBS[job]
            before, after = 1 + trial % 2, rng.choice((1, 2))
            moment = rng.uniform(0.1, 0.85) * whole[job]["seconds"]
            line = ["-m", "eit_oed", verb, study, "--out", out, *(f"--set={s}" for s in settings)]
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            with subprocess.Popen(command(line, before), start_new_session=True, **quiet) as victim:
                time.sleep(moment)
                os.killpg(victim.pid, signal.SIGKILL)
            result = run(verb, study, out, *settings, ranks=after)
            change = abs(result["sqrt_psi"] / whole[job]["sqrt_psi"] - 1)
            steps = (result["resumed_from"] or {"steps": 0})["steps"]
            row(job, before, f"{moment:.1f} s", after, steps, f"{change:.0e}")
            worst = max(worst, change)
    return int(worst > 1e-6)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
