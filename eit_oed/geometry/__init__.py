"""Heads, electrodes, layouts, regions and clearances, in the head frame and in metres."""
