"""DICOM folders as hospitals export them. The slices are tiny: only their reading is tested."""

import copy
import io
import logging

import gdcm
import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom import Dataset, uid
from pydicom.fileset import FileSet
from scipy import ndimage
from scipy.spatial.transform import Rotation

from eit_oed import InputError
from eit_oed.anatomy.ct import quality
from eit_oed.anatomy.ct.grid import resample
from eit_oed.arrays import transform
from eit_oed.formats.scans import ct_scans
from eit_oed.formats.scans.dicom import headers, traits

SECRETS = {
    "PatientName": "Zzname^Zzgiven",
    "PatientID": "ZZID4711",
    "PatientBirthDate": "19310203",
    "StudyDate": "20190405",
    "StudyTime": "060708",
    "StudyID": "ZZSTUDY",
    "AccessionNumber": "ZZACC",
    "InstitutionName": "Zzclinic",
    "SeriesDescription": "Zzdescription",
    "StudyInstanceUID": "1.2.3.987654321",
}
SHAPE, SPACING = (24, 32), (2.0, 1.5)
SLOPES = np.array([3.0, -2.0, 4.0])
"""The scanned object's Hounsfield units are linear in RAS, so a misplaced slice shows."""


def slice_at(height, tilt=0.0, series=2, **tags):
    along, down = Rotation.from_euler("x", tilt, degrees=True).apply(np.eye(3)[:2])
    corner = np.array([-20.0, -30.0, height])
    rows, columns = np.indices(SHAPE)[..., None]
    lps = corner + rows * SPACING[0] * down + columns * SPACING[1] * along
    dataset = Dataset()
    dataset.update(
        SECRETS
        | {
            "SOPClassUID": uid.CTImageStorage,
            "Modality": "CT",
            "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"],
            "SeriesNumber": series,
            "SeriesInstanceUID": f"1.2.3.{series}",
            "InstanceNumber": 1,
            "ImagePositionPatient": corner.tolist(),
            "ImageOrientationPatient": np.round([*along, *down], 8).tolist(),
            "PixelSpacing": list(SPACING),
            "RescaleSlope": 1,
            "RescaleIntercept": -1024,
        }
        | tags
    )
    stored = np.rint(lps * [-1, -1, 1] @ SLOPES + 1024).astype(np.uint16)
    dataset.set_pixel_data(stored, "MONOCHROME2", 16)
    return dataset


def stack(heights=range(0, 130, 10), **options):
    return [slice_at(float(height), **options) for height in heights]


def export(folder, datasets):
    """Write files whose names and subfolders say nothing of their order."""
    order = np.random.default_rng(0).permutation(len(datasets))
    for k, dataset in zip(order, datasets, strict=True):
        (path := folder / f"ZZ{k % 3}" / f"IM{k}").parent.mkdir(parents=True, exist_ok=True)
        dataset.save_as(path, enforce_file_format=True)
    return folder


def opened(path, series=None):
    return ct_scans.from_dicom(ct_scans.dicom_files([path]), series)


def images(path):
    return np.array(list(opened(path).slices.images))


def assert_in_place(ct):
    """Away from the scan's edge, each voxel has the value of its place in the patient."""
    grid = resample(ct.slices)
    inner = ndimage.binary_erosion(grid.seen, iterations=6)
    assert inner.sum() > 30_000
    x = transform(grid.affine, np.argwhere(inner).astype(float))
    assert np.percentile(np.abs(grid.values[inner] - x @ SLOPES), 99) < 1


@pytest.mark.parametrize("tilt", [0, 18.5, -25])
def test_tilted_slices_with_uneven_gaps_lie_where_they_were_taken(tmp_path, caplog, tilt):
    heights = [*range(0, 40, 4), *range(40, 110, 7)]
    assert_in_place(opened(export(tmp_path, stack(heights, tilt=tilt, GantryDetectorTilt=0))))
    assert caplog.text == ""


def test_a_repeated_and_a_missing_slice_are_told(tmp_path, caplog):
    heights = [*range(0, 50, 5), 20, *range(55, 100, 5)]
    assert_in_place(opened(export(tmp_path, stack(heights))))
    assert "repeats 1 of its slices" in caplog.text
    assert "a gap of 10.0 mm after slice 10" in caplog.text


@pytest.mark.parametrize(
    ("kind", "slope", "intercept", "mark"),
    [(np.int16, 1, 0, -2000), (np.int16, 0.5, -100, 30000), (np.uint16, 1, -1024, 65000)],
)
def test_signed_pixels_rescaling_and_padding(tmp_path, kind, slope, intercept, mark):
    datasets, expected = stack(), []
    for dataset in datasets:
        expected.append(dataset.pixel_array - 1024.0)
        stored = ((expected[-1] - intercept) / slope).astype(kind)
        stored[:3], expected[-1][:3] = mark, np.nan
        dataset.set_pixel_data(stored, "MONOCHROME2", 16)
        dataset.RescaleSlope, dataset.RescaleIntercept = slope, intercept
        dataset.add_new("PixelPaddingValue", "SS" if kind == np.int16 else "US", mark)
    np.testing.assert_array_equal(images(export(tmp_path, datasets)), expected)


@pytest.mark.parametrize(
    "syntax",
    [
        "ImplicitVRLittleEndian",
        "ExplicitVRBigEndian",
        "DeflatedExplicitVRLittleEndian",
        "RLELossless",
        "JPEGLosslessProcess14_1",
        "JPEGLSLossless",
        "JPEG2000Lossless",
    ],
)
def test_transfer_syntaxes_give_the_same_pixels_and_hash(tmp_path, syntax):
    plain = opened(export(tmp_path, stack([0, 5, 10])))
    expected = list(plain.slices.images)
    for path in tmp_path.glob("*/*"):
        reader, change = gdcm.ImageReader(), gdcm.ImageChangeTransferSyntax()
        reader.SetFileName(str(path))
        assert reader.Read()
        change.SetTransferSyntax(gdcm.TransferSyntax(getattr(gdcm.TransferSyntax, syntax)))
        change.SetInput(reader.GetImage())
        assert change.Change()
        writer = gdcm.ImageWriter()
        writer.SetFileName(str(path))
        writer.SetFile(reader.GetFile())
        writer.SetImage(change.GetOutput())
        assert writer.Write()
        assert pydicom.dcmread(path).file_meta.TransferSyntaxUID != uid.ExplicitVRLittleEndian
    ct = opened(tmp_path)
    np.testing.assert_array_equal(list(ct.slices.images), expected)
    assert ct.digest() == plain.digest()


def test_files_without_a_preamble(tmp_path):
    for k, dataset in enumerate(datasets := stack()):
        del dataset.file_meta
        dataset.save_as(tmp_path / f"1.2.840.{k}", implicit_vr=True, little_endian=True)
    assert len(datasets) == len(opened(tmp_path).slices.planes)
    assert_in_place(opened(tmp_path))


def enhanced(datasets):
    def group(source, **sequences):
        result = Dataset()
        for sequence, keys in sequences.items():
            setattr(result, sequence, [item := Dataset()])
            item.update({key: source.get(key) for key in keys})
        return result

    shared = {
        "PlaneOrientationSequence": ["ImageOrientationPatient"],
        "PixelMeasuresSequence": ["PixelSpacing"],
        "PixelValueTransformationSequence": ["RescaleSlope", "RescaleIntercept"],
    }
    own = {"PlanePositionSequence": ["ImagePositionPatient"]}
    result = copy.deepcopy(datasets[0])
    result.SOPClassUID = uid.EnhancedCTImageStorage
    result.set_pixel_data(np.array([d.pixel_array for d in datasets]), "MONOCHROME2", 16)
    result.SharedFunctionalGroupsSequence = [group(result, **shared)]
    result.PerFrameFunctionalGroupsSequence = [group(d, **own) for d in datasets]
    for keys in (shared | own).values():
        for key in keys:
            delattr(result, key)
    return result


@pytest.mark.parametrize("compressed", [False, True])
def test_an_enhanced_file_with_its_frames_from_the_top_down(tmp_path, compressed):
    dataset = enhanced(stack(tilt=12)[::-1])
    if compressed:
        dataset.compress(uid.RLELossless)
    assert_in_place(opened(next(export(tmp_path, [dataset]).glob("*/*"))))


def examination():
    report = Dataset()
    report.update(SECRETS | {"SOPClassUID": uid.BasicTextSRStorage, "Modality": "SR"})
    report.SOPInstanceUID, report.file_meta = "1.2.3.4", pydicom.FileMetaDataset()
    report.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    return [
        slice_at(0.0, 90, series=1, ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"]),
        *stack(),
        *stack(range(0, 125, 5), series=3, ConvolutionKernel="H70h"),
        *stack(range(0, 125, 5), series=4, ContrastBolusAgent="Zzagent"),
        *stack(range(0, 20, 2), series=5),
        *stack(range(0, 200, 8), series=6, BodyPartExamined="CHEST"),
        report,
    ]


def test_the_series_that_suits_is_chosen_and_another_can_be_named(tmp_path, caplog):
    export(tmp_path, examination())
    (tmp_path / "README.TXT").write_text("A viewer's notes")
    (tmp_path / "._IM1").write_bytes(b"\0" * 128 + b"DICM")
    source = opened(tmp_path).source
    assert "series 2 (13 slices, 10 mm apart), which has a kernel for soft tissue" in source
    assert "series 3 (25 slices, 5 mm apart, for bone)" in source
    assert caplog.text == ""
    assert len(opened(tmp_path, "4").slices.planes) == 25
    assert "Series 4 was taken with contrast" in caplog.text
    with pytest.raises(InputError, match=r"--series 9 is not among.*series 6.*another body part"):
        opened(tmp_path, "9")


def test_a_stack_in_two_series_is_joined(tmp_path):
    ct = opened(export(tmp_path, stack(range(0, 48, 4)) + stack(range(50, 130, 8), series=3)))
    assert "series 2+3 (22 slices" in ct.source
    assert_in_place(ct)


def test_the_latest_of_two_examinations_is_taken(tmp_path, caplog):
    later = {"StudyDate": "20190406", "StudyInstanceUID": "1.2.4"}
    ct = opened(export(tmp_path, stack(range(0, 125, 5)) + stack(**later)))
    assert len(ct.slices.planes) == 13
    assert "more than one examination" in caplog.text


@pytest.mark.parametrize(
    "other", [{"StudyDate": ""}, {"StudyTime": ""}, {}], ids=["no date", "no time", "the same"]
)
def test_examinations_of_unknown_order_need_a_choice(tmp_path, other):
    export(tmp_path, stack(range(0, 125, 5)) + stack(StudyInstanceUID="1.2.4", series=3, **other))
    with pytest.raises(InputError, match=r"do not tell which is the latest.*series 2.*series 3"):
        opened(tmp_path)
    assert len(opened(tmp_path, "3").slices.planes) == 13


def test_an_undated_examination_is_not_called_earlier(tmp_path, caplog):
    undated = {"StudyInstanceUID": "1.2.4", "StudyDate": "", "ContrastBolusAgent": "Zzagent"}
    assert "series 2 (" in opened(export(tmp_path, stack() + stack(series=3, **undated))).source
    assert "may not be from the latest" in caplog.text


def item(**tags):
    (result := Dataset()).update(tags)
    return result


@pytest.mark.parametrize(
    ("contrast", "descriptions"),
    [
        (True, "HEAD W CONTRAST;Head w/ contrast;Post contrast;with IV;Schaedel KM 1.0;HEAD_POST"),
        (True, "CTA;head +C;Head C+;CECT;crane avec injection;TC con contraste;HEAD W;CE 5mm"),
        (False, "HEAD W/O CONTRAST;head wo iv contrast;Non-contrast;NONCONTRAST;pre_contrast;NCCT"),
        (False, "Schaedel ohne KM;sans injection;unenhanced;post fossa;post op;C-;Head 0.5 cm"),
        (False, "HEAD W/WO CONTRAST;Head w/o and w contrast;with and without IV contrast;Head WO"),
    ],
)
def test_contrast_by_the_description(contrast, descriptions):
    found = {d: traits.stated([item(SeriesDescription=d)]) for d in descriptions.split(";")}
    assert found == dict.fromkeys(found, {"contrast"} if contrast else set())


AXIAL = ["ORIGINAL", "PRIMARY", "AXIAL"]


@pytest.mark.parametrize(
    ("tags", "note"),
    [
        ({"SeriesDescription": "HEAD W CONTRAST"}, "with contrast"),
        ({"ContrastBolusAgent": "", "ContrastBolusVolume": 80}, "with contrast"),
        ({"ContrastBolusRoute": "IV"}, "with contrast"),
        ({"ImageType": [*AXIAL, "MAT_SPECIFIC"], "RescaleType": "HU"}, "a map of a material"),
        ({"SeriesDescription": "Iodine no Water"}, "a map of a material"),
        ({"ImageType": [*AXIAL, "VMI"]}, "computed from several energies"),
        ({"RescaleType": "HU_MOD"}, "computed from several energies"),
        ({"RescaleType": "mg/ml"}, "not in Hounsfield units"),
    ],
)
def test_a_thinner_rival_is_passed_over_for_what_its_header_says(tmp_path, tags, note):
    ct = opened(export(tmp_path, stack() + stack(range(0, 125, 8), series=1, **tags)))
    assert ct.source.startswith("DICOM series 2 (13 slices, 10 mm apart)")
    assert ct.source.endswith(f"series 1 (16 slices, 8 mm apart, {note})")


@pytest.mark.parametrize(
    ("groups", "sequence", "tags", "note"),
    [
        ("Shared", "CTReconstruction", {"ConvolutionKernelGroup": "BONE"}, "for bone"),
        ("Shared", "UnassignedSharedConvertedAttributes", {"ConvolutionKernel": "H70"}, "for bone"),
        ("PerFrame", "CTImageFrameType", {"FrameType": [*AXIAL, "MAT_SPECIFIC"]}, "material"),
        ("PerFrame", "ContrastBolusUsage", {"ContrastBolusAgentAdministered": "YES"}, "contrast"),
    ],
)
def test_an_enhanced_rival_is_judged_by_its_groups(tmp_path, groups, sequence, tags, note):
    rival = enhanced(stack(range(0, 125, 8), series=3))
    for group in rival.get(f"{groups}FunctionalGroupsSequence"):
        setattr(group, f"{sequence}Sequence", [item(**tags)])
    source = opened(export(tmp_path, [*stack(), rival])).source
    assert source.startswith("DICOM series 2 ")
    assert source.endswith(f"{note})")


def test_empty_contrast_tags_and_hounsfields_name_do_no_harm(tmp_path, caplog):
    tags = {"ContrastBolusAgent": "", "ContrastBolusVolume": 0, "RescaleType": "Hounsfield Units"}
    assert_in_place(opened(export(tmp_path, stack(**tags))))
    assert caplog.text == ""


@pytest.mark.parametrize("modality", ["CT", "SEG"])
def test_the_limit_on_slices_is_for_the_chosen_series(tmp_path, monkeypatch, modality):
    monkeypatch.setattr(headers, "MOST_SLICES", 20)
    export(tmp_path, [*stack(), enhanced(stack(range(0, 125, 5), series=3, Modality=modality))])
    assert len(opened(tmp_path).slices.planes) == 13
    with pytest.raises(InputError, match="limit is 20" if modality == "CT" else "not among"):
        opened(tmp_path, "3")


@pytest.mark.parametrize(
    "tags",
    [
        {"SOPClassUID": uid.SecondaryCaptureImageStorage},
        {"ImageType": ["DERIVED", "SECONDARY", "SCREEN SAVE"]},
    ],
)
def test_a_screen_capture_replaces_no_slice(tmp_path, caplog, tags):
    page = slice_at(60.0, InstanceNumber=999, **tags)
    page.set_pixel_data(np.zeros(SHAPE, np.uint16), "MONOCHROME2", 16)
    ct = opened(export(tmp_path, [*stack(), page]))
    assert ct.source == "DICOM series 2 (13 slices, 10 mm apart), the only CT series"
    assert_in_place(ct)
    assert caplog.text == ""


def test_slices_that_each_have_a_series_of_their_own(tmp_path, caplog):
    for k, dataset in enumerate(datasets := stack()):
        dataset.SeriesInstanceUID = f"1.2.9.{k}"
    assert_in_place(opened(export(tmp_path, datasets)))
    assert "13 slices each claim a series of their own" in caplog.text
    for k, dataset in enumerate(datasets):
        dataset.FrameOfReferenceUID = f"1.2.8.{k}"
    with pytest.raises(InputError, match=r"13 CT slices share no series.*anonymiser"):
        opened(export(tmp_path, datasets))


def test_values_that_are_no_hounsfield_units_are_refused_with_their_cause(tmp_path):
    for dataset in (datasets := stack()):
        del dataset.RescaleIntercept, dataset.RescaleSlope
    with pytest.raises(InputError, match=r"no Hounsfield units.*lacks RescaleIntercept"):
        images(export(tmp_path, datasets))
    for dataset in datasets:  # signed values need no tags
        dataset.set_pixel_data(np.full(SHAPE, -1000, np.int16), "MONOCHROME2", 16)
    assert np.all(images(export(tmp_path, datasets)) == -1000)
    for dataset in (datasets := stack(RescaleIntercept=0)):
        dataset.set_pixel_data(np.zeros(SHAPE, np.uint8), "MONOCHROME2", 8)
    with pytest.raises(InputError, match=r"256 grey levels.*no Hounsfield units"):
        opened(export(tmp_path, datasets))


def test_a_dicomdir_stands_for_its_folder(tmp_path):
    files = FileSet()
    for dataset in stack():
        files.add(dataset)
    files.write(tmp_path)
    assert_in_place(opened(tmp_path))
    assert_in_place(opened(tmp_path / "DICOMDIR"))


@pytest.mark.parametrize(
    ("datasets", "cause"),
    [
        (lambda: stack() + stack(series=3, PatientID="ZZOTHER"), "more than one patient"),
        (lambda: stack() + stack(series=3, PatientName="Zzother"), "more than one patient"),
        (lambda: stack(Modality="MR"), "is an MRI"),
        (lambda: stack(Modality="PT"), "holds no CT"),
        (lambda: stack(RescaleType="MGML"), "not in Hounsfield units"),
        (lambda: stack(ImageType=[*AXIAL, "MAT_SPECIFIC"]), "map of a material"),
        (lambda: examination()[:1], "scouts"),
    ],
)
def test_refusals_name_the_cause_and_nobody(tmp_path, datasets, cause):
    with pytest.raises(InputError, match=cause) as error:
        opened(export(tmp_path, datasets()))
    assert "zz" not in str(error.value).lower()


def test_a_series_past_the_limits_is_refused_by_its_headers(tmp_path, monkeypatch):
    datasets = stack()
    for dataset in datasets:
        dataset.Rows = dataset.Columns = 8000  # its pixels could not be decoded
    with pytest.raises(InputError, match="832,000,000 pixels, and the limit is"):
        opened(export(tmp_path, datasets))
    monkeypatch.setattr(headers, "MOST_SLICES", 12)
    with pytest.raises(InputError, match="13 slices, and the limit is 12"):
        opened(tmp_path)
    monkeypatch.setattr(headers, "MOST_FILES", 12)
    with pytest.raises(InputError, match="more than 12 files"):
        opened(tmp_path)


def test_a_file_that_is_cut_short_is_named_by_its_place(tmp_path):
    path = next(export(tmp_path, stack()).glob("*/IM3"))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match=r"Slice \d+ of 13 in series 2 cannot be decoded"):
        images(tmp_path)


def test_the_hash_depends_on_the_slices_and_on_no_name(tmp_path):
    folders = {"a": stack(), "b": stack(PatientID="other", series=7), "c": stack(tilt=1)}
    scans = [opened(export(tmp_path / name, datasets)) for name, datasets in folders.items()]
    for ct in scans:
        list(ct.slices.images)
    assert scans[0].digest() == scans[1].digest() != scans[2].digest()


def encoded(dataset):
    dataset.SOPInstanceUID = "1.2.3.5"
    dataset.save_as(buffer := io.BytesIO(), enforce_file_format=True)
    return buffer.getvalue()


SOUND = [encoded(dataset) for dataset in stack([0, 20, 40, 60, 80])]
MULTIFRAME = encoded(enhanced(stack([100, 120])))
PIECES = [
    b"\0",
    b"\xff" * 4,
    b"\\",
    b"-",
    b" ",
    b"9",
    b"nan ",
    b"1e99",
    b"0\\0",
    b"SQ",
    b"UN",
    b"FD",
]


@pytest.mark.parametrize("original", [SOUND[0], MULTIFRAME], ids=["slice", "enhanced"])
@given(data=st.data())
def test_damaged_headers_give_slices_or_an_input_error(tmp_path, caplog, original, data):
    content, end = bytearray(original), original.rindex(b"\xe0\x7f\x10\0") + 12
    for _ in range(data.draw(st.integers(1, 4))):
        at = data.draw(st.integers(132, end))
        piece = data.draw(st.sampled_from(PIECES) | st.binary(min_size=1, max_size=3))
        content[at : at + data.draw(st.sampled_from([len(piece)] * 8 + [0, 10**6]))] = piece
    for k, file in enumerate([content, *SOUND[1:]]):
        (tmp_path / str(k)).write_bytes(file)
    try:
        with caplog.at_level(logging.DEBUG):
            quality.check_extent((ct := opened(tmp_path)).slices)
            assert np.isfinite(resample(ct.slices).values).all()
        said = ct.source
    except InputError as error:
        said = str(error)
    assert [word for word in SECRETS.values() if word in said + caplog.text] == []


@pytest.mark.real_data
def test_real_compressed_slices(data):
    for path in (data / "ct/compressed").iterdir():
        (image,) = opened(path).slices.images
        assert 25 < np.median(image[(image > 0) & (image < 80)]) < 45
