"""The command line and the public API, as a user meets them."""

import ast
import pkgutil
import re

import pytest
from support import TESTS, result_in, run, tiny, write_study

import eit_oed

PACKAGE = TESTS.parent / "eit_oed"


def test_init_then_design(tmp_path):
    study, out = tmp_path / "study.toml", tmp_path / "run"
    assert run("init", study).returncode == 0
    assert run("init", study).returncode == 2
    settings = ["mesh.size=0.013", "mesh.rim_size=0.0025", "electrodes.count=5", "search.starts=2"]
    done = run("design", study, "--out", out, *(f"--set={s}" for s in settings))
    assert done.returncode == 0, done.stderr
    assert "reduction" in done.stdout
    assert "starts 2/2" in done.stderr
    assert "\x1b" not in done.stderr
    result = result_in(out)
    assert (result["format"], result["resumed_from"], len(result["electrodes"])) == (1, None, 5)
    assert result["reduction"] == pytest.approx(1 - result["sqrt_psi"] / result["sqrt_psi_initial"])
    assert set(result) <= set(eit_oed.Result.__annotations__)
    assert sorted(path.name for path in out.iterdir()) == result["files"]
    page = re.sub(r"<script>.*?</script>", "", (out / "report.html").read_text(), flags=re.DOTALL)
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', page))
    for words in (
        "Placement sheet",
        "not a medical device",
        "starts came within",
        "lost electrodes",
    ):
        assert words in page


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.quick
def test_bad_input_is_one_line_and_status_2(tmp_path, ranks):
    study = write_study(tmp_path / "s.toml", tiny(prior={"lenght": 0.05}))
    done = run("evaluate", study, "--out", tmp_path / "out", ranks=ranks)
    assert done.returncode == 2
    assert done.stderr == f"Error: {study}: prior.lenght: unknown key. Did you mean length?\n"


def test_compare_warns_when_scores_differ_in_kind(tmp_path):
    studies = {
        "six": tiny(),
        "nine": tiny(electrodes={"count": 9}),
        "other": tiny(prior={"std": 0.1}),
        "quiet": tiny(noise={"std": 1e-6}),
    }
    for name, study in studies.items():
        eit_oed.evaluate(study, tmp_path / name)
    done = run("compare", *(tmp_path / name for name in studies), "--out", tmp_path / "all")
    assert done.returncode == 0, done.stderr
    runs = result_in(tmp_path / "all")["runs"]
    assert [r["comparable"] for r in runs] == [True, True, False, False]
    assert runs[1]["relative"] < 1
    page = (tmp_path / "all" / "report.html").read_text()
    assert "differ in prior" in page
    assert "differ in the noise for their current" in page


def test_doctor_passes_here_and_names_a_missing_compiler():
    assert run("doctor").returncode == 0
    done = run("doctor", env={"CC": "no-such-compiler"})
    assert done.returncode == 1
    assert re.search(r"FAILED C compiler.*\n.*apt-get install gcc", done.stdout)


def test_doctor_notices_complex_scalars(monkeypatch):
    from eit_oed.fem import solver

    monkeypatch.setattr(solver.PETSc, "ScalarType", complex)
    assert [check["name"] for check in eit_oed.doctor() if not check["ok"]] == ["PETSc"]


@pytest.mark.quick
def test_the_public_names_load_and_importing_is_light():
    assert all(getattr(eit_oed, name) for name in eit_oed.__all__)
    code = "import eit_oed, sys; print('numpy' in sys.modules or 'mpi4py' in sys.modules)"
    assert run(program=("-c", code)).stdout == "False\n"


@pytest.mark.quick
def test_every_study_and_result_key_is_documented():
    from eit_oed.study.schema import Study

    page = (TESTS.parent / "docs/study.md").read_text()
    keys = [
        k for f in Study.model_fields.values() for k in getattr(f.annotation, "model_fields", ())
    ]
    assert [key for key in keys if f"`{key}`" not in page] == []
    page = (TESTS.parent / "docs/results.md").read_text()
    assert [key for key in eit_oed.Result.__annotations__ if f"`{key}`" not in page] == []


ROOMS = [
    "runtime",
    "geometry",
    "anatomy",
    "meshing",
    "bayes",
    "search",
    "fem",
    "models",
    "screening",
    "imaging",
    "monitoring",
    "formats",
    "study",
    "report",
    "runs",
    "commands",
    "cli",
]
OWNERS = {
    "gmsh": {"meshing"},
    **{name: {"fem"} for name in ("dolfinx", "dolfinx_solver", "ufl", "basix", "ffcx", "petsc4py")},
    **{name: {"formats"} for name in ("nibabel", "meshio", "mne", "openpyxl")},
    **{name: {"formats"} for name in ("pydicom", "gdcm", "nrrd")},
    **{name: {"study"} for name in ("pydantic", "pydantic_core")},
    **{name: {"report"} for name in ("matplotlib", "plotly", "jinja2")},
    **{name: {"cli"} for name in ("typer", "rich")},
    "filelock": {"runs"},
    "pickle": set(),
}


@pytest.mark.parametrize("room", ROOMS)
def test_imports_point_one_way(room):
    for path in (PACKAGE / room).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for package, inner, *_ in (
                    f"{prefix}{alias.name}.".split(".") for alias in node.names
                ):
                    assert room in OWNERS.get(package, ROOMS), f"{path} imports {package}"
                    assert package != "eit_oed" or inner not in ROOMS[ROOMS.index(room) + 1 :], path


def test_the_searches_load_without_dolfinx():
    code = "import eit_oed.search.multistart, eit_oed.search.descent, sys; print(*sys.modules)"
    loaded = run(program=("-c", code)).stdout.split()
    assert "eit_oed.search.local" in loaded
    assert "dolfinx" not in loaded


@pytest.mark.quick
def test_each_equation_leads_to_a_function_that_names_it():
    page = (TESTS.parent / "docs/method.md").read_text()
    rows = re.findall(r"^\| ([(A].*?) \|.*`(\w+(?:\.\w+)+)` \|$", page, re.MULTILINE)
    assert len(rows) > 30
    for numbers, name in rows:
        text = pkgutil.resolve_name(f"eit_oed.{name}").__doc__
        assert all(number in text for number in numbers.split(", ")), name
