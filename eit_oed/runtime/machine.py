"""This process on Linux: its control groups' quota, its network devices and its heap."""

import ctypes
import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

PROCESS = Path("/proc/self")
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_FABRICS = ("/dev/infiniband/", "/dev/hfi", "/dev/ipath", "/dev/cxi", "/dev/kgni", "/dev/bxi")
"""The devices of InfiniBand, RoCE and EFA; Omni-Path; True Scale; Slingshot; Aries; and BXI."""


def quota() -> float:
    """Return the cores' worth of time that the process's cgroups allow, of version 1 or 2."""
    least = math.inf
    for group in _cpu_groups():
        for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):
            with suppress(OSError, ValueError):  # no such file, or "max"
                time, period = map(int, " ".join((group / n).read_text() for n in names).split())
                least = min(least, time / period) if time > 0 else least
    return least


def fabric() -> str | None:
    """Return a device of a cluster's fabric that the process has open, if there is one.

    Such a device reads and writes pinned memory directly. A fork moves those pages, or leaves
    holes in the child where they were.
    """
    with suppress(OSError):
        for descriptor in (PROCESS / "fd").iterdir():
            with suppress(OSError):  # it has been closed since
                if (target := str(descriptor.readlink())).startswith(_FABRICS):
                    return target
    return None


def keep_freed_memory() -> None:
    """Make glibc reuse large arrays' memory. Getting it anew costs a fault for every page."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_MMAP_THRESHOLD, 32 << 20)
        mallopt(_TRIM_THRESHOLD, 128 << 20)


def _cpu_groups() -> Iterator[Path]:
    """Yield the folder of each group that may limit the CPU time, and those of its ancestors."""
    with suppress(OSError, ValueError):
        groups = {}
        for line in (PROCESS / "cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                groups["cgroup" if controllers else "cgroup2"] = Path(path)
        for line in (PROCESS / "mountinfo").read_text().splitlines():
            mount, _, system = (part.split() for part in line.partition(" - "))
            if (group := groups.get(system[0])) is not None:
                root, top = map(Path, mount[3:5])  # a container mounts only its own group
                inner = group.relative_to(root) if group.is_relative_to(root) else Path()
                yield from (top / part for part in (inner, *inner.parents))
