"""DICOM as hospitals export it. No text of a header, and no file name, leaves this package."""
