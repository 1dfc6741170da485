"""The lines that a command prints when it is done."""

from collections.abc import Iterator, Mapping
from typing import Any

from eit_oed.cli import head_summary
from eit_oed.report import states


def lines(result: Mapping[str, Any]) -> Iterator[str]:
    """Sum up a result, by the keys that it has."""
    for number, found in enumerate(result.get("rounds", ()), 1):
        yield f"Round {number}"
        yield from (f"  {line}" for line in lines(found))
    if "misfit" in result:
        yield _anomaly(result)
    if result.get("lesion"):
        yield _lesion(result["lesion"])
    if result.get("new_lesion"):
        yield f"New: {_lesion(result['new_lesion'])}"
    if "course" in result:
        yield from _stay(result)
    if "stay" in result:
        yield f"Wrote {len(result['stay']['times'])} frames to stay.csv."
    if "growth_std" in result:
        before = result.get("growth_std_initial")
        was = f" It was {1e6 * before:.2g} mL." if before else ""
        yield f"The growth's standard deviation is {1e6 * result['growth_std']:.2g} mL.{was}"
        yield f"The monitor calls {1e6 * result['detectable_growth']:.2g} mL nine times in ten."
    if least := result.get("detectable"):
        before = result.get("detectable_initial")
        was = f" It was {_volumes(before)}." if before else ""
        yield f"The least detectable bleed in the ROI is {_volumes(least)}.{was}"
    if (losses := result.get("loss_history")) and "growth_std" not in result:
        yield f"The criterion that was minimised went from {losses[0]:.4g} to {losses[-1]:.4g}."
    if "reduction" in result:
        kind = "reduction" if result["reduction"] >= 0 else "rise"
        change = f"a {kind} of {100 * abs(result['reduction']):.1f} %"
        yield (
            f"√Ψ went from {result['sqrt_psi_initial']:.4g} to {result['sqrt_psi']:.4g}, "
            f"{change} ({result['stop_reason']})."
        )
    elif "potentials" in result:
        yield f"√Ψ = {result['sqrt_psi']:.4g}; without data it is {result['sqrt_psi_prior']:.4g}."
    if site := result.get("roi", {}).get("site"):
        yield f"The {site} is placed by the brain's proportions, and is approximate."
    if "information" in result:
        yield f"Expected information on the ROI: {result['information']:.2f} nats."
    if "cap" in result:
        yield f"The cap costs {_cap_cost(result)} against free placement."
    for head in result.get("heads", ()):
        yield f"{head['name']}: √Ψ = {head['sqrt_psi']:.4g}{_head_loss(head)}."
    for run in result.get("runs", ()):
        ratio = (
            f"{100 * run['relative']:.1f} % of the first" if run["comparable"] else "not comparable"
        )
        yield f"{run['folder']}: {run['count']} electrodes, √Ψ = {run['sqrt_psi']:.4g}, {ratio}."
    if "head" in result:
        yield from head_summary.lines(result["head"])


def _stay(result: Mapping[str, Any]) -> Iterator[str]:
    course, alarm = result["course"], result["alarm"]
    yield from states.headlines(result)
    low, high = (1e6 * end for end in course["growth_interval"][-1])
    if result["status"] != "blind":
        yield (
            f"Growth after {course['times'][-1] / 60:.0f} min: {1e6 * course['growth'][-1]:.1f} mL "
            f"(90 %: {low:.1f} to {high:.1f})."
        )
    if alarm or result["status"] != "blind":
        yield f"Alarm at {alarm['time'] / 60:.0f} min." if alarm else "No alarm."
    if passed := result["expansion"]:
        limit = 1e6 * result["expansion_limit"]
        yield f"The growth passed {limit:.2g} mL at {passed['time'] / 60:.0f} min."
    for new in result["new_bleeds"]:
        where = ", ".join(f"{1e3 * x:.0f}" for x in new["center"])
        volume = f"{1e6 * new['volume']:.1f} mL"
        yield f"New bleed at {new['time'] / 60:.0f} min: {volume} near ({where}) mm."
    if events := result["events"]:
        yield f"Events that were no bleed: {len(events)}."


def _volumes(least: Mapping[str, float]) -> str:
    return (
        f"{1e6 * least['median']:.3g} mL in the median, and {1e6 * least['worst']:.3g} mL at worst"
    )


def _lesion(lesion: Mapping[str, Any]) -> str:
    def amount(key: str) -> str:
        low, high = (1e6 * end for end in lesion[f"{key}_interval"])
        return f"{1e6 * lesion[key]:.1f} mL (90 %: {low:.1f} to {high:.1f})"

    where = ", ".join(f"{1e3 * x:.0f}" for x in lesion["center"])
    growth = f" It grew by {amount('growth')}." if "growth" in lesion else ""
    return f"Lesion of {amount('volume')} at ({where}) mm.{growth}"


def _cap_cost(result: Mapping[str, Any]) -> str:
    cap = result["cap"]
    if "information_free" in cap:
        return f"{cap['information_free'] - result['information']:.2f} nats"
    return f"{100 * cap['cost']:.1f} %"


def _head_loss(head: Mapping[str, Any]) -> str:
    if "information_own" in head:
        return f", {head['information_own'] - head['information']:.2f} nats below its own optimum"
    return f", {100 * head['loss']:.1f} % above its own optimum" if "loss" in head else ""


def _anomaly(result: Mapping[str, Any]) -> str:
    if (anomaly := result["anomaly"]) is None:
        return f"No change above the noise (misfit {result['misfit']:.2f})."
    where = ", ".join(f"{1e3 * x:.0f}" for x in anomaly["centroid"])
    return (
        f"Anomaly in the picture: {1e6 * anomaly['volume']:.0f} mL at ({where}) mm, peak "
        f"{anomaly['peak']:+.2g} S/m (γ = {result['gamma']:.3g}, misfit {result['misfit']:.2f})."
    )
