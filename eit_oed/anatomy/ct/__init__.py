"""From a CT in Hounsfield units to labels. Lengths in this package are in millimetres."""
