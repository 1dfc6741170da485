"""Every parser of ours, on damaged input. `--hypothesis-profile fuzz` makes it a long run."""

import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import TESTS
from test_electrode_files import CAPS, FORMS
from test_frames import WRITERS
from test_inputs import ELC, ELECTRODES, POTENTIALS, ROWS, STUDY, saved, table
from test_recordings import FOUR, sciospec_frame

from eit_oed import InputError
from eit_oed.formats.electrodes import bids
from eit_oed.formats.electrodes.electrode_files import read_montage
from eit_oed.formats.electrodes.montage import Montage
from eit_oed.formats.heads import segmentations
from eit_oed.formats.heads.head_file import read_head
from eit_oed.formats.recordings import sciospec
from eit_oed.formats.recordings.log import frames_of
from eit_oed.formats.recordings.timeline import time_of
from eit_oed.study import loading as studies
from eit_oed.study.schema import Study


@st.composite
def damaged(draw, original):
    content = bytearray(original if isinstance(original, bytes) else original.encode())
    pieces = st.sampled_from(
        [b"", b",", b";", b"\n", b'"', b"\0", b"-", b"1e999", b"[", b" ", b"\xff", b"9"]
    )
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(content)))
        content[at : at + draw(st.sampled_from([0, 1, 3, 10**6]))] = draw(
            pieces | st.binary(max_size=3)
        )
    return bytes(content)


def streamed_times(path):
    return [time_of(frame) for frame in frames_of(path, FOUR, 1e-3, None, follow=False) if frame]


PARSERS = {
    "study.toml": (STUDY, lambda p: [studies.load(p).prior.std]),
    "cap.csv": (ELECTRODES, lambda p: read_montage(p).positions),
    "cap.elc": (ELC, lambda p: read_montage(p).positions),
    "rows.csv": (ROWS, lambda p: table(p).volts),
    "potentials.csv": (POTENTIALS, lambda p: table(p).protocol.expansion().data),
    "head.npz": (
        (TESTS.parent / "meshes/broad.npz").read_bytes(),
        lambda p: read_head(p).coefficients,
    ),
    "skin.tri": (
        "- 3\n0 0 1 0 0 1\n1 0 0 1 0 0\n0 1 0 0 1 0\n- 1 1 1\n0 1 2\n",
        lambda p: segmentations.read_anatomy([p]).points[1],
    ),
}

PARSERS |= {
    name: (text, lambda p: read_montage(p).positions) for name, text in (FORMS | CAPS).items()
}
PARSERS |= {
    name: (write(np.eye(3), np.array([[0, 1, 2]])), PARSERS["skin.tri"][1])
    for name, write in WRITERS.items()
}
PARSERS |= {
    "frames.csv": ("frame,A,B,M,N,V\n1,1,2,3,4,0.5\n2,1,2,3,4,0.25\n", lambda p: table(p).frames),
    "timed.csv": (
        "time (min),A,B,M,N,V\n0,1,2,3,4,0.5\n1.5,1,2,3,4,0.25\n",
        streamed_times,
    ),
    "dated.csv": (
        "frame;time;A;B;M;N;V\n1;2026-03-01T14:05:00Z;1;2;3;4;0,5\n2;2026-03-01T14:06Z;1;2;3;4;1\n",
        streamed_times,
    ),
    "frame.eit": (sciospec_frame(), lambda p: sciospec.read_frames(p, FOUR, 1e3).frames),
    "F.mrk.json": (
        '{"markups": [{"coordinateSystem": "RAS", "controlPoints": ['
        '{"label": "A", "position": [1, 2, 3]}, {"label": "B", "position": [4, 5, 6]}]}]}',
        PARSERS["cap.csv"][1],
    ),
    "coordsystem.json": (
        '{"EEGCoordinateSystem": "CTF", "FiducialsCoordinates": {"NAS": [1, 2, 3]}}',
        lambda p: [*bids.with_sidecar(Montage([], np.empty((0, 3)), []), p).fiducials.values()],
    ),
}


@pytest.mark.parametrize("name", PARSERS)
@given(data=st.data())
def test_damaged_files_give_numbers_or_an_input_error(tmp_path, name, data):
    original, parse = PARSERS[name]
    path = saved(tmp_path, data.draw(damaged(original)), name)
    try:
        assert np.isfinite(parse(path)).all()
    except InputError as error:
        assert name in str(error)  # noqa: PT017 - either outcome is right


KEYS = [
    f"{section}.{key}"
    for section, field in Study.model_fields.items()
    for key in getattr(field.annotation, "model_fields", ())
]
SCALARS = st.floats() | st.integers() | st.booleans() | st.text(max_size=5)
VALUES = st.recursive(
    SCALARS, lambda v: st.lists(v, max_size=3) | st.dictionaries(st.text(max_size=3), v, max_size=2)
)


@given(overrides=st.dictionaries(st.sampled_from(KEYS), VALUES, min_size=1, max_size=2))
def test_any_value_gives_a_valid_study_or_an_input_error(overrides):
    with contextlib.suppress(InputError):
        resolved = studies.load({}, overrides).resolved()
        assert Study.model_validate(resolved).resolved() == resolved
