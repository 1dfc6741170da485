"""Volumes: CTs, segmentations and masks, as DICOM, NIfTI and NRRD."""
