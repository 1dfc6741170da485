"""A result's figures in words, the same for the terminal and the page."""

from collections.abc import Mapping
from typing import Any, NamedTuple

type Entries = Mapping[str, Any]

SOURCES = {
    "noise": "the amplifiers' noise",
    "scalp": "the scalp's drift",
    "skull": "the skull's drift",
    "csf": "the CSF's drift",
    "brain": "the brain's drift",
    "shift": "the electrodes' creep",
    "gain": "the channels' gains",
    "contact": "the contacts' drift",
    "posture": "changes of posture",
    "temperature": "changes of temperature",
}
_UNITS = {
    "noise": (1e6, "µV"),
    "shift": (1e3, "mm"),
    "length": (1e3, "mm"),
    "temperature": (1, "K"),
}
_UNITS |= {"time": (1 / 60, "min"), "slow_time": (1 / 60, "min")}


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
    return dict(
        sorted(found.items(), key=lambda item: item[0] != (lead if lead in found else "sqrt_psi"))
    )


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
        f"The monitor is limited most by {SOURCES[key]} ({key}). Without that, it would call "
        f"{ml(without)} mL in the place of {ml(now)} mL."
    )


def amount(key: str, value: float) -> str:
    """Return the value of a key of the error model, with its unit."""
    factor, unit = _UNITS.get(key, (100, "%"))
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
    units = {
        "currents.amplitude": (1e3, " mA"),
        "currents.frequency": (1e-3, " kHz"),
        "noise.std": (1e6, " µV"),
    }
    units |= {
        "lesion.volume": (1e6, " mL"),
        "electrodes.radius": (1e3, " mm"),
        "nuisance.shift": (1e3, " mm"),
    }
    factor, unit = units.get(key, (1, ""))
    return f"{factor * value:g}{unit}" if type(value) in (int, float) else str(value)
