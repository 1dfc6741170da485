"""Several ranks, and every way in which a batch job is interrupted or fails."""

import errno
import os
import signal
import subprocess

import numpy as np
import pytest
from support import TESTS, command, positions, result_in, run, started, steps_in, tiny, write_study

import eit_oed
from eit_oed import ComputationError, InputError
from eit_oed.formats import files
from eit_oed.runtime.journal import Journal
from eit_oed.runtime.parallel import SELF

BALL = {"center": [0.035, -0.04, 0.036], "radius": 0.018, "conductivity": 2.0}
JOBS = {
    "global": ("design", tiny(search={"starts": 6})),
    "descent": ("design", tiny(search={"method": "descent", "iterations": 3})),
    "adapt": ("adapt", tiny(inclusion=[BALL], noise={"relative": 2e-4}, tv={"linearisations": 2})),
}


@pytest.fixture(scope="module")
def jobs(tmp_path_factory):
    """Return each job's arguments, and the result of an undisturbed run on one rank."""
    folder = tmp_path_factory.mktemp("jobs")
    return {
        name: (
            [verb, write_study(folder / f"{name}.toml", study), "--out"],
            getattr(eit_oed, verb)(study),
        )
        for name, (verb, study) in JOBS.items()
    }


def assert_resumes(arguments, out, expected, ranks=1):
    done = run(*arguments, out, ranks=ranks)
    assert done.returncode == 0, done.stderr
    result = result_in(out)
    assert result["resumed_from"]["steps"] > 0
    assert result["sqrt_psi"] == pytest.approx(expected["sqrt_psi"], rel=1e-6)
    np.testing.assert_allclose(positions(result), positions(expected), atol=1e-7)


@pytest.mark.parametrize(
    ("ranks", "method"), [(1, "krylov"), (2, "direct"), (2, "krylov"), (3, "auto")]
)
def test_ranks_and_solvers_agree(tmp_path, ranks, method):
    study = tiny(nuisance={"contact": 0.1, "shift": 0.001, "scalp": 0.1})
    study["mesh"] = study["mesh"] | {"degree": 2 if ranks == 3 else 1}
    path = write_study(tmp_path / "s.toml", study | {"solver": {"method": method}})
    done = run("evaluate", path, "--out", tmp_path / "out", ranks=ranks)
    assert done.returncode == 0, done.stderr
    found, serial = result_in(tmp_path / "out"), eit_oed.evaluate(study)
    assert found["ranks"] == ranks
    assert found["sqrt_psi"] == pytest.approx(serial["sqrt_psi"], rel=1e-6)
    np.testing.assert_allclose(found["dpsi_dphi"], serial["dpsi_dphi"], rtol=1e-4)


def test_each_rank_holds_its_share_of_the_mesh():
    code = f"""import sys; sys.path.append({str(TESTS)!r})
from support import *
from eit_oed.models import remeshed
from eit_oed.runtime.parallel import WORLD
with remeshed.background(small_problem().conductor, small_design(), WORLD) as cem:
    assert abs(len(cem.domain.cells) / len(cem.domain.mesh.cells) - 0.5) < 0.01
    assert cem.domain.size < 0.65 * cem.domain.unknowns
"""
    done = run(program=("-c", code), ranks=2)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("name", "how", "before", "after"),
    [
        ("global", signal.SIGTERM, 1, 2),
        ("global", signal.SIGUSR1, 2, 1),
        ("descent", signal.SIGINT, 1, 2),
        ("descent", signal.SIGTERM, 2, 1),
        ("adapt", signal.SIGKILL, 1, 2),
        ("global", signal.SIGKILL, 2, 1),
    ],
)
def test_a_stopped_job_resumes_to_the_same_result(jobs, tmp_path, name, how, before, after):
    arguments, expected = jobs[name]
    with started(*arguments, tmp_path, ranks=before, until=steps_in(tmp_path, 3)) as job:
        job.send_signal(how)
        message = job.communicate(timeout=200)[1]
    if how != signal.SIGKILL:
        assert job.returncode == 75, message
        assert message.count("same command") == 1
    assert_resumes(arguments, tmp_path, expected, after)


def test_each_step_is_saved_and_only_the_missing_ones_are_run(tmp_path):
    journal = Journal(SELF, {"start-1": {"x": "kept"}}, lambda key, _: (tmp_path / key).touch())
    assert journal.steps("start", lambda i: {"x": i}, 3) == [{"x": 0}, {"x": "kept"}, {"x": 2}]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["start-0", "start-2"]


def test_a_full_disk_loses_only_the_step_in_hand(jobs, tmp_path, monkeypatch):
    arguments, expected = jobs["global"]
    room = iter(range(5))

    def fsync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(files.os, "fsync", fsync)
    with pytest.raises(ComputationError, match="No space left"):
        eit_oed.design(arguments[1], tmp_path)
    assert not list(tmp_path.rglob(".part-*"))
    next(tmp_path.glob("checkpoint/search*")).write_bytes(b"PK")  # and a step is damaged
    assert_resumes(arguments, tmp_path, expected)


def test_a_folder_in_use_is_refused_and_a_dead_jobs_is_not(jobs, tmp_path):
    arguments, _ = jobs["global"]
    with started(*arguments, tmp_path, until=steps_in(tmp_path, 1)) as job:
        job.send_signal(signal.SIGSTOP)
        with pytest.raises(InputError, match="in use"):
            eit_oed.design(arguments[1], tmp_path, force=True)
    with pytest.raises(InputError, match=r"unfinished run.*prior\.std"):
        eit_oed.design(arguments[1], tmp_path, overrides={"prior.std": 0.1})
    assert eit_oed.design(arguments[1], tmp_path)["resumed_from"]


def test_results_are_overwritten_only_by_force(tmp_path):
    first, other = eit_oed.evaluate(tiny(), tmp_path), tiny(prior={"std": 0.1})
    assert eit_oed.evaluate(tiny(), tmp_path) == first
    with pytest.raises(InputError, match="--force"):
        eit_oed.evaluate(other, tmp_path)
    with pytest.raises(InputError, match="roi"):
        eit_oed.evaluate(tiny(roi={"z_min": 0.2}), tmp_path, force=True)
    assert result_in(tmp_path) == first
    (tmp_path / "notes.txt").write_text("mine")
    assert eit_oed.evaluate(other, tmp_path, force=True)["sqrt_psi"] < first["sqrt_psi"]
    assert (tmp_path / "notes.txt").read_text() == "mine"
    (tmp_path / "result.json").unlink()
    with pytest.raises(InputError, match="would be overwritten"):
        eit_oed.evaluate(other, tmp_path)


def test_force_spares_inputs_and_files_that_are_not_results(tmp_path):
    (tmp_path / "measurements.csv").write_text("mine")
    for std in (0.1, 0.2):
        result = eit_oed.evaluate(tiny(prior={"std": std}), tmp_path, force=True)
    assert "measurements.csv" not in result["files"]
    assert (tmp_path / "measurements.csv").read_text() == "mine"
    with pytest.raises(InputError, match="is an input"):
        eit_oed.evaluate(
            tiny(electrodes={"file": tmp_path / "electrodes.tsv"}), tmp_path, force=True
        )


@pytest.mark.parametrize(
    ("rank", "where"),
    [
        (0, "fem.cem.CompleteElectrodeModel.drive"),
        (1, "fem.cem.CompleteElectrodeModel.drive"),
        (1, "search.local.LocalSearch.settle"),
    ],
)
def test_a_failure_on_one_rank_ends_all_with_one_message(jobs, tmp_path, rank, where):
    code = f"""from mpi4py import MPI
import eit_oed.commands.design, eit_oed.cli.main
def fail(*_): raise RuntimeError("injected")
if MPI.COMM_WORLD.rank == {rank}: eit_oed.{where} = fail
eit_oed.cli.main.main()"""
    done = run(*jobs["global"][0], tmp_path, program=("-c", code), ranks=2)
    assert done.returncode == 1
    assert done.stderr.count("injected") == 1
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    "options", [{"ksp_max_it": 2}, {"ksp_type": "preonly", "pc_type": "jacobi"}]
)
def test_an_unconverged_solve_is_an_error(tmp_path, options):
    study = write_study(
        tmp_path / "s.toml", tiny(solver={"method": "krylov", "petsc_options": options})
    )
    done = run("evaluate", study, "--out", tmp_path / "out", ranks=2)
    assert done.returncode == 1
    assert done.stderr.count("did not converge") == 1
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("variable", ["OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"])
@pytest.mark.parametrize("verb", ["init", "evaluate", "doctor"])
def test_a_foreign_launcher_is_refused(tmp_path, verb, variable):
    arguments = {"init": [tmp_path / "s.toml"], "evaluate": ["s.toml", "--out", tmp_path / "out"]}
    done = run(verb, *arguments.get(verb, []), env={variable: "4"})
    assert done.returncode == (1 if verb == "doctor" else 2)
    assert "rank 0 of 1" in done.stdout + done.stderr
    assert not list(tmp_path.iterdir())


COMPILE = ("-c", "from eit_oed.fem import compiler, forms; compiler.compiled(forms.conduction, 1)")


def test_a_job_killed_while_compiling_blocks_no_racing_successors(tmp_path):
    env = os.environ | {"EIT_OED_CACHE": str(tmp_path)}
    with started("doctor", until=lambda: any(tmp_path.rglob("*.c")), env=env):
        pass
    racers = [subprocess.Popen(command(program=COMPILE), env=env) for _ in range(3)]
    assert [racer.wait(200) for racer in racers] == [0, 0, 0]
    assert len(list(tmp_path.glob("conduction-*/*.so"))) == 1


def test_a_home_that_cannot_be_written(tmp_path):
    home = "/proc/home"  # nothing can be made there, not even by root
    env = {"HOME": home, "XDG_CACHE_HOME": home, "XDG_CONFIG_HOME": home, "EIT_OED_CACHE": ""}
    done = run(
        "evaluate", write_study(tmp_path / "s.toml", tiny()), "--out", tmp_path / "out", env=env
    )
    assert done.returncode == 0, done.stderr
    assert "atplotlib" not in done.stderr


def test_evaluations_return_their_communicators():
    """MPICH has about 2,000 communicators. With all but 60 taken, a leak shows at once."""
    code = f"""import sys; sys.path.append({str(TESTS)!r})
from support import *
from mpi4py import MPI
from eit_oed.models import remeshed
problem, held = small_problem(), []
try:
    while len(held) < 3000: held.append(MPI.COMM_WORLD.Dup())
except MPI.Exception:
    pass
for comm in held[-60:]: comm.Free()
for _ in range(70): remeshed.evaluate(problem, small_design(), MPI.COMM_WORLD, gradient=True)
"""
    done = run(program=("-c", code), ranks=2)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL])
def test_a_file_system_without_locks_draws_only_a_warning(code, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refuse)
    result = eit_oed.evaluate(tiny(), tmp_path / "run")
    assert any("no file locks" in warning for warning in result["warnings"])
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="a folder you can write to"):
        eit_oed.evaluate(tiny(), tmp_path / "file" / "run")
