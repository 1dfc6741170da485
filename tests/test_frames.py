"""Where a source lies in its scan, and which of its labels is which tissue."""

import json

import meshio
import nibabel
import numpy as np
import pytest
import scipy.io
from scipy import ndimage
from scipy.spatial.transform import Rotation
from support import CENTRE, segmentation, small_design, surfaces, tiny

import eit_oed
from eit_oed import InputError
from eit_oed.anatomy.labels import by_nesting
from eit_oed.arrays import transform, unit
from eit_oed.formats.heads.head_file import read_head
from eit_oed.formats.heads.segmentations import read_anatomy
from eit_oed.geometry import atlas, builtin, chart, landmarks, radii
from eit_oed.geometry.head import Head
from eit_oed.geometry.tissues import BRAIN, CSF, GREY, SCALP, SKULL, WHITE
from eit_oed.models import remeshed
from eit_oed.runtime.parallel import SELF
from eit_oed.study import loading, setup

BEM = ("outer_skin", "outer_skull", "inner_skull")
GRID = np.array([[2.0, 0, 0, -110], [0, 2, 0, -110], [0, 0, 2, -110], [0, 0, 0, 1]])
X = transform(GRID, np.moveaxis(np.indices((111,) * 3), 0, -1))


def conformed():
    """Return a subject's volume that lay tilted and off centre, and FreeSurfer's own transform."""
    affine = np.eye(4)
    turn = Rotation.from_euler("xz", [9, 6], degrees=True).as_matrix()
    affine[:3, :3] = turn @ [[-1, 0, 0], [0, 0, 1], [0, -1, 0]]
    affine[:3, 3] = [-5, 9, -27] - affine[:3, :3] @ [4, 4, 4]
    image = nibabel.MGHImage(np.zeros((8, 8, 8), np.uint8), affine)
    return image, image.header.get_vox2ras() @ np.linalg.inv(image.header.get_vox2ras_tkr())


def save_subject(folder, way):
    """Save the synthetic head in surface RAS, with its place in the scan noted in some `way`."""
    image, to_scan = conformed()
    geometry = dict(zip("xyzc", [*image.header["Mdc"], image.header["Pxyz_c"]], strict=True))
    footer = {"head": np.array([2, 0, 20]), "valid": "1", "filename": "T1.mgz"}
    footer |= {"volume": [8] * 3, "voxelsize": [1] * 3}
    footer |= {f"{axis}ras": row for axis, row in geometry.items()}
    (folder / "bem").mkdir()
    if way == "mri":
        (folder / "mri").mkdir()
        nibabel.save(image, folder / "mri/T1.mgz")
    pattern = {"gifti": "{}.gii", "watershed": "bert_{}_surface"}.get(way, "{}.surf")
    for name, (nodes, triangles) in zip(BEM, surfaces(), strict=True):
        own, triangles = transform(np.linalg.inv(to_scan), nodes), triangles.astype(np.int32)
        path = folder / "bem" / pattern.format(name)
        if way == "gifti":
            notes = {
                f"VolGeom{a.upper()}_{b}": str(value)
                for a, row in geometry.items()
                for b, value in zip("RAS", row, strict=True)
            }
            points = nibabel.gifti.GiftiDataArray(own.astype(np.float32), "pointset", meta=notes)
            faces = nibabel.gifti.GiftiDataArray(triangles, "triangle")
            nibabel.save(nibabel.gifti.GiftiImage(darrays=[points, faces]), path)
        else:
            info = footer if way in ("footer", "watershed") else None
            nibabel.freesurfer.write_geometry(path, own, triangles, volume_info=info)
    return to_scan


def assert_holds_the_surfaces(source):
    for label, (nodes, triangles) in enumerate(surfaces(), 1):
        np.testing.assert_allclose(source.surfaces[label], nodes[triangles], atol=1e-3)


@pytest.mark.parametrize("way", ["footer", "mri", "gifti", "watershed"])
def test_freesurfers_surfaces_reach_the_scanners_coordinates(tmp_path, way):
    save_subject(tmp_path, way)
    files = [next(tmp_path.glob(f"bem/*{name}*")) for name in BEM]
    assert_holds_the_surfaces(read_anatomy(files if way == "gifti" else [tmp_path]))


def test_a_frame_that_cannot_be_known_is_told(tmp_path):
    save_subject(tmp_path, "none")
    result = eit_oed.import_head(tmp_path, tmp_path / "head.npz")
    assert "frames may differ" in " ".join(result["warnings"])


def test_fiducials_move_with_their_surfaces(tmp_path):
    marks = CENTRE + np.array([[0, 99, -25], [-76, -2, -30], [76, -2, -30.0]])
    own = transform(np.linalg.inv(save_subject(tmp_path, "footer")), marks)
    given = dict(zip(("NAS", "LPA", "RPA"), own, strict=True))
    eit_oed.import_head(tmp_path, tmp_path / "head.npz", fiducials=given)
    head = read_head(tmp_path / "head.npz")
    np.testing.assert_allclose(transform(head.scan.matrix, head.fiducials[:3]), marks, atol=0.01)


def test_any_surface_in_a_subjects_bem_folder_is_in_its_surface_ras(tmp_path):
    to_own = np.linalg.inv(save_subject(tmp_path, "mri"))
    paths = [tmp_path / "bem" / f"{name}.tri" for name in BEM]
    for path, (nodes, triangles) in zip(paths, surfaces(), strict=True):
        path.write_bytes(WRITERS["mne.tri"](transform(to_own, nodes), triangles))
    assert_holds_the_surfaces(source := read_anatomy(paths))
    assert source.framed_by.endswith("T1.mgz")


def test_another_subjects_volume_is_not_used(tmp_path):
    save_subject(tmp_path, "mri")
    assert read_anatomy([(tmp_path / "bem").rename(tmp_path / "patient-2")]).from_file is None


def test_surfaces_in_different_frames_are_told(tmp_path, caplog):
    save_subject(tmp_path, "footer")
    (tmp_path / "skin.tri").write_bytes(WRITERS["mne.tri"](*surfaces()[0]))
    files = [tmp_path / "skin.tri", *(tmp_path / "bem" / f"{name}.surf" for name in BEM[1:])]
    assert_holds_the_surfaces(read_anatomy(files))
    assert "frames differ" in caplog.text


@pytest.mark.parametrize("form", ["metres", "markups", "scanner"])
def test_fiducials_as_other_programs_give_them(tmp_path, form):
    to_scan = save_subject(tmp_path, "footer")
    eit_oed.import_head(tmp_path, tmp_path / "plain.npz")
    plain = read_head(tmp_path / "plain.npz")
    marks = transform(plain.scan.matrix, landmarks.typical(plain)[:3])
    own, names = transform(np.linalg.inv(to_scan), marks), ("Nz", "LPA", "RPA")
    given = dict(zip(names, marks if form == "scanner" else own / 1e3, strict=True))
    if form == "markups":
        points = [
            {"label": name, "position": (x * [-1, -1, 1]).tolist()}
            for name, x in zip(names, own, strict=True)
        ]
        given = tmp_path / "F.mrk.json"
        given.write_text(json.dumps({"markups": [{"controlPoints": points}]}))
    result = eit_oed.import_head(tmp_path, tmp_path / "head.npz", fiducials=given)
    head = read_head(tmp_path / "head.npz")
    np.testing.assert_allclose(transform(head.scan.matrix, head.fiducials[:3]), marks, atol=0.01)
    assert any("--fiducials" in text for text in result["warnings"]) == (form != "markups")


def lines(rows, first=None):
    numbered = rows if first is None else [[first + i, *row] for i, row in enumerate(rows)]
    return "".join(" ".join(map(str, row)) + "\n" for row in numbered)


def polydata(nodes, triangles, binary=False):
    cells = np.column_stack([np.full(len(triangles), 3), triangles])
    parts = [lines(nodes).encode(), lines(cells).encode()]
    if binary:
        parts = [nodes.astype(">f4").tobytes(), cells.astype(">i4").tobytes()]
    start = f"# vtk DataFile Version 3.0\nhead\n{'BINARY' if binary else 'ASCII'}\nDATASET POLYDATA"
    return (
        f"{start}\nPOINTS {len(nodes)} float\n".encode()
        + parts[0]
        + f"\nPOLYGONS {len(cells)} {cells.size}\n".encode()
        + parts[1]
    )


WRITERS = {
    "text.vtk": polydata,
    "binary.vtk": lambda x, t: polydata(x, t, binary=True),
    "mne.tri": lambda x, t: f"{len(x)}\n{lines(x)}{len(t)}\n{lines(t + 1)}".encode(),
    "numbered.tri": lambda x, t: f"{len(x)}\n{lines(x, 1)}{len(t)}\n{lines(t + 1, 1)}".encode(),
}


@pytest.mark.parametrize("name", WRITERS)
def test_surfaces_that_meshio_does_not_read(tmp_path, name):
    paths = [tmp_path / f"{k}-{name}" for k in range(3)]
    for path, surface in zip(paths, surfaces(), strict=True):
        path.write_bytes(WRITERS[name](*surface))
    assert_holds_the_surfaces(read_anatomy(paths))


@pytest.mark.parametrize("polygons", [b"", b"POLYGONS 1 4\n3 0 1 5\n"])
def test_triangle_strips(tmp_path, polygons):
    nodes = np.array([[k // 2, k % 2, k * k] for k in range(6)], dtype=float)
    start = polydata(nodes, np.empty((0, 3), int)).split(b"POLYGONS")[0]
    (tmp_path / "a.vtk").write_bytes(start + polygons + b"TRIANGLE_STRIPS 1 6\n5 0 1 2 3 4\n")
    triangles = [[0, 1, 5]] * bool(polygons) + [[0, 1, 2], [1, 2, 3], [2, 3, 4]]
    np.testing.assert_array_equal(read_anatomy([tmp_path / "a.vtk"]).surfaces[1], nodes[triangles])


SPACE = (
    b'<FieldData><Array type="String" Name="SPACE" format="ascii">76 80 83 0</Array></FieldData>'
)
STATED = {
    "stl": (b"solid", b"solid 3D Slicer output. SPACE=LPS"),
    "ply": (b"comment ", b"comment SPACE=LPS\ncomment "),
    "obj": (b"# ", b"# 3D Slicer output. SPACE=LPS\n# "),
    "vtk": (b"written by", b"SPACE=LPS"),
    "vtu": (b"<Piece", SPACE + b"<Piece"),
}


@pytest.mark.parametrize("suffix", STATED)
def test_the_space_that_a_surface_states(tmp_path, suffix):
    path, cells = tmp_path / f"a.{suffix}", [("triangle", np.array([[0, 1, 2]], np.int32))]
    meshio.write(path, meshio.Mesh(np.eye(3), cells))
    assert read_anatomy([path]).axes is None
    path.write_bytes(path.read_bytes().replace(*STATED[suffix], 1))
    assert read_anatomy([path]).axes == "LPS"


def test_fieldtrips_boundaries(tmp_path):
    boundaries = np.array([(x, t + 1.0) for x, t in surfaces()], [("pos", "O"), ("tri", "O")])
    scipy.io.savemat(tmp_path / "bnd.mat", {"bnd": boundaries})
    assert_holds_the_surfaces(read_anatomy([tmp_path / "bnd.mat"]))


def test_iso2meshs_faces_and_fieldtrips_volume(tmp_path):
    paths = [tmp_path / f"{name}.mat" for name in BEM]
    for path, (nodes, triangles) in zip(paths, surfaces(), strict=True):
        faces = np.column_stack([triangles + 1, np.ones(len(triangles))])
        scipy.io.savemat(path, {"node": nodes, "face": faces})
    assert_holds_the_surfaces(read_anatomy(paths))
    scipy.io.savemat(paths[0], {"seg": {"dim": [2, 2, 2], "transform": np.eye(4)}})
    with pytest.raises(InputError, match="ft_write_mri"):
        read_anatomy(paths[:1])


@pytest.mark.parametrize(
    ("name", "remedy"), [("a.mha", "3D Slicer"), ("a.dcm", "whole folder"), ("a.vtp", "ParaView")]
)
def test_a_known_kind_is_named_and_never_called_damaged(tmp_path, name, remedy):
    (tmp_path / name).write_bytes(b"\0\1")
    with pytest.raises(InputError, match=remedy) as error:
        read_anatomy([tmp_path / name])
    assert "damaged" not in str(error.value)


def shells(*layers):
    """Return nested ellipsoids, from pairs of a label and the depth in mm at which it starts."""
    volume = np.zeros(X.shape[:3], np.uint8)
    for label, depth in layers:
        volume[np.linalg.norm(X / (np.array([78, 96, 84]) - depth), axis=-1) < 1] = label
    return volume


def save(path, volume, affine=GRID):
    nibabel.save(nibabel.Nifti1Image(volume, affine), path)
    return path


def tissues(*paths):
    return by_nesting(read_anatomy(paths), uniform=False).tissues


@pytest.mark.parametrize("number", [6, 8, 11])
def test_what_lies_inside_the_skull_is_never_skull(tmp_path, number):
    volume = shells((5, 0), (7, 7), (3, 14), (2, 17), (1, 23))
    volume[np.linalg.norm(X - [35, 0, 25], axis=-1) < 16] = number
    volume[np.linalg.norm(X - [0, -40, 45], axis=-1) < 6] = 9
    lesion = np.isin(volume, (9, number))
    result = eit_oed.import_head(save(tmp_path / "scan.nii", volume), tmp_path / "head.npz")
    head = read_head(tmp_path / "head.npz")
    assert (
        head.tissue_at(transform(np.linalg.inv(head.scan.matrix), np.array([[35.0, 0, 25]])))
        == BRAIN
    )
    rays = chart.from_vectors(transform(np.linalg.inv(head.scan.matrix), X[lesion]))
    assert np.max(head.radius(rays, SKULL) - head.radius(rays, BRAIN)) < 0.0078
    assert result["head"]["tissues"]["skull"]["thickness"] == pytest.approx(0.007, abs=4e-4)
    assert f"Label {number}" in " ".join(result["warnings"])


def test_csf_that_was_left_unlabelled_is_csf(tmp_path):
    volume = shells((1, 0), (2, 7), (0, 14), (3, 18), (4, 34))
    result = eit_oed.import_head(save(tmp_path / "scan.nii", volume), tmp_path / "head.npz")
    fluid = 8e-9 * np.sum(shells((1, 14), (0, 18)))
    assert result["head"]["tissues"]["csf"]["volume"] == pytest.approx(fluid, rel=0.1)
    assert "have no label, and count as CSF" in " ".join(result["warnings"])


def test_fsls_numbers_are_not_taken_for_spms(tmp_path):
    path = save(tmp_path / "scan.nii", shells((5, 0), (4, 7), (1, 14), (2, 17), (3, 28)))
    assert tissues(path) == {5: SCALP, 4: SKULL, 1: CSF, 2: GREY, 3: WHITE}


@pytest.mark.parametrize(
    ("depth", "inner"), [(18, [CSF, BRAIN]), (25, [BRAIN, BRAIN]), (32, [GREY, WHITE])]
)
def test_two_labels_inside_the_skull(tmp_path, caplog, depth, inner):
    found = tissues(save(tmp_path / "scan.nii", shells((1, 0), (2, 7), (3, 14), (4, depth))))
    assert [found[3], found[4]] == inner
    assert ("cannot be told apart" in caplog.text) == (inner[0] == BRAIN)


def test_spongy_bone_is_not_taken_for_csf(tmp_path):
    volume = shells((1, 0), (2, 7), (3, 10), (2, 14), (4, 17))
    with pytest.raises(InputError, match=r"spongy bone.*--labels"):
        tissues(save(tmp_path / "scan.nii", volume))


@pytest.mark.parametrize(
    ("layer", "towards", "told"),
    [(2, [-0.3, -0.85, -0.45], "skull is missing"), (1, [0, 0, 1], "scalp is missing")],
)
def test_a_missing_patch_is_told_wherever_electrodes_go(tmp_path, layer, towards, told):
    volume = shells((1, 0), (2, 7), (3, 14))
    cone = X @ unit(np.array(towards, float)) > np.cos(0.3) * np.linalg.norm(X, axis=-1)
    volume[cone & (volume == layer)] = layer - 1
    path = save(tmp_path / "scan.nii", volume)
    assert told in " ".join(eit_oed.import_head(path, tmp_path / "head.npz")["warnings"])


def test_the_sites_follow_a_head_that_lay_rolled():
    upright, points = builtin.adult_whole(), chart.spiral(6000, -1.0)
    roll = Rotation.from_euler("y", 15, degrees=True).as_matrix()
    before = chart.from_vectors(chart.directions(points) @ roll)
    layers = [
        radii.fit(points, upright.radius(before, k), np.ones(len(points)), 1e-3, closed=True)
        for k in range(3)
    ]
    found, usual = (
        atlas.site(head, "left temporal lobe")[0] for head in (Head("", np.stack(layers)), upright)
    )
    np.testing.assert_allclose(found, usual @ roll.T, atol=0.002)


@pytest.mark.parametrize(
    ("layers", "doubt"),
    [
        (((1, 0), (2, 3), (3, 7), (4, 14), (5, 17)), "may be fat"),
        (((1, 14), (2, 17), (3, 22)), "brain without skull"),
    ],
)
def test_layers_that_no_head_has_draw_a_question(tmp_path, layers, doubt):
    with pytest.raises(InputError, match=rf"{doubt}.*label 1, \d+ mL, 3\.\d mm thick.*--labels"):
        tissues(save(tmp_path / "scan.nii", shells(*layers)))


@pytest.mark.parametrize("form", ["labels", "maps", "scaled"])
def test_spms_tissues_with_their_air(tmp_path, form):
    volume = shells((6, -200), (5, 0), (4, 7), (3, 14), (1, 17), (2, 23))
    if form == "maps":
        blurred = (ndimage.uniform_filter(np.float32(volume == n), 2) for n in range(1, 7))
        paths = [save(tmp_path / f"c{n}T1.nii", p) for n, p in enumerate(blurred, 1)]
    else:
        paths = [
            save(tmp_path / "scan.nii", volume * (np.float32(1.01) if form == "scaled" else 1))
        ]
    assert tissues(*paths) == {5: SCALP, 4: SKULL, 3: CSF, 1: GREY, 2: WHITE}


def test_three_masks_in_any_order(tmp_path):
    paths = [save(tmp_path / f"{depth}.nii", shells((1, depth))) for depth in (7, 14, 0)]
    assert tissues(*paths) == {1: SKULL, 2: BRAIN, 3: SCALP}


@pytest.fixture(scope="module")
def head(tmp_path_factory):
    folder = tmp_path_factory.mktemp("head")
    eit_oed.import_head(save(folder / "scan.nii", *segmentation()), folder / "head.npz", dome=True)
    return folder / "head.npz"


def roi_of(head, mask):
    result = eit_oed.evaluate(tiny(head={"model": head}, roi={"mask": mask}))
    centroid = transform(read_head(head).scan.matrix, np.array(result["roi"]["centroid"]))
    return result["roi"]["volume"], centroid, " ".join(result["warnings"])


@pytest.mark.parametrize("top", [1.00000006, 1.2, 255])
def test_a_probability_mask_ends_at_one_half(head, tmp_path, top):
    chance = 1 / (1 + np.exp((np.linalg.norm(X - [30, -15, 45], axis=-1) - 15) / 2))
    values = np.float32(chance * (255 if top == 255 else 1))
    values[70, 48, 77] = top  # as after a spline
    volume, centroid, _ = roi_of(head, save(tmp_path / "mask.nii", values))
    assert volume == pytest.approx(4 / 3 * np.pi * 0.015**3, rel=0.08)
    np.testing.assert_allclose(centroid, [30, -15, 45], atol=1)


def test_many_labels_of_a_mask_are_no_grades(head, tmp_path):
    values = np.uint8(np.linalg.norm(X - [-30, -15, 45], axis=-1) < 15)
    for label in range(2, 12):
        values[70, 35 + 2 * label, 75] = label
    volume, centroid, warnings = roi_of(head, save(tmp_path / "mask.nii", values))
    assert volume == pytest.approx(4 / 3 * np.pi * 0.015**3, rel=0.08)
    assert centroid[0] == pytest.approx(-30, abs=1)
    assert "all count as lesion" in warnings


def test_a_graded_mask_in_bytes_tells_of_the_part_that_it_loses(head, tmp_path):
    left, right = (np.exp(-np.sum((X - [x, -15, 45]) ** 2, axis=-1) / 200) for x in (-30, 30))
    _, centroid, warnings = roi_of(
        head, save(tmp_path / "m.nii", np.uint8(90 * left + 255 * right))
    )
    assert centroid[0] == pytest.approx(30, abs=1)
    assert "separate parts" in warnings


def test_a_header_that_contradicts_itself_is_told(head, tmp_path):
    image = nibabel.Nifti1Image(np.uint8(np.linalg.norm(X - [-34, -20, 40], axis=-1) < 12), GRID)
    image.set_qform(np.diag([-1, 1, 1, 1]) @ GRID, 1, update_affine=False)
    nibabel.save(image, tmp_path / "mask.nii")
    _, centroid, warnings = roi_of(head, tmp_path / "mask.nii")
    assert centroid[0] == pytest.approx(-34, abs=1)
    assert "(-34, -20, 40), but its qform at (34, -20, 40)" in warnings


def test_analyze_has_no_orientation(tmp_path, caplog):
    nibabel.save(nibabel.AnalyzeImage(shells((1, 0)), GRID), tmp_path / "scan.img")
    read_anatomy([tmp_path / "scan.img"])
    assert "left and right may be swapped" in caplog.text


def test_the_bones_of_the_face_stay_bone(tmp_path):
    volume, jaw = shells((1, 0), (2, 7), (3, 14)), np.linalg.norm(X - [0, 62, -72], axis=-1)
    volume[(jaw < 34) & (volume == 0)] = 1
    volume[(jaw < 14) & (volume == 1)] = 2
    path = tmp_path / "head.npz"
    found = eit_oed.import_head(save(tmp_path / "scan.nii", volume), path)["head"]["tissues"]
    assert found["scalp"]["bone"] == pytest.approx(4 / 3 * np.pi * 0.014**3, rel=0.25)
    conductor = setup.prepare(loading.load(tiny(head={"model": path})), SELF).conductors[0]
    mesh = remeshed.mesh_for(conductor, small_design().points, SELF)
    away = np.linalg.norm(
        transform(conductor.head.scan.matrix, mesh.centres) - [0, 62, -72], axis=1
    )
    sigma, soft = conductor.medium(mesh).sigma[:, 0], mesh.layers == SCALP
    np.testing.assert_allclose(sigma[soft & (away > 30)], 0.2)
    assert sigma[soft & (away < 14)].min() == pytest.approx(0.06, rel=0.1)
