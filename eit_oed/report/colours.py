"""The colours of all pictures."""

import numpy as np

from eit_oed.arrays import Floats, Ints

# Told apart with any colour vision.
ELECTRODE, FEED, FIXED, ROI, KEEP_OUT = "#0072b2", "#d55e00", "#444444", "#009e73", "#cc79a7"
SKIN, UNWEARABLE, ANOMALY = "#f6ddc6", "#b9b9bd", "#b2182b"

_TISSUES = np.array(
    [
        [0.93, 0.84, 0.75, 1],  # scalp
        [0.52, 0.52, 0.50, 1],  # skull
        [0.78, 0.78, 0.78, 1],  # brain
        [0.72, 0.86, 0.97, 1],  # CSF
        [0.68, 0.68, 0.68, 1],  # grey
        [0.92, 0.92, 0.92, 1],  # white
        [1.00, 1.00, 1.00, 0],  # outside
    ]
)


def tissue_colours(tissues: Ints) -> Floats:
    """Return the RGBA of tissues. Outside the head, at −1, it is transparent."""
    return _TISSUES[tissues]
