"""The study that is written beside a head from a CT."""

import json

_INSTRUMENT = """\
# Written by `eit-oed import-head`, which never replaces it. Set the electrodes, the current and
# the noise to your instrument's, and run:
#     eit-oed design THIS_FILE --out FOLDER
format = 1

[head]
model = {head}
conductivity = "literature"

[electrodes]
count = 32
radius = "5 mm"
impedance = "1.5 kohm"

[currents]
pattern = "star"
readings = "undriven"
amplitude = "1.4 mA"    # the peak that is safe at this frequency, for an applied part of type BF
frequency = "10 kHz"

[noise]
std = "4 uV"    # a frame of one minute: the mean of about 85 single frames of 37 uV

[nuisance]
preset = "living"
"""
_GROWTH = """
[lesion]
mask = {mask}    # the region of interest is this {lesion} and its rim
{kind}
[search]
criterion = "alarm"
starts = 8
"""
_KINDS = {"bleed": "", "infarct": 'kind = "ischaemic"    # growth is blood that appears in it\n'}
_WHOLE_BRAIN = """
# There is no lesion, so the region of interest is the whole brain.
"""


def study_text(head: str, mask: str | None, lesion: str = "bleed") -> str:
    """Return a study of a bleed's growth, of a bleed in an "infarct", or of the whole brain.

    `head` and `mask` are the files' names.
    """
    return (_INSTRUMENT + (_GROWTH if mask else _WHOLE_BRAIN)).format(
        head=json.dumps(head, ensure_ascii=False),
        mask=json.dumps(mask, ensure_ascii=False),
        lesion=lesion,
        kind=_KINDS[lesion],
    )
