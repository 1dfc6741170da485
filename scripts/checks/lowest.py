"""Install the lowest versions that pyproject.toml allows, and run the tests on them."""

import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

from common.runner import ROOT


def main(*tests: str) -> int:
    """Return the status of `doctor`, or else of the named tests, or of all."""
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    pins = [line.replace(">=", "==") for line in needed if ";" not in line]
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python = Path(folder, "bin/python")
        subprocess.run([python, "-m", "pip", "install", "-q", f"{ROOT}[test]", *pins], check=True)
        print("Installed", *pins, flush=True)
        status = subprocess.call([python, "-m", "eit_oed", "doctor"])
        return status or subprocess.call([python, "-m", "pytest", "-q", *tests], cwd=ROOT)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
