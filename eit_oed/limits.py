"""The largest inputs that are accepted. Each is well above real use."""

ELECTRODES = 128
SITES = 2_000
"""Rows of an electrode file."""
UNKNOWNS = 20_000_000
"""Finite element unknowns, estimated from the mesh sizes before anything is meshed."""
MEASUREMENTS = 50_000
"""Values of one frame."""
FRAME_ROWS = 250_000
"""Rows of a table with frames."""
BASELINE_VALUES = 50_000_000
"""Values of a monitor's baseline. The frames after it may be any number."""
TEXT_BYTES = 16 * 2**20
"""A study, an electrode file or a measurement table."""
FILE_BYTES = 2 * 2**30
"""A scan, a surface or a volume mesh."""
VOXELS = 2**29
STAYS = 1_000_000
"""Of `power`."""
SWEEP_ROWS = 2_000
