"""The monitor's one model, and all of its parameters. docs/monitor-model.md explains it at length.

The readings at time t are

    y(t) = b + g(t)·G(h) + Σₛ Dₛ dₛ(t) + Σₑ Eₑ jₑ·[t ≥ tₑ] + √v(t)·ε(t).

b   The head at rest. Its prior is flat, and so is that of the readings' overall scale.
g   The new blood. It rests at zero, or from an onset it rises steadily to a volume V.
h   A hypothesis on where that blood lies, on V, and on the CSF that gives way: one of many draws
    from `BLEEDS`. G(h) is the signal for each m³ at that V, so it is not linear in the growth.
    Some hypotheses are growth of the first lesion, and the others are new bleeds.
dₛ  The drift of each source s of the study's nuisance: an Ornstein–Uhlenbeck process with the
    source's own time, plus the `FURTHER` ones. Their sizes are learned from the frames. One more
    source is the error of the patterns Dₛ themselves.
jₑ  The jump at an event, with the covariance of a `TURN`, a `REFIT` or a `TRIP`.
ε   White noise, with a level v of its own in each frame. A missing reading has no equation.

All but g and h is Gaussian and is integrated out. That leaves a likelihood for each course of g and
each h, and so one posterior. The estimate is its median, the interval its quantiles, and the
alarm's evidence its Bayes factor for growth against rest.

Sizes are standard deviations in SI units, or relative ones.
"""

import math

from eit_oed.bayes.growth import EXPANSION
from eit_oed.models.bleeds import BleedPrior

MINUTE, HOUR = 60.0, 3600.0

# The bleed.
BLEEDS = BleedPrior(volumes=(2e-6, 40e-6), focus=(0.5, 6.0), reaches=(0.015, 0.15), lopsided=0.5)
"""The prior of h. The CSF's share of the new volume is uniform between none and all."""
VOLUME_SPREAD = 0.6
"""Of V about the volume of its hypothesis, relative. V is never negative."""
DURATIONS = (0.0, 10 * MINUTE, 30 * MINUTE, 1.5 * HOUR, 4.5 * HOUR, 13.5 * HOUR)
"""From the onset of growth to its end. All are equally likely."""
ONSET_TIME = 2 * HOUR
"""The prior odds of an onset in dt, at an age a, are dt / (a + this). In the gap before an event,
where no frame can speak against it, the age does not count."""
AT_REST = 0.3e-6
"""How much the volume of a clot that rests may still seem to change."""
SHAPE_ERROR = 0.1
"""The part of a true bleed's signal by which the best hypothesis misses it."""
NEW_BLEED_ODDS = 0.1
"""Of a new bleed against growth of the first lesion, before the data."""
APART = 0.02
"""A bleed that begins farther than this from the first lesion's edge is a new one. While the first
one grows, it must lie twice as far."""

# The drift. The study's `nuisance` gives each source's size and time.
FURTHER = {3 * MINUTE: 0.15, 8 * HOUR: 0.4, 12 * HOUR: 0.7}
"""The times of each source's further processes, and their likely sizes beside its own. They make
up pulse, 1/f noise and a random walk. The last is smooth: a trend, as from sweat or drying gel."""
PATTERN_ERROR = 0.02
"""Adds this times √(λ·λ̄) to a mode whose drift has the variance λ, where λ̄ is a reading's."""
FINE_LENGTH, FINE_PART = 0.02, 0.5
"""Tissues never lie just where the model has them, so a smooth drift has fine patterns too. If the
study's length is longer than this one, each tissue also drifts at this one, by that part."""
OWN_DOUBT, FURTHER_DOUBT = (0.5, 0.35), (1.2, 0.7)
"""Of the logarithm of a process's size: what all sources share, and what each has of its own."""
CALMEST = 0.5
"""No process is learned to be smaller than this part of its likely size."""
TRUST = 20
"""Along one hypothesis, the errors may exceed the model's. The model counts as so many numbers
against those that the history has there."""

# The noise. The study's `noise` gives its least level.
BURST = 8.0
"""What a frame has beyond the usual noise is seldom white, and so counts so many times over."""

# The events.
TURN = {"posture": 0.3, "pooling": 0.1, "swelling": 0.03, "pressure": 0.01}
"""The patient turns over: CSF and the scalp's fluid sink.

The lower side does not change as the upper one does. That even part is the CSF's "pooling" and the
scalp's "pressure". It resembles a bleed, so without it a turn would leave several mL behind."""
REFIT = {"shift": 0.003, "contact": 1.0, "gain": 0.01}
"""One electrode is put back."""
TRIP = 7.5e-4
"""With any event, each source jumps by a size that is fitted. If all electrodes move by more than
this, the cap was put back, as after a trip off the ward."""
LIKE_A_BLEED = 0.3
"""What the patterns miss of a small jump lies mostly at the electrodes. This part of its size is
taken to reach the deep modes, in which a bleed shows."""
TURN_ODDS, EVENT_ODDS = 3.0, 10.0
"""The log Bayes factor by which a turn, or a rarer event, must beat drift."""
LURCH = 1.0
"""Real drift has heavy tails. A jump of up to so many times its size is still drift."""
SAME_EVENT = 5 * MINUTE
"""Jumps that lie closer together are reported as one event."""

# The decisions.
CROSSINGS = 3.0
"""In a quiet stay, the Bayes factor rises through a level L at this / (L·`ONSET_TIME`) a second.
If the model is right, 1 is a bound. But its drift is learned, and real drift has heavy tails."""
BLIND_AFTER = 10 * MINUTE
"""With no usable frame for so long, and for three of the usual intervals, the monitor is blind."""
BLIND_WIDTH = 3 * EXPANSION
"""It is also blind while it has no alarm, and cannot rule out so much more growth than it reads.
That ends at four fifths of this."""

# How finely the posterior is computed.
GROWTHS, PLACES, PLACE_SPACING, AT_EACH_PLACE = 256, 150, 0.016, 2
"""The hypotheses: so many of growth, and so many new bleeds at up to so many places."""
MOST_MODES, FAINTEST_MODE = 600, 2e-3
"""Modes are kept down to this variance, in units of the noise of a minute's frames."""
SHORTEST_BLOCK, BLOCK_SHARE = 50.0, 1 / 6
"""Frames are averaged in blocks of at least this time, which grow to this share of their age."""
REFRESH = 10.0
"""The posterior is worked out anew at each frame that comes so long after the last time."""
MOST_EVENTS = 8
"""The frames before any earlier event are let go, and the growth until then is carried over."""
SETTLED_AFTER = 3 * HOUR
"""The same is done so long after the end of a certain growth, so that a further one is seen."""
LEARNING_EVERY = 20 * MINUTE
"""The drift's sizes are fitted so often, more often at first, and before any alarm."""


def threshold(false_alarm_every: float) -> float:
    """Return the evidence that raises an alarm. It ends at half of that, which is above zero."""
    return math.log(2 + CROSSINGS * false_alarm_every / ONSET_TIME)
