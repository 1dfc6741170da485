"""The lines that a command prints when it is done."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from eit_oed.report import sentences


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
    if "detectable" in result:
        yield from _layout(result)
    if "power" in result:
        yield from sentences.power(result)
    for key, entry in result.get("nuisance", {}).items():
        value, low, high = (sentences.amount(key, x) for x in (entry["value"], *entry["interval"]))
        yield f"{key}: {value} (90 %: {low} to {high}), {sentences.state(entry)}."
    for row in result.get("rows", ()):
        unsafe = ", above the safe current" * (row["safe"] is False)
        yield f"{sentences.settings(row)}: {_main(row)}{unsafe}."
    if site := result.get("roi", {}).get("site"):
        yield f"The {site} is placed by the brain's proportions, and is approximate."
    if "cap" in result:
        yield f"The cap costs {_cap_cost(result)} against free placement."
    for head in result.get("heads", ()):
        yield f"{head['name']}: {_main(head, result.get('headline'))}{_head_loss(head)}."
    yield from map(_run, result.get("runs", ()))
    if "head" in result:
        yield from _head(result["head"])


def _stay(result: Mapping[str, Any]) -> Iterator[str]:
    course, alarm = result["course"], result["alarm"]
    yield from sentences.headlines(result)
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
        volume = f"{1e6 * new['volume']:.1f} mL"
        yield f"New bleed at {new['time'] / 60:.0f} min: {volume} near {_point(new['center'])}."
    if events := result["events"]:
        yield f"Events that were no bleed: {len(events)}."


def _layout(result: Mapping[str, Any]) -> Iterator[str]:
    """Lead with what was optimised. Beside a figure of growth, the others would only distract."""
    scores = sentences.scores(result)
    lead, *_ = scores
    others = ["detectable_growth", "growth_std"]
    others += ["detectable", "detectable_worst", "sqrt_psi"] * (lead not in others)
    for key in [lead, *(key for key in others if key in scores and key != lead)]:
        name, now, before, change = scores[key]
        if key == lead and before:
            outcome = f"{now}, {change}" if change else now
            yield f"The {name} went from {before} to {outcome} ({result['stop_reason']})."
        else:
            yield f"{'  ' * (key != lead)}The {name} is {now}.{f' It was {before}.' * bool(before)}"
    for lesion in result.get("lesions", ()):
        yield f"  {lesion['site'].capitalize()}: {_main(lesion, lead)}."
    if "budget" in result:
        yield sentences.limit(result)


def _main(scored: Mapping[str, Any], key: str | None = None) -> str:
    """Return the figure of a head, a site, a row or a run: that of `key`, if it is given."""
    if key == "growth_std":
        return f"the growth's deviation is {sentences.ml(scored[key])} mL"
    if key in (None, "detectable_growth") and scored.get("detectable_growth"):
        return f"calls {sentences.ml(scored['detectable_growth'])} mL"
    if key == "detectable" and key in scored:
        return f"the least bleed is {sentences.ml(scored[key]['median'])} mL"
    return f"√Ψ = {scored['sqrt_psi']:.4g}" if "sqrt_psi" in scored else _main(scored)


def _run(run: Mapping[str, Any]) -> str:
    if run["command"] == "monitor":
        grown = "" if run["growth"] is None else f", with {1e6 * run['growth']:.1f} mL of growth"
        line = f"{run['folder']}: {run['status']} at {sentences.clock(run['duration'])}{grown}."
        if run["alarm_time"] is not None:
            line += f" The first alarm was at {sentences.clock(run['alarm_time'])}."
        return line
    ratio = f"{100 * run['relative']:.1f} % of the first" if run["comparable"] else "not comparable"
    called = f"{_main(run)}, " * bool(run.get("detectable_growth"))
    return (
        f"{run['folder']}: {run['count']} electrodes, {called}√Ψ = {run['sqrt_psi']:.4g}, {ratio}."
    )


def _lesion(lesion: Mapping[str, Any]) -> str:
    def amount(key: str) -> str:
        low, high = (1e6 * end for end in lesion[f"{key}_interval"])
        return f"{1e6 * lesion[key]:.1f} mL (90 %: {low:.1f} to {high:.1f})"

    growth = f" It grew by {amount('growth')}." if "growth" in lesion else ""
    return f"Lesion of {amount('volume')} at {_point(lesion['center'])}.{growth}"


def _point(x: Sequence[float]) -> str:
    return f"({', '.join(f'{1e3 * c:.0f}' for c in x)}) mm"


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
    where = _point(anomaly["centroid"])
    return (
        f"Anomaly in the picture: {1e6 * anomaly['volume']:.0f} mL at {where}, peak "
        f"{anomaly['peak']:+.2g} S/m (γ = {result['gamma']:.3g}, misfit {result['misfit']:.2f})."
    )


def _head(head: Mapping[str, Any]) -> Iterator[str]:
    """Sum up the `head` of a result."""
    keys = ["unit", "axes", "frame", "posture"]
    if "ct" in head:
        keys = ["axes", "posture"] if "--axes" in head["axes"] else ["posture"]
        yield f"Source: {head['ct']['source']}."
    yield from (f"{key.capitalize()}: {head[key]}." for key in ("layers", *keys, "bottom"))
    width, length, height = (1e3 * x for x in head["size"])
    yield f"Size: {width:.0f} mm wide, {length:.0f} mm long, {height:.0f} mm high."
    for name, size in head["tissues"].items():
        thickness = f", {1e3 * size['thickness']:.1f} mm thick" if "thickness" in size else ""
        title = "CSF" if name == "csf" else name.capitalize()
        bone = f", with {1e6 * size['bone']:.0f} mL of bone" if "bone" in size else ""
        yield f"{title}: {1e6 * size['volume']:.0f} mL{thickness}{bone}."
    for name, fit in head["fit"].items():
        rms, largest = 1e3 * fit["rms"], 1e3 * fit["largest"]
        yield f"Fit of the {name}: {rms:.2f} mm RMS, at most {largest:.1f} mm."
    for name, added in head["thickened"].items():
        if added["fraction"]:
            yield (
                f"Thickened the {name} over {100 * added['fraction']:.1f} % of the head, by up to "
                f"{1e3 * added['largest']:.1f} mm, near {', '.join(added['near'])}."
            )
    for opening in head["openings"]:
        yield f"Opening in the skull: {1e4 * opening['area']:.1f} cm² near {opening['site']}."
    if "ct" in head:
        yield from _of_ct(head)
    else:
        yield f"Wrote {head['file']}. Check the fit in {head['picture']}."


def _of_ct(head: Mapping[str, Any]) -> Iterator[str]:
    ct, guessed = head["ct"], head["ct"]["guessed"]
    yield f"Inside the skull: {1e6 * ct['intracranial_volume']:.0f} mL."
    yield f"Left out, as holder, pillows, tubes and ears: {1e6 * ct['left_out']:.0f} mL."
    yield (
        f"Guessed beyond the scan, with the neck: {1e6 * guessed['volume']:.0f} mL, of which "
        f"{1e6 * guessed['intracranial_volume']:.0f} mL are inside the skull."
    )
    for name in ("bleed", "infarct"):
        if (lesion := head[name]) is None:
            yield f"No {name}, {ct[f'{name}_from']}."
            continue
        where = ", ".join(str(round(x)) for x in lesion["scan_center"])
        yield (
            f"{name.capitalize()}: {1e6 * lesion['volume']:.1f} mL near the {lesion['site']}, at "
            f"({where}) mm in the scan, {ct[f'{name}_from']}."
        )
    if head["infarct"]:
        goal = "the bleed's growth" if head["bleed"] else "a bleed that may begin in it"
        yield f"The infarct is kept as brain. A new study is of {goal}."
    keys = "file", "labels_file", "bleed_file", "infarct_file", "picture"
    written = (head[key] for key in keys)
    yield f"Wrote {', '.join(filter(None, written))}."
    yield f"Check the outlines in {head['page']}. Then: eit-oed design {head['study']} --out DIR"
