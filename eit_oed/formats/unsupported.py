"""Kinds of file that are known but not read, and how to convert each."""

from pathlib import Path

from eit_oed.errors import InputError

_AS_TABLE = "Save it as .xlsx or .csv."
_AS_NIFTI = "Open it in 3D Slicer or ITK-SNAP, and save it as .nii.gz."
_AS_DICOM = "import-head takes a CT's whole folder. Save a mask as .nii.gz or .seg.nrrd."
_AS_MESH = "Open it in ParaView, and save it as .vtu, .ply or .stl."
_AS_POSITIONS = "Export the positions as a table of name, x, y and z."
_UNPACK = "Unpack it first."
_KINDS = {
    **dict.fromkeys((".dcm", ".ima"), ("a DICOM file", _AS_DICOM)),
    ".par": ("a Philips PAR/REC image", "Convert it with dcm2niix, and segment it."),
    **dict.fromkeys((".nrrd", ".nhdr"), ("an NRRD volume", "Check that it is the right file.")),
    **dict.fromkeys((".mha", ".mhd"), ("a MetaImage volume", _AS_NIFTI)),
    ".mnc": ("a MINC volume", "Convert it with mnc2nii."),
    **dict.fromkeys((".brik", ".head"), ("an AFNI volume", "Convert it with 3dAFNItoNIFTI.")),
    ".vti": ("a VTK image", _AS_NIFTI),
    ".vtp": ("an XML PolyData surface", _AS_MESH),
    **dict.fromkeys((".xdmf", ".xmf"), ("an XDMF mesh", _AS_MESH)),
    **dict.fromkeys((".h5", ".hdf5"), ("an HDF5 file", "Export the mesh or table that it holds.")),
    **dict.fromkeys((".step", ".stp", ".iges"), ("a CAD model", "Export its surfaces as .stl.")),
    ".fif": (
        "an MNE file",
        "Write a BEM's surfaces with mne.read_bem_surfaces and mne.write_surface.",
    ),
    ".geom": ("OpenMEEG's list of surfaces", "Name the .tri files themselves."),
    ".xls": ("an Excel 97 workbook", _AS_TABLE),
    ".xlsb": ("a binary Excel workbook", _AS_TABLE),
    ".ods": ("an OpenDocument spreadsheet", _AS_TABLE),
    ".numbers": ("a Numbers spreadsheet", _AS_TABLE),
    **dict.fromkeys((".docx", ".doc", ".rtf", ".pdf"), ("a document", "Save it as plain text.")),
    **dict.fromkeys(
        (".npy", ".npz"), ("a NumPy array", "Write it with numpy.savetxt and a header.")
    ),
    **dict.fromkeys((".zip", ".tar", ".tgz", ".7z", ".gz"), ("an archive", _UNPACK)),
    ".set": ("an EEGLAB data set", "Save its channel locations as .ced."),
    ".mff": ("an EGI recording", "Name the coordinates.xml inside it."),
    **dict.fromkeys((".edf", ".bdf", ".vhdr", ".eeg"), ("an EEG recording", _AS_POSITIONS)),
    ".mat": ("a MAT file", _AS_POSITIONS),
}


def refuse_known(path: Path, what: str, *, export: str | None = None) -> None:
    """Raise an error that names a file's kind, if that is known and not read as `what`.

    With `export`, the file is to hold measurements. That is then the remedy, unless the file only
    needs to be saved again or unpacked, and gzip is read.
    """
    name = Path(path.name.lower().removesuffix(".gz") if export else path.name.lower())
    if kind := _KINDS.get(name.suffix):
        remedy = kind[1] if export is None or kind[1] in (_AS_TABLE, _UNPACK) else export
        raise InputError(f"{path} is {kind[0]}, which is not read as {what}. {remedy}")
