"""From hours of frames to the growth of a bleed, and an alarm."""
