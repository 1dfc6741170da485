"""A monitor's state in words, the same for the terminal and the page."""

from collections.abc import Mapping
from typing import Any

from eit_oed.bayes.growth import EXPANSION

EVENTS = {
    "turn": "turned over",
    "electrode": "electrode moved",
    "trip": "cap put back",
    "current": "current changed",
    "step": "other step",
}
_LISTED = 3


def clock(seconds: float) -> str:
    """Return a time from the first frame in words."""
    hours, minutes = divmod(round(abs(seconds) / 60), 60)
    words = f"{hours} h {minutes:02} min" if hours else f"{minutes} min"
    return "−" * (seconds < -30) + words


def banners(result: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return what holds now, most urgent first. Each is "blind", "alarm", "unknown" or "rest"."""
    blind, alarm, new = (_running(result[key]) for key in ("blind", "alarms", "new_bleeds"))
    first, found = result["first_volume"] is not None, []
    if blind:
        words = f"Blind since {clock(blind['time'])}: {blind['reason']}."
        found.append(("blind", f"{words} The monitor cannot tell whether the bleed grows."))
    if alarm and first:
        since, onset = clock(alarm["time"]), clock(alarm["onset"])
        found.append(("alarm", f"Alarm since {since}: the bleed has grown, from about {onset}."))
    if new:
        found.append(("alarm", f"A new bleed since {clock(new['time'])}."))
    gaps = unknown(result)
    if not blind and not alarm:
        words = "No growth of the first bleed is seen" if first else "No bleed is seen"
        words += " outside the times below." if gaps else "."
        if (most := result["course"]["growth_interval"][-1][1]) > result["expansion_limit"]:
            words += f" Up to {1e6 * most:.0f} mL is not ruled out."
        for past in result["alarms"][-1:]:
            words += f" An alarm at {clock(past['time'])} ended at {clock(past['end'])}."
        found.append(("rest", words))
    if len(gaps) > _LISTED:
        earlier = f"So it is at {len(gaps) - _LISTED} earlier times, which the events list."
        gaps = [*gaps[-_LISTED:], earlier]
    return found + [("unknown", words) for words in gaps]


def headlines(result: Mapping[str, Any]) -> list[str]:
    """Return the `banners` as plain sentences."""
    return [words for _, words in banners(result)]


def unknown(result: Mapping[str, Any]) -> list[str]:
    """Say across which events the frames could not carry the growth."""
    found = []
    for event in result["events"]:
        if event["hidden_growth"] > EXPANSION:
            gaps = [spell["time"] for spell in result["blind"] if spell["end"] == event["time"]]
            when = f"from {clock(gaps[0])} to" if gaps else "around"
            found.append(
                f"Growth {when} {clock(event['time'])} is unknown ({EVENTS[event['kind']]}): "
                f"up to {1e6 * event['hidden_growth']:.0f} mL may be hidden."
            )
    return found


def _running(spells: list[dict[str, Any]]) -> dict[str, Any] | None:
    return spells[-1] if spells and spells[-1]["end"] is None else None
