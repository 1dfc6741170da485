"""The lines that `import-head` prints."""

from collections.abc import Iterator, Mapping
from typing import Any


def lines(head: Mapping[str, Any]) -> Iterator[str]:
    """Sum up the `head` of a result."""
    yield from (
        f"{key.capitalize()}: {head[key]}." for key in ("layers", "unit", "axes", "frame", "bottom")
    )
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
    yield f"Wrote {head['file']}. Check the fit in {head['picture']}."
