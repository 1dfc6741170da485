"""Print what pip must add to an environment that has DOLFINx.

Usage: requirements.py requirements [EXTRA...], or requirements.py constraints.

Those are the project's dependencies without the community wheel, at the pinned versions. What
conda or a cluster has installed keeps its version.
"""

import re
import sys
import tomllib
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def name_in(requirement: str) -> str:
    """Return a package's name as pip compares it."""
    return re.sub(r"[_.]", "-", re.split(r"[^\w.-]", requirement)[0]).lower()


def main(kind: str, extras: list[str]) -> None:
    """Print the `kind` "requirements" or "constraints"."""
    if kind == "requirements":
        project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
        lines = project["dependencies"]
        lines += [line for extra in extras for line in project["optional-dependencies"][extra]]
        present = {"dolfinx-solver-real", *["gmsh"] * (find_spec("gmsh") is not None)}
    else:
        lines = (ROOT / "scripts/constraints.txt").read_text().splitlines()
        theirs = (d for d in metadata.distributions() if d.read_text("INSTALLER") != "pip\n")
        present = {name_in(distribution.name) for distribution in theirs}
    print("\n".join(line for line in lines if name_in(line) not in present))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
