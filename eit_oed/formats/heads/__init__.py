"""Heads: segmented ones from other programs, and the project's own head file."""
