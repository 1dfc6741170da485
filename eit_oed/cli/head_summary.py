"""The lines that `import-head` prints."""

from collections.abc import Iterator, Mapping
from typing import Any


def lines(head: Mapping[str, Any]) -> Iterator[str]:
    """Sum up the `head` of a result."""
    keys = ["unit", "axes", "frame", "posture"]
    if "ct" in head:
        keys = ["axes", "posture"] if "--axes" in head["axes"] else ["posture"]
        yield f"Source: {head['ct']['source']}."
    yield from (f"{key.capitalize()}: {head[key]}." for key in ("layers", *keys, "bottom"))
    yield "Size: {:.0f} mm wide, {:.0f} mm long, {:.0f} mm high.".format(
        *(1e3 * x for x in head["size"])
    )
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
