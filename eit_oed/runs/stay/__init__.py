"""A stay at the bedside, frame after frame.

`frames` reads them and splits off the baseline. `watch` screens each and hands it to the tracker.
`alarms` keeps what the tracker says: alarms, blind spells and events. `pilot` and `trial_stays` run
the same for `fit-drift` and `power`.
"""
