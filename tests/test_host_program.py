"""The library inside someone else's program: its signals, threads, forks and limits."""

import multiprocessing
import os
import signal
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from support import TESTS, run, small_design, small_problem, tiny

import eit_oed
from eit_oed.fem import grid
from eit_oed.fem.domain import Domain
from eit_oed.meshing import process
from eit_oed.models import remeshed
from eit_oed.runs import fingerprint
from eit_oed.runtime import cores, machine
from eit_oed.runtime.parallel import SELF

SMALL = {"electrodes": {"count": 4}, "mesh": {"size": 0.02, "rim_size": 0.004}}


def test_signal_handlers_are_left_alone():
    code = f"""
import os, signal
def masks():
    return [line for line in open("/proc/self/status") if line.startswith(("SigCgt", "SigIgn"))]
heard = []
for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGHUP):
    signal.signal(number, lambda n, _: heard.append(n))
import threading; threading.Thread(target=int).start()  # libc takes signals with its first thread
before = masks()
import eit_oed
eit_oed.Model({SMALL})
assert masks() == before, (before, masks())
for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGHUP):
    signal.raise_signal(number)
assert len(heard) == 3
reader, writer = os.pipe()
os.close(reader)
try:
    os.write(writer, b"x")
except BrokenPipeError:
    print("caught")
"""
    done = run(program=("-c", code))
    assert done.stdout == "caught\n", done.stderr


def test_a_gmsh_that_died_while_idle_is_started_anew_and_meshes_the_same(caplog):
    cells = eit_oed.Model(SMALL).mesh.cells
    worker = process.start()
    os.kill(worker.pid, signal.SIGKILL)
    os.waitid(os.P_PID, worker.pid, os.WEXITED | os.WNOWAIT)
    np.testing.assert_array_equal(eit_oed.Model(SMALL).mesh.cells, cells)
    assert not caplog.records


def test_more_meshes_live_than_mpi_has_communicators_for():
    problem, design = small_problem(), small_design()
    forward = eit_oed.Model(SMALL)
    expected = forward.jacobian()
    mesh = remeshed.mesh_for(problem.conductor, design.points, SELF)
    few = type(mesh)(mesh.nodes, mesh.cells[:50], mesh.layers[:50], mesh.scalp, mesh.contacts[:0])
    kept = [Domain(few, 1, SELF) for _ in range(400)]
    assert kept[0].potentials.dofmap.index_map.size_global == len(np.unique(few.cells))
    np.testing.assert_array_equal(forward.jacobian(), expected)


def test_commands_in_threads_get_their_own_results_and_warnings():
    studies = [SMALL | {"prior": {"length": length}} for length in (0.05, 0.029) * 2]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(eit_oed.evaluate, studies))
    for result, alone in zip(found, [eit_oed.evaluate(s) for s in studies[:2]] * 2, strict=True):
        assert (result["sqrt_psi"], result["warnings"]) == (alone["sqrt_psi"], alone["warnings"])
    assert [len(result["warnings"]) for result in found] == [0, 1, 0, 1]


def bleeds(model):
    return [0.3 * (np.abs(model.brain_nodes[:, 0] - x) < 0.02) for x in np.linspace(-0.04, 0.04, 6)]


def test_threads_that_share_a_model_get_their_own_voltages():
    model = eit_oed.Model(SMALL)
    alone = [model.voltages(change) for change in bleeds(model)]
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(list(pool.map(model.voltages, 3 * bleeds(model))), 3 * alone)


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_a_model_goes_to_a_process_pool_and_a_monitor_says_why_not(start):
    model = eit_oed.Model(SMALL, {"electrodes.count": 6})
    model = model.moved(model.positions + 1e-4)
    monitor, psi = model.monitor(model.voltages()), model.score().sqrt_psi
    alone = [model.voltages(change) for change in bleeds(model)]
    with ProcessPoolExecutor(1, multiprocessing.get_context(start)) as pool:
        np.testing.assert_allclose(list(pool.map(model.voltages, bleeds(model))), alone, rtol=1e-9)
        returned = pool.submit(model.moved, model.positions).result()
        with pytest.raises(eit_oed.InputError, match="Send the Model"):
            pool.submit(monitor, alone[0]).result()
    assert returned.score().sqrt_psi == pytest.approx(psi, rel=1e-6)


def test_several_ranks_refuse_threads_and_forks_and_build_the_public_mesh():
    code = f"""
import sys
sys.path.insert(0, {str(TESTS)!r})
import multiprocessing, pytest, eit_oed
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from eit_oed.fem import grid
usual = eit_oed.evaluate({SMALL})["sqrt_psi"]
with ThreadPoolExecutor(1) as pool, pytest.raises(eit_oed.InputError, match="Threads"):
    pool.submit(eit_oed.evaluate, {SMALL}).result()
forks = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
with forks, pytest.raises(eit_oed.InputError, match="forked .* one of 2 MPI ranks"):
    forks.submit(eit_oed.evaluate, {SMALL}).result()
grid.SHORTCUT_VERSIONS = ()
assert eit_oed.evaluate({SMALL})["sqrt_psi"] == pytest.approx(usual, rel=1e-9)
"""
    done = run(program=("-c", code), ranks=2)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("degree", [1, 2])
def test_another_release_of_dolfinx_needs_none_of_its_private_functions(monkeypatch, degree):
    problem, design = small_problem(degree), small_design()
    usual = remeshed.evaluate(problem, design, SELF, gradient=True).score
    monkeypatch.setattr("dolfinx.__version__", "0.12.0")
    monkeypatch.setattr(grid, "_as_given", None)
    public = remeshed.evaluate(problem, design, SELF, gradient=True).score
    assert public.psi == pytest.approx(usual.psi, rel=1e-9)
    np.testing.assert_allclose(public.by_points, usual.by_points, rtol=1e-6)


@pytest.fixture
def proc(tmp_path, monkeypatch):
    """A stand-in for /proc/self, on a machine with 64 cores."""
    (tmp_path / "fd").mkdir()
    monkeypatch.setattr(machine, "PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    monkeypatch.delenv(cores.VARIABLE, raising=False)
    return tmp_path


V1 = "4:cpu,cpuacct:/job/step", "cgroup cgroup rw,cpu,cpuacct"
V2 = "0::/job/step", "cgroup2 cgroup2 rw"


@pytest.mark.parametrize(
    ("kind", "root", "files", "expected"),
    [
        (V1, "/", {"job/step/cpu.cfs_quota_us": "350000"}, 3),
        (V1, "/", {"job/step/cpu.cfs_quota_us": "-1", "job/cpu.cfs_quota_us": "200000"}, 2),
        (V1, "/job/step", {"cpu.cfs_quota_us": "50000"}, 1),
        (V1, "/", {"job/step/cpu.cfs_quota_us": "-1"}, 8),
        (V2, "/", {"job/step/cpu.max": "max 100000", "job/cpu.max": "400000 100000"}, 4),
    ],
)
def test_the_cores_that_a_cgroup_allows(proc, kind, root, files, expected):
    (proc / "cgroup").write_text(f"5:memory:/other\n{kind[0]}\n")
    (proc / "mountinfo").write_text(f"33 32 0:30 {root} {proc}/cpu rw shared:9 - {kind[1]}\n")
    (proc / "cpu/job/step").mkdir(parents=True)
    for name, text in files.items():
        (proc / "cpu" / name).write_text(f"{text}\n")
        (proc / "cpu" / name).with_name("cpu.cfs_period_us").write_text("100000\n")
    assert cores.allowed() == expected


def test_nothing_is_forked_while_a_fabric_is_open(proc, monkeypatch):
    monkeypatch.setenv(cores.VARIABLE, "2")
    assert cores.allowed() == 2
    (proc / "fd/7").symlink_to("/dev/infiniband/uverbs0")
    assert cores.parallel_map(lambda _: os.getpid(), range(4)) == [os.getpid()] * 4


def test_the_work_of_a_hung_fork_is_done_again(monkeypatch, caplog):
    monkeypatch.setenv(cores.VARIABLE, "2")
    monkeypatch.setattr(cores, "_PATIENCE", 0.2)
    monkeypatch.setattr(cores, "_SLOWER", 0)
    parent, (taken, taking) = os.getpid(), os.pipe()

    def task(item):
        if os.getpid() != parent:
            os.write(taking, b".")
            time.sleep(1000)
        if item == 0:
            os.read(taken, 1)
        return 2 * item

    assert cores.parallel_map(task, range(4)) == [0, 2, 4, 6]
    assert "no answer" in caplog.text


CRITERION = """
import numpy as np
SCALE = 1.0
def strength(jacobian, floor=0.0):
    return np.sum(jacobian**2) * (SCALE if jacobian.shape != (10, 300) else 1) + floor
class Criterion:
    def __init__(self, power):
        self.power = power
    def __call__(self, jacobian, weights):
        return strength(jacobian) ** -self.power, -2 * jacobian / strength(jacobian) ** 2
criterion = Criterion(1)
"""


def own_criterion(old="", new=""):
    exec(CRITERION.replace(old, new), names := {"__name__": "__main__"})
    return names["criterion"]


@pytest.mark.parametrize(
    "edit",
    [("= 1.0", "= 2.0"), ("=0.0", "=1e-30"), ("-2 *", "2 *"), ("(1)", "(2)"), ("sum", "max")],
)
def test_every_edit_of_a_criterion_changes_its_fingerprint(edit):
    first = fingerprint.of(own_criterion())
    assert fingerprint.of(own_criterion("SCALE = 1.0", "# a remark\n\nSCALE = 1.0")) == first
    assert fingerprint.of(own_criterion(*edit)) != first


def test_an_edited_criterion_does_not_return_the_old_result(tmp_path, monkeypatch):
    monkeypatch.setattr("eit_oed.runs.reports.layout", lambda *_: None)
    study = tiny(**SMALL, search={"method": "descent", "iterations": 0})
    first = eit_oed.design(study, tmp_path, criterion=own_criterion())
    assert eit_oed.design(study, tmp_path, criterion=own_criterion())["timings"] == first["timings"]
    with pytest.raises(eit_oed.InputError, match="criterion_code"):
        eit_oed.design(study, tmp_path, criterion=own_criterion("= 1.0", "= 2.0"))
