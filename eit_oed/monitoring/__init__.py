"""From hours of frames to growth, events and an alarm. `model` states the one model.

`tracker` takes a frame to the `modes` of the `patterns`, and adds it to the `history`. Given the
`drift` and the `events`, `likelihood` weighs the `courses` that a bleed may have taken. `posterior`
reads a volume and the evidence from that, and `tracker` raises the alarm.

For planning, `drift_fit` and `drift_sizes` measure the drift, `forecast` foretells the growth that
is called, and `trials` measures it.
"""
