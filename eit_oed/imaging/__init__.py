"""From data to an answer: screening, calibration, picture, lesion, and its course in time."""
