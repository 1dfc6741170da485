"""Recordings: from an instrument's files to frames, each with its protocol and its time.

A frame's way is `log`, which finds the files; `table_lines`, `table_frames` and `table_values`, or
`sciospec`, which read them; and `timeline`, which puts the frames on one clock.
"""
