"""A result's figures and a monitor's state in words, the same for the terminal and the page."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from eit_oed.bayes.drift_sources import SOURCES
from eit_oed.bayes.growth import EXPANSION

type Entries = Mapping[str, Any]

ERRORS = {"noise": "the amplifiers' noise", "temperature": "changes of temperature"}
ERRORS |= {name: source.words for name, source in SOURCES.items()}
"""What the parts of an error budget are called."""
_UNITS = {name: source.shown for name, source in SOURCES.items()}
_UNITS |= {"noise": (1e6, "µV"), "length": (1e3, "mm"), "temperature": (1, "K")}
_UNITS |= {"time": (1 / 60, "min"), "slow_time": (1 / 60, "min")}
_SETTINGS = {
    "currents.amplitude": (1e3, " mA"),
    "currents.frequency": (1e-3, " kHz"),
    "noise.std": (1e6, " µV"),
    "lesion.volume": (1e6, " mL"),
    "electrodes.radius": (1e3, " mm"),
    "nuisance.shift": (1e3, " mm"),
}
EVENTS = {
    "turn": "turned over",
    "electrode": "electrode moved",
    "trip": "cap put back",
    "current": "current changed",
    "step": "other step",
}
_MOST_GAPS = 3


class Score(NamedTuple):
    """One figure of a layout, as text."""

    name: str
    now: str
    before: str | None
    """At the start of a search."""
    change: str = ""


def ml(volume: float) -> str:
    """Return m³ as mL, to two digits."""
    return f"{float(f'{1e6 * volume:.2g}'):g}"


def scores(result: Entries) -> dict[str, Score]:
    """Return a layout's figures by their keys, with the one that was optimised first."""
    worst = " at the worst site" * ("lesions" in result)
    least, first = result["detectable"], result.get("detectable_initial", {})
    amounts = {
        "detectable_growth": (
            f"growth that the monitor calls 9 times in 10{worst}",
            result.get("detectable_growth"),
            result.get("detectable_growth_initial"),
        ),
        "growth_std": (
            f"standard deviation of the growth between two frames{worst}",
            result.get("growth_std"),
            result.get("growth_std_initial"),
        ),
        "detectable": (
            "least detectable bleed in the ROI, in the median",
            least["median"],
            first.get("median"),
        ),
        "detectable_worst": (
            "least detectable bleed in the ROI, at worst",
            least["worst"],
            first.get("worst"),
        ),
    }
    found = {
        key: Score(name, f"{ml(now)} mL", before and f"{ml(before)} mL", _change(now, before))
        for key, (name, now, before) in amounts.items()
        if now is not None
    }
    now, before = result["sqrt_psi"], result.get("sqrt_psi_initial")
    found["sqrt_psi"] = Score(
        "expected error √Ψ", f"{now:.4g}", before and f"{before:.4g}", _change(now, before)
    )
    found["sqrt_psi_prior"] = Score(
        "expected error √Ψ without data", f"{result['sqrt_psi_prior']:.4g}", None
    )
    if "information" in result:
        before = result.get("information_history", [None])[0]
        found["information"] = Score(
            "expected information on the ROI",
            f"{result['information']:.2f} nats",
            before and f"{before:.2f} nats",
        )
    if (lead := result.get("headline")) == "loss_history" and lead in result:
        before, *_, now = 2 * result[lead]
        found[lead] = Score(
            "criterion that was minimised", f"{now:.4g}", f"{before:.4g}", _change(now, before)
        )
    lead = lead if lead in found else "sqrt_psi"
    return dict(sorted(found.items(), key=lambda item: item[0] != lead))


def _change(now: float, before: float | None) -> str:
    if not before:
        return ""
    return f"a {'reduction' if now <= before else 'rise'} of {100 * abs(1 - now / before):.1f} %"


def limit(result: Entries) -> str:
    """Name the source of error that limits the growth that is called."""
    key = min(result["budget"], key=result["budget"].get)
    without, now = result["budget"][key], result["detectable_growth"]
    if without > 0.95 * now:
        return (
            "No one source of error limits the monitor: none is worth a twentieth of what it calls."
        )
    return (
        f"The monitor is limited most by {ERRORS[key]} ({key}). Without that, it would call "
        f"{ml(without)} mL in the place of {ml(now)} mL."
    )


def amount(key: str, value: float) -> str:
    """Return the value of a key of the error model, with its unit."""
    factor, unit = _UNITS[key]
    return f"{float(f'{factor * value:.3g}'):g} {unit}"


def state(entry: Entries) -> str:
    """Say how a key of `fit-drift` came by its value."""
    like = f"cannot tell it from {entry['like']}" if entry["like"] else "do not show it"
    return {
        "fitted": "fitted",
        "bounded": f"the nearest to the assumed value that the data allow; they {like}",
    }.get(entry["state"], f"assumed, since the data {like}")


def power(result: Entries) -> list[str]:
    """Sum up the result of `power`."""
    (low, high), false = result["detectable_growth_interval"], result["false_alarms"]
    rarest, commonest = (7 * 86400 * rate for rate in false["rate_interval"])
    count = result["independent_stays"]
    evidence = (
        f"Of {result['stays']} simulated stays, {count:.0f} of each size count as independent."
    )
    if result["recordings"]:
        hours = sum(own["duration"] for own in result["recordings"]) / 3600
        evidence = (
            f"The growth was planted in {hours:.1f} hours of your own frames, which hold "
            f"{count:.0f} independent stay{'s' * (round(count) != 1)}."
        )
    return [
        f"The monitor calls {ml(least)} mL nine times in ten (90 %: {ml(low)} to {ml(high)} mL)."
        if (least := result["detectable_growth"])
        else f"The monitor calls no growth of up to {ml(low)} mL nine times in ten.",
        f"False alarms: {false['count']} in {false['duration'] / 3600:.3g} quiet hours "
        f"(90 %: {rarest:.2g} to {commonest:.3g} a week).",
        evidence,
    ]


def settings(row: Entries, *, without: str | None = None) -> str:
    """Return the varied values of a sweep's row."""
    return ", ".join(
        f"{key} = {setting(key, value)}" for key, value in row["settings"].items() if key != without
    )


def setting(key: str, value: Any) -> str:
    """Return one of those, with the unit in which it is usually given."""
    factor, unit = _SETTINGS.get(key, (1, ""))
    return f"{factor * value:g}{unit}" if type(value) in (int, float) else str(value)


def clock(seconds: float) -> str:
    """Return a time from the first frame in words."""
    hours, minutes = divmod(round(abs(seconds) / 60), 60)
    words = f"{hours} h {minutes:02} min" if hours else f"{minutes} min"
    return "−" * (seconds < -30) + words


def banners(result: Entries) -> list[tuple[str, str]]:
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
    gaps = _unknown(result)
    if not blind and not alarm:
        words = "No growth of the first bleed is seen" if first else "No bleed is seen"
        words += " outside the times below." if gaps else "."
        if (most := result["course"]["growth_interval"][-1][1]) > result["expansion_limit"]:
            words += f" Up to {1e6 * most:.0f} mL is not ruled out."
        for past in result["alarms"][-1:]:
            words += f" An alarm at {clock(past['time'])} ended at {clock(past['end'])}."
        found.append(("rest", words))
    if len(gaps) > _MOST_GAPS:
        earlier = f"So it is at {len(gaps) - _MOST_GAPS} earlier times, which the events list."
        gaps = [*gaps[-_MOST_GAPS:], earlier]
    return found + [("unknown", words) for words in gaps]


def headlines(result: Entries) -> list[str]:
    """Return the `banners` as plain sentences."""
    return [words for _, words in banners(result)]


def _unknown(result: Entries) -> list[str]:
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
