"""The largest exports that are read. Each is checked before any pixel is decoded."""

FILES = 10_000
"""In a folder and all below it."""
SLICES = 2_000
"""Of a series."""
PIXELS = 2**29
"""Of a series: 2,048 slices of 512 × 512, or 512 of 1,024 × 1,024."""
SIDE = 4_096
"""Pixels along one side of a slice."""
