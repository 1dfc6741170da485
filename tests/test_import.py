"""Heads from every kind of file. All hold the same synthetic head."""

import meshio
import nibabel
import numpy as np
import pytest
import scipy.io
from scipy.spatial.transform import Rotation
from support import CENTRE, segmentation, skull_shape, surfaces, tiny

import eit_oed
from eit_oed import InputError
from eit_oed.arrays import transform, unit
from eit_oed.formats.heads.head_file import read_head
from eit_oed.geometry import chart
from eit_oed.geometry.frames import METRES

NAMES = ("outer_skin", "outer_skull", "inner_skull")
POINTS = chart.spiral(500)


def save_surfaces(folder, suffix, change=lambda x: x, triangles_of=lambda t: t):
    paths = [folder / f"{name}{suffix}" for name in NAMES]
    for path, (nodes, triangles) in zip(paths, surfaces(), strict=True):
        nodes, triangles = change(nodes), triangles_of(triangles).astype(np.int32)
        if suffix == ".surf":
            nibabel.freesurfer.write_geometry(path, nodes, triangles)
        elif suffix == ".gii":
            arrays = ((triangles, "triangle"), (nodes.astype(np.float32), "pointset"))
            data = [nibabel.gifti.GiftiDataArray(*array) for array in arrays]
            nibabel.save(nibabel.gifti.GiftiImage(darrays=data), path)
        elif suffix == ".tri":
            rows = [
                ["-", len(nodes)],
                *np.hstack([nodes, nodes]),
                ["-", *[len(triangles)] * 3],
                *triangles,
            ]
            path.write_text("\n".join(" ".join(map(str, row)) for row in rows))
        else:
            meshio.write(path, meshio.Mesh(nodes, [("triangle", triangles)]))
    return paths[::-1]


def tetrahedra():
    """Return tetrahedra between the surfaces, labelled 7 scalp, 2 skull and 9 brain."""
    nodes = np.vstack([*(x for x, _ in surfaces()), CENTRE])
    top, count = np.sort(surfaces()[0][1], axis=1), len(surfaces()[0][0])
    prisms = [np.hstack([top + k * count, top + (k + 1) * count]) for k in (0, 1)]
    shells = [p[:, [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]]].reshape(-1, 4) for p in prisms]
    cells = [*shells, np.column_stack([top + 2 * count, np.full(len(top), 3 * count)])]
    return nodes, np.vstack(cells), np.repeat([7, 2, 9], [len(c) for c in cells])


def imported(sources, folder, **options):
    result = eit_oed.import_head(sources, folder / "head.npz", **options)
    return read_head(folder / "head.npz"), result


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bem")
    save_surfaces(folder, ".surf")
    return imported(folder, folder)[0]


def assert_same(head, model, within):
    for layer in range(3):
        difference = head.radius(POINTS, layer) - model.radius(POINTS, layer)
        assert np.sqrt(np.mean(difference**2)) < within


@pytest.mark.quick
def test_fit_lies_on_the_true_surfaces(model):
    for layer in range(3):
        x = transform(model.scan.matrix, model.surface(POINTS, layer)) - CENTRE
        np.testing.assert_allclose(np.linalg.norm(x, axis=1), skull_shape(unit(x), layer), atol=0.4)


@pytest.mark.parametrize("suffix", [".gii", ".stl", ".ply", ".obj", ".tri"])
def test_surface_formats(model, tmp_path, suffix):
    head, result = imported(save_surfaces(tmp_path, suffix), tmp_path)
    assert_same(head, model, 1e-6)
    assert "scalp is outer_skin" in result["head"]["layers"]
    assert (tmp_path / "head.png").stat().st_size > 10_000


@pytest.mark.parametrize("kind", ["msh", "vtk", "vtu", "arrays", "eidors"])
def test_tetrahedral_formats(model, tmp_path, kind):
    nodes, cells, labels = tetrahedra()
    path = tmp_path / ("head.mat" if kind in ("arrays", "eidors") else f"head.{kind}")
    if kind == "arrays":
        scipy.io.savemat(path, {"vtx": nodes, "tri": cells + 1.0, "materials": {"ref": labels}})
    elif kind == "eidors":
        members = np.array([np.flatnonzero(labels == k) + 1 for k in (9, 7, 2)], dtype=object)
        scipy.io.savemat(path, {"fmdl": {"nodes": nodes, "elems": cells + 1, "mat_idx": members}})
    else:
        names = ("gmsh:physical", "gmsh:geometrical") if kind == "msh" else ("Tissue_ID",)
        mesh = meshio.Mesh(nodes, [("tetra", cells)], cell_data={name: [labels] for name in names})
        meshio.write(path, mesh, "gmsh22" if kind == "msh" else None)
    assert_same(imported(path, tmp_path)[0], model, 2e-5)


@pytest.mark.parametrize(("axes", "name"), [("LPS", "m"), ("ALS", "cm"), ("LIA", "mm")])
def test_units_axes_winding_and_holes(model, tmp_path, axes, name):
    turn = {"LPS": [[-1, 0, 0], [0, -1, 0], [0, 0, 1]], "ALS": [[0, 1, 0], [-1, 0, 0], [0, 0, 1]]}
    matrix = np.array(turn.get(axes, [[-1, 0, 0], [0, 0, -1], [0, 1, 0]])) * 1e-3 / METRES[name]
    paths = save_surfaces(
        tmp_path, ".ply", lambda x: x @ matrix.T, lambda t: np.delete(t, np.s_[::97], 0)[:, ::-1]
    )
    with pytest.raises(InputError, match="--axes" + f" {axes}" * (axes != "LIA")):
        imported(paths, tmp_path)
    head, result = imported(paths, tmp_path, axes=axes)
    assert result["head"]["unit"].startswith(name)
    assert_same(head, model, 3e-4)
    here, there = (transform(h.scan.matrix, h.surface(POINTS)) for h in (head, model))
    np.testing.assert_allclose(here @ np.linalg.inv(matrix).T, there, atol=1.0)


def save_volume(path, labels=None, affine=None):
    default = segmentation()
    image = nibabel.Nifti1Image(
        default[0] if labels is None else labels, default[1] if affine is None else affine
    )
    nibabel.save(image, path)
    return path


def test_volume_gives_the_same_score_as_surfaces(model, tmp_path):
    head, result = imported(save_volume(tmp_path / "scan.nii.gz"), tmp_path)
    assert_same(head, model, 4e-4)
    assert result["head"]["fit"]["scalp"]["rms"] < 0.001
    save_surfaces(tmp_path, ".surf")
    eit_oed.import_head(tmp_path, tmp_path / "other.npz")
    scores = [
        eit_oed.evaluate({"head": {"model": tmp_path / n}})["sqrt_psi"]
        for n in ("head.npz", "other.npz")
    ]
    assert scores[0] == pytest.approx(scores[1], rel=0.01)


def test_a_tipped_head_is_set_upright_unless_the_plane_is_given(tmp_path):
    tip = np.eye(4)
    tip[:3, :3] = Rotation.from_euler("x", 25, degrees=True).as_matrix()
    path = save_volume(tmp_path / "scan.nii", affine=tip @ segmentation()[1])
    forward = unit(imported(path, tmp_path)[0].scan.matrix[:3, 1])
    assert 10 <= np.degrees(np.arcsin(forward[2])) <= 25
    level = imported(path, tmp_path, bottom=-7.0, force=True)[0].scan.matrix
    np.testing.assert_allclose(level[2], [0, 0, 1e3, -7])


def test_crossing_layers_are_thickened_and_reported(tmp_path):
    paths = save_surfaces(tmp_path, ".ply")
    nodes, triangles = surfaces()[2]
    rays = unit(nodes - CENTRE)
    swollen = nodes + 9 * rays * np.exp(8 * (rays @ unit(np.array([1.0, 0, 1])) - 1))[:, None]
    meshio.write(paths[0], meshio.Mesh(swollen, [("triangle", triangles.astype(np.int32))]))
    head, result = imported(paths, tmp_path, dome=True)
    assert (head.radius(POINTS, 1) - head.radius(POINTS, 2)).min() > 0.002 - 1e-9
    # The brain pokes 2 mm through the skull. The skull encloses it there, and then gets 2 mm.
    assert result["head"]["thickened"]["skull"]["largest"] == pytest.approx(0.002, abs=5e-4)
    for layer, most in enumerate([0, 9 - 7, 9 - 2]):
        x = transform(head.scan.matrix, head.surface(POINTS, layer)) - CENTRE
        beyond = np.linalg.norm(x, axis=1) - skull_shape(unit(x), layer)
        assert most - 1 < beyond.max() < most + 0.1  # the fit rounds the crease's tip off
    assert result["head"]["thickened"]["skull"]["near"][0][-1] in "246"  # on the right
    assert eit_oed.evaluate(tiny(head={"model": tmp_path / "head.npz"}))["sqrt_psi"] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": "scalp=1 skull=2"}, "--labels"),
        ({"labels": "scalp=1 skull=2 brain=8"}, "labels present are 1, 2, 3"),
        ({"labels": "scalp=3 skull=2 brain=1"}, "inside"),
        ({"unit": "m"}, "--unit mm"),
        ({"axes": "RRS"}, "no set of axes"),
        ({"bottom": 500.0}, "does not cut the brain"),
        ({"fiducials": "NAS=0,1"}, "--fiducials"),
        ({"fiducials": "NAS=128,208,98 LPA=58,128,88 RPA=198,128,88"}, "--fiducials"),
        ({"fiducials": "NAS=3,85,-25 LPA=80,-17,-30 RPA=-75,-17,-30"}, "--fiducials"),
    ],
)
def test_bad_options(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        imported(save_volume(tmp_path / "scan.nii"), tmp_path, **options)
    assert not (tmp_path / "head.npz").exists()


@pytest.mark.quick
def test_bad_files(tmp_path):
    whole = save_volume(tmp_path / "scan.nii.gz").read_bytes()
    (tmp_path / "short.nii.gz").write_bytes(whole[: len(whole) // 2])
    header = nibabel.Nifti1Header()
    header.set_data_shape((2000, 2000, 2000))
    (tmp_path / "huge.nii").write_bytes(header.binaryblock + bytes(4))
    save_volume(tmp_path / "image.nii", np.random.default_rng(0).uniform(size=(9, 9, 9)))
    save_volume(tmp_path / "empty.nii", np.zeros((9, 9, 9), np.uint8))
    messages = {"short.nii.gz": "cut short", "huge.nii": "limit", "image.nii": "no labels"}
    for name, message in (messages | {"empty.nii": "nested", "none.stl": "not exist"}).items():
        with pytest.raises(InputError, match=f"{name}.*{message}"):
            imported(tmp_path / name, tmp_path)


@pytest.mark.real_data
@pytest.mark.parametrize(
    ("source", "options"),
    [
        *((f"scatterbrains/subject{n:02}.nii.gz", {}) for n in (1, 3, 9)),
        ("colin27_tri", {}),
        ("spm_gifti", {}),
        ("tizzard/SAH077.mat", {"axes": "LPS"}),
    ],
)
def test_real_heads_import_and_evaluate(data, tmp_path, source, options):
    _, result = imported(data / "heads" / source, tmp_path, **options)
    assert result["head"]["fit"]["scalp"]["rms"] < 0.002
    assert ["face is cut off" in w for w in result["warnings"]] == [True] * ("subject" in source)
    score = eit_oed.evaluate(
        {"head": {"model": tmp_path / "head.npz"}, "mesh": {"resolution": "coarse"}}
    )
    assert 0.05 < score["sqrt_psi"] / score["sqrt_psi_prior"] < 0.35


@pytest.mark.real_data
@pytest.mark.parametrize("name", ["sphere3.msh", "sphere3_v4_1_binary.msh"])
def test_simnibs_sphere_is_the_hemisphere(data, tmp_path, name):
    imported(data / "heads/simnibs_sphere" / name, tmp_path, bottom=0)
    heads = {"model": tmp_path / "head.npz"}, {"model": "hemisphere", "radii": [0.095, 0.09, 0.085]}
    found, exact = (eit_oed.evaluate({"head": head})["sqrt_psi"] for head in heads)
    assert found == pytest.approx(exact, rel=0.01)
