"""A stay at the bedside, frame after frame.

`frames` reads them and splits off the baseline. `frame_loop` hands each to `watch`, which screens
it and passes it to the tracker, and then notes the alarms, blind spells and events. `pilot` and
`trial_stays` run the same for `fit-drift` and `power`.
"""
