"""What a scheduler and a foreign installation do to a job. Slurm's commands are stand-ins."""

import multiprocessing
import os
import re
import signal
import subprocess
import sys
import time
import tomllib
from functools import partial
from importlib import metadata

import pytest
import threadpoolctl
from packaging.requirements import Requirement
from support import MPIEXEC, TESTS, result_in, run, steps_in, tiny, write_study
from test_batch import started

import eit_oed
from eit_oed.runtime import build, cores, launcher

SCRIPTS = TESTS.parent / "scripts"


@pytest.mark.parametrize(("ranks", "head"), [(3, "adult-whole"), (4, "sphere"), (5, "adult")])
def test_odd_numbers_of_ranks(tmp_path, ranks, head):
    study = {"head": {"model": head}, "mesh": {"resolution": "coarse"}}
    done = run("evaluate", write_study(tmp_path / "s.toml", study), "--out", tmp_path, ranks=ranks)
    assert done.returncode == 0, done.stderr
    assert result_in(tmp_path)["sqrt_psi"] == pytest.approx(
        eit_oed.evaluate(study)["sqrt_psi"], rel=1e-6
    )


def test_any_number_of_cores_gives_the_same_design(monkeypatch):
    found = []
    for count in "13":
        monkeypatch.setenv("EIT_OED_CORES", count)
        found.append(eit_oed.design(tiny(search={"starts": 3, "iterations": 8}))["electrodes"])
    assert found[0] == found[1]


def test_a_scheduler_sets_the_cores(monkeypatch):
    monkeypatch.delenv("EIT_OED_CORES", raising=False)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    assert cores.allowed() == 1


def test_a_command_typed_into_a_slurm_shell_runs_alone(monkeypatch):
    for name, value in {"STEP_NUM_TASKS": "2", "PTY_PORT": "4000", "TASK_PID": "1"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert launcher.launched() == (1, 0)


def with_stand_ins(folder, *line, **variables):
    """Run a script whose `eit-oed` is warned of the time limit. Return what Slurm was asked."""
    for name, text in {
        "sbatch": f'echo "$@" >> {folder}/asked',
        "scontrol": f'echo "$@" >> {folder}/asked',
        "launch": f'echo "$@" >> {folder}/asked; sleep 0.3; kill -USR1 $PPID; '
        'until [ -e "$EIT_OED_STOP_FILE" ]; do sleep 0.05; done; exit 75',
    }.items():
        (folder / name).write_text(f"#!/bin/bash\n{text}\n")
        (folder / name).chmod(0o755)
    env = {"PATH": f"{folder}:/usr/bin:/bin", "EIT_OED_LAUNCHER": "launch"} | variables
    subprocess.run(line, env=env, cwd=folder, timeout=60, stdout=subprocess.DEVNULL, check=False)
    return (folder / "asked").read_text().splitlines()


def test_an_arrays_last_task_requeues_itself_alone_without_our_environment(tmp_path):
    (submitted,) = with_stand_ins(tmp_path, SCRIPTS / "slurm-array.sh", "runs", "a.toml", "b.toml")
    option, *task = submitted.split()
    last = {"SLURM_JOB_ID": "50", "SLURM_ARRAY_JOB_ID": "50", "SLURM_ARRAY_TASK_ID": "2"}
    asked = with_stand_ins(tmp_path, *task, **last)
    assert [option, *asked[1:]] == [
        "--array=1-2",
        "eit-oed design b.toml --out runs/b",
        "requeue 50_2",
    ]


def test_a_file_stops_all_ranks_at_a_checkpoint(tmp_path):
    study = write_study(tmp_path / "s.toml", tiny(search={"starts": 8, "iterations": 12}))
    out, env = tmp_path / "out", {"EIT_OED_STOP_FILE": str(tmp_path / "stop")}
    with started("design", study, "--out", out, until=steps_in(out, 1), ranks=2, env=env) as job:
        (tmp_path / "stop").touch()
        assert "Run the same command again" in job.communicate(timeout=200)[1]
    assert job.returncode == 75


@pytest.mark.quick
def test_conda_and_pip_are_given_the_same_dependencies():
    project = tomllib.loads((TESTS.parent / "pyproject.toml").read_text())["project"]
    conda, pip = (TESTS.parent / "docker/environment.yml").read_text().split("  - pip:\n")
    pinned = dict(re.findall(r"^  - ([\w-]+)=([\d.]+)", conda, re.MULTILINE))
    on_conda = {"dolfinx-solver-real": "fenics-dolfinx", "gmsh": "python-gmsh"}
    rest = []
    for line in project["dependencies"]:
        needed = Requirement(line)
        if version := pinned.get(on_conda.get(needed.name, needed.name)):
            assert needed.specifier.contains(version), line
        else:
            rest.append(line)
    assert re.findall(r"- (\S+)", pip) == rest


@pytest.mark.quick
@pytest.mark.parametrize(
    ("kernels", "slow"), [(["Zen"], False), (["Haswell", "generic"], True), ([], True)]
)
def test_doctor_warns_of_a_slow_blas(monkeypatch, kernels, slow):
    library = {"user_api": "blas", "internal_api": "blis", "version": "2.0"}
    found = [library | {"architecture": name} for name in kernels]
    monkeypatch.setattr(threadpoolctl, "threadpool_info", lambda: found)
    monkeypatch.setattr(sys, "platform", "linux")
    checks = {check["name"]: check for check in eit_oed.doctor()}
    assert (checks["BLAS"]["ok"], "openblas" in checks["BLAS"]["remedy"]) == (True, slow)
    assert re.search("official build|community wheel|own build", checks["DOLFINx"]["detail"])


def test_forks_and_threads_keep_blas_to_one_thread_after_the_host_has_used_several():
    code = """
import time, numpy as np, threadpoolctl
from eit_oed.runtime import cores, locking, parallel, threads
def limit(_):
    time.sleep(0.05)  # so that the other core takes its share
    return max(own["num_threads"] for own in threadpoolctl.threadpool_info())
np.ones((600, 600)) @ np.ones((600, 600))
with locking.exclusive(parallel.SELF):
    print(set(cores.parallel_map(limit, range(6)) + threads.each(limit, range(6))))
"""
    env = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", cores.VARIABLE), "2")
    assert run(program=("-c", code), env=env).stdout == "{1}\n"


@pytest.mark.parametrize(
    ("variables", "chosen"),
    [
        ({"SLURM_STEP_NUM_NODES": "2"}, "ofi"),
        ({"PMI_SIZE": "4", "MPI_LOCALNRANKS": "2"}, "ofi"),
        ({"PMI_SIZE": "2", "MPI_LOCALNRANKS": "2"}, None),
        ({"SLURM_STEP_NUM_NODES": "2", "MPIR_CVAR_CH4_NETMOD": "ucx"}, "ucx"),
    ],
)
def test_condas_mpich_takes_ofi_between_nodes(monkeypatch, variables, chosen):
    monkeypatch.setattr(os, "environ", dict(variables))
    monkeypatch.setattr(build, "_from_conda", lambda _: True)
    monkeypatch.setattr(build.Path, "exists", lambda _: False)
    build.choose_network()
    assert os.environ.get("MPIR_CVAR_CH4_NETMOD") == chosen


def test_sigterm_to_evaluate_prints_no_banner(tmp_path):
    study = write_study(tmp_path / "s.toml", {"electrodes": {"count": 32}})
    out = tmp_path / "out"
    with started("evaluate", study, "--out", out, until=out.exists) as job:
        job.send_signal(signal.SIGTERM)
        assert "PETSC" not in job.communicate(timeout=200)[1].upper()
    assert job.returncode == -signal.SIGTERM


def test_a_usage_error_on_one_rank_ends_all(tmp_path):
    line = ["-n", "1", sys.executable, "-m", "eit_oed", "evaluate", "s.toml", "--out", "out"]
    both = [MPIEXEC, *line, ":", *line, "--frobnicate"]
    done = subprocess.run(
        both, capture_output=True, text=True, cwd=tmp_path, timeout=200, check=False
    )
    assert done.returncode == 2
    assert done.stderr.count("same command line") == 1


def test_doctor_knows_the_lower_bounds(monkeypatch):
    version = metadata.version
    monkeypatch.setattr(
        metadata, "version", lambda name: "1.16.2" if name == "scipy" else version(name)
    )
    (failed,) = [check for check in eit_oed.doctor() if not check["ok"]]
    assert failed["detail"] == "scipy is 1.16.2, and must be >=1.17"


@pytest.mark.parametrize("teams", [2, 3])
def test_teams_of_ranks_find_the_inverse_entries(teams):
    code = f"""
import sys
sys.path.insert(0, {str(TESTS)!r})
import numpy as np
from scipy import sparse
from support import small_design, small_problem
from eit_oed.fem import inverse
from eit_oed.fem.domain import Domain
from eit_oed.fem.variation import TotalVariation
from eit_oed.models import remeshed
from eit_oed.imaging import reconstruction
from eit_oed.runtime.parallel import WORLD
inverse._SHARES, conductor = {teams}, small_problem().conductor
mesh = remeshed.mesh_for(conductor, small_design().points, WORLD)
free, rng = reconstruction.free_nodes(conductor, mesh), np.random.default_rng(0)
variation = TotalVariation(Domain(mesh, 1, WORLD), free, np.ones(len(mesh.cells)), 1e-3)
dense = variation.inverse(rng.normal(size=len(free)))(np.eye(len(free)))
wanted = rng.uniform(size=dense.shape) < 0.01
wanted |= wanted.T
found = variation.inverse_entries(sparse.csr_array(1.0 * wanted))
np.testing.assert_allclose(found.toarray(), dense * wanted, atol=1e-9 * dense.max())
"""
    done = run(program=("-c", code), ranks=3)
    assert done.returncode == 0, done.stderr


def test_a_nested_parallel_map_takes_no_more_cores_than_it_was_given(monkeypatch):
    monkeypatch.setenv(cores.VARIABLE, "2")
    busy = multiprocessing.Array("i", 2)

    def task(item):
        with busy.get_lock():
            busy[0] += 1
            busy[1] = max(busy)
        time.sleep(0.02)
        with busy.get_lock():
            busy[0] -= 1
        return item

    many = partial(cores.parallel_map, task, range(12))
    assert cores.run_both(many, lambda: [task(i) for i in range(4)]) == ([*range(12)], [0, 1, 2, 3])
    assert busy[1] <= 2
