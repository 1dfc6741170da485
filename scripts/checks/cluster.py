"""Run jobs on a real Slurm of two nodes, which are network namespaces of this machine.

It needs root, iproute2, and Slurm's slurmctld, slurmd and clients. Arguments name the parts to run:
`commands`, `array`, `limit` and `loss`. Each node has its own name, address, cache, temporary
folder and shared memory, so its ranks reach the other's over TCP.
"""

import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from common.runner import ROOT, row
from support import PATIENT, TINY, write_study

HOSTS = {"eit-head": "10.231.0.1", "eit-n1": "10.231.0.2", "eit-n2": "10.231.0.3"}
HEAD, *NODES = HOSTS
BIN = Path(sys.executable).parent
OPEN_MPI = (BIN / "ompi_info").exists()
LAUNCHERS = {
    "srun": f"srun --mpi={'pmix' if OPEN_MPI else 'pmi2'}",
    "mpiexec": "mpiexec -n 2" + " --allow-run-as-root --bind-to none" * OPEN_MPI,
}
PRIVATE = "/var/tmp"
"""A folder that each node mounts for itself."""
CONFIGURATION = """
ClusterName=eit
SlurmctldHost={head}
SlurmUser=root
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SlurmdParameters=config_overrides
SlurmdTimeout=30
KillWait=10
ReturnToService=2
StateSaveLocation={folder}/state
SlurmctldPidFile={private}/slurmctld.pid
SlurmdPidFile={private}/slurmd.pid
SlurmdSpoolDir={private}
TmpFS={private}
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/%n.log
NodeName={nodes} CPUs=1 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES
"""
STUDIES = {
    "design": TINY | {"search": {"starts": 6, "iterations": 12}},
    "bleed": TINY
    | {"inclusion": [{"center": [0.03, -0.02, 0.04], "radius": 0.02, "conductivity": 2.0}]},
    "patient": PATIENT | {"electrodes": PATIENT["electrodes"] | {"count": 8}},
}
STUDIES["bleed"] |= {"tv": {"linearisations": 1, "steps": 2}}


class Cluster:
    """A controller and two nodes on one bridge, with a shared `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._daemons = folder, list[subprocess.Popen[bytes]]()
        self._environment = {
            "PATH": f"{BIN}:/usr/sbin:/usr/bin:/bin",
            "SLURM_CONF": str(folder / "slurm.conf"),
            "HOME": f"{PRIVATE}/home",
            "TMPDIR": PRIVATE,
            "LANG": "C.UTF-8",
            "PYTHONPATH": str(ROOT),
            "UCX_TLS": "tcp,self",  # both nodes have one kernel, and would find each other's memory
        }

    def start(self) -> None:
        """Make the network, and start Slurm on it."""
        names = {"head": HEAD, "nodes": ",".join(NODES), "folder": self.folder, "private": PRIVATE}
        (self.folder / "slurm.conf").write_text(CONFIGURATION.format(**names))
        (self.folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")  # which needs no mount
        lines = ["127.0.0.1 localhost", *(f"{address} {name}" for name, address in HOSTS.items())]
        (self.folder / "hosts").write_text("\n".join([*lines, ""]))
        for name, address in HOSTS.items():
            _ip(f"netns add {name}", f"-n {name} link set lo up")
            if name == HEAD:
                _ip(f"-n {HEAD} link add eth0 type bridge")
            else:
                _ip(f"-n {HEAD} link add {name} type veth peer name eth0 netns {name}")
                _ip(f"-n {HEAD} link set {name} master eth0 up")
            _ip(f"-n {name} address add {address}/24 dev eth0", f"-n {name} link set eth0 up")
        for name in HOSTS:
            self.boot(name)
        self.wait(lambda: self.ask("sinfo -h -N -o %t").split() == ["idle"] * 2, 60)

    def boot(self, name: str) -> None:
        """Start a host's daemon, with empty private folders."""
        if name != HEAD:
            _ip(f"-n {name} link set eth0 up")
        daemon = self._on(name, "slurmctld -D" if name == HEAD else "slurmd -D")
        quiet: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self._daemons.append(subprocess.Popen(daemon, env=self._environment, **quiet))

    def cut(self, name: str) -> None:
        """Take a host away, as a power cut would."""
        subprocess.run(f"ip -n {name} link set eth0 down".split(), capture_output=True, check=False)
        listed = subprocess.run(["ip", "netns", "pids", name], capture_output=True, check=False)
        subprocess.run(["kill", "-9", *listed.stdout.split()], capture_output=True, check=False)

    def stop(self) -> None:
        """Leave nothing behind."""
        for name in HOSTS:
            self.cut(name)
            subprocess.run(["ip", "netns", "delete", name], check=False)
        for daemon in self._daemons:
            daemon.wait()

    def ask(self, line: str, **variables: str) -> str:
        """Run a command on the controller, and return its output."""
        environment = self._environment | variables
        options: dict[str, Any] = {"capture_output": True, "text": True, "cwd": self.folder}
        return subprocess.run(self._on(HEAD, line), env=environment, check=False, **options).stdout

    def submit(self, arguments: str, launcher: str) -> str:
        """Submit a command of ours for both nodes, and return the job's ID."""
        line = f"sbatch --parsable --nodes=2 {ROOT}/scripts/slurm-job.sh {arguments}"
        return self.ask(line, EIT_OED_LAUNCHER=LAUNCHERS[launcher]).strip()

    def wait(self, done: Callable[[], object], seconds: float = 400) -> None:
        """Wait for something, or end with the logs."""
        deadline = time.monotonic() + seconds
        while not done():
            if time.monotonic() > deadline:
                self.fail("This takes too long.")
            time.sleep(0.2)

    def state(self, job: str) -> str:
        """Return a job's state. One that has been requeued is released at once."""
        state = self.ask(f"squeue -h -t all -j {job} -o %T").split()[0]
        if state == "PENDING":
            self.ask(f"scontrol update JobId={job} StartTime=now")
        return state

    def result(self, job: str, out: str) -> dict[str, Any]:
        """Wait for a job, and return its result with the number of its `restarts`."""
        self.wait(lambda: time.sleep(1) or self.state(job) in ("COMPLETED", "FAILED", "NODE_FAIL"))
        if self.state(job) != "COMPLETED":
            self.fail(f"Job {job} has failed.")
        restarts = self.ask(f"scontrol show job {job}").split("Restarts=")[1].split()[0]
        return _result(self.folder / out) | {"restarts": int(restarts)}

    def fail(self, why: str) -> None:
        """End with the last lines of all logs."""
        for log in sorted([*self.folder.glob("*.log"), *self.folder.glob("*.out")]):
            print(log.name, *log.read_text().splitlines()[-12:], sep="\n  ", file=sys.stderr)
        sys.exit(why)

    def _on(self, name: str, line: str) -> list[str]:
        own = f"hostname {name} && mount --bind {self.folder}/hosts /etc/hosts"
        own += "".join(f" && mount -t tmpfs none {place}" for place in (PRIVATE, "/dev/shm"))
        return ["ip", "netns", "exec", name, "unshare", "-mu", "sh", "-c", f"{own} && exec {line}"]


def _ip(*lines: str) -> None:
    for line in lines:
        subprocess.run(["ip", *line.split()], check=True)


def _result(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "result.json").read_text())


def alone(folder: Path, arguments: str) -> dict[str, Any]:
    """Return the result of a command without MPI or Slurm. It is computed once."""
    out = folder / f"alone-{arguments.split()[0]}"
    if not out.exists():
        line = [sys.executable, "-m", "eit_oed", *shlex.split(arguments), "--out", str(out)]
        subprocess.run(line, cwd=folder, check=True, capture_output=True)
    return _result(out)


def compare(name: str, found: dict[str, Any], expected: dict[str, Any], key: str) -> None:
    """Print how a job's result differs from that of a lone process, and end if that is much."""
    difference = abs(found[key] / expected[key] - 1)
    resumed = f"{found.get('restarts', 0)} restarts, resumed from {found.get('resumed_from')}"
    row(name, f"{found['ranks']} ranks", f"{key} differs by {difference:.0e}", resumed)
    if not difference < 1e-5:
        sys.exit(f"{name}: {found[key]} is not {expected[key]}.")


def commands(cluster: Cluster) -> None:
    """Run three commands across both nodes, by each launcher."""
    alone(cluster.folder, "simulate bleed.toml")
    for arguments, key in (
        ("design design.toml", "sqrt_psi"),
        ("reconstruct bleed.toml --data alone-simulate/measurements.csv", "misfit"),
        ("power patient.toml --stays 16", "detectable_growth_predicted"),
    ):
        expected, verb = alone(cluster.folder, arguments), arguments.split()[0]
        for launcher in LAUNCHERS:
            out = f"{verb}-{launcher}"
            found = cluster.result(cluster.submit(f"{arguments} --out {out}", launcher), out)
            compare(f"`{verb}` by {launcher}", found, expected, key)
            if verb == "power" and found["power"]["called"] != expected["power"]["called"]:
                sys.exit("Other stays are called than by a lone process.")


def array(cluster: Cluster) -> None:
    """Design two studies as an array, whose tasks run on different nodes."""
    shutil.copyfile(cluster.folder / "design.toml", cluster.folder / "copy.toml")
    for launcher, line in LAUNCHERS.items():
        submit = f"{ROOT}/scripts/slurm-array.sh array-{launcher} design.toml copy.toml"
        job = cluster.ask(submit, EIT_OED_LAUNCHER=line.replace("-n 2", "-n 1")).split()[-1]
        for task, name in enumerate(("design", "copy"), 1):
            found = cluster.result(f"{job}_{task}", f"array-{launcher}/{name}")
            node = cluster.ask(f"squeue -h -t all -j {job}_{task} -o %N").strip()
            expected = alone(cluster.folder, "design design.toml")
            compare(f"An array's task on {node}, by {launcher}", found, expected, "sqrt_psi")


def _interrupted(cluster: Cluster, name: str, mishap: Callable[[str], object]) -> None:
    expected = alone(cluster.folder, "design design.toml")
    for launcher in LAUNCHERS:
        out = f"{name.split()[-1]}-{launcher}"
        job = cluster.submit(f"design design.toml --out {out}", launcher)
        cluster.wait(lambda out=out: any((cluster.folder / out).glob("checkpoint/search*.npz")))
        mishap(job)
        found = cluster.result(job, out)
        compare(f"{name}, by {launcher}", found, expected, "sqrt_psi")
        if not (found["restarts"] and found["resumed_from"]):
            cluster.fail("The job was not interrupted.")


def limit(cluster: Cluster) -> None:
    """Warn a job of its time limit, as Slurm does."""
    _interrupted(cluster, "The time limit", lambda job: cluster.ask(f"scancel -b -s USR1 {job}"))


def loss(cluster: Cluster) -> None:
    """Take the second node away in mid-run, and bring it back once Slurm has given it up."""

    def lose(_job: str) -> None:
        cluster.cut(NODES[1])
        cluster.wait(lambda: "down" in cluster.ask(f"sinfo -h -n {NODES[1]} -o %t"))
        cluster.boot(NODES[1])

    _interrupted(cluster, "A node's loss", lose)


@contextmanager
def two_nodes() -> Iterator[Cluster]:
    """Yield a running cluster, with the studies in its folder."""
    with tempfile.TemporaryDirectory(dir="/tmp") as scratch:
        cluster = Cluster(Path(scratch))
        for name, study in STUDIES.items():
            write_study(cluster.folder / f"{name}.toml", study)
        try:
            cluster.start()
            yield cluster
        finally:
            cluster.stop()


if __name__ == "__main__":
    parts = {part.__name__: part for part in (commands, array, limit, loss)}
    tools = all(shutil.which(tool) for tool in ("ip", "slurmctld", "slurmd", "sbatch"))
    if os.geteuid() or not tools or set(sys.argv[1:]) - set(parts):
        sys.exit(__doc__)
    if set(HOSTS) & set(subprocess.getoutput("ip netns list").split()):
        sys.exit(f"Another run has the namespaces {', '.join(HOSTS)}. Wait, or delete them.")
    with two_nodes() as running:
        for name in sys.argv[1:] or parts:
            parts[name](running)
