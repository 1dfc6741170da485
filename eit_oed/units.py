"""Units as people write them."""

import re
from collections.abc import Mapping

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9}
_WORDS = {"": 1.0, "kilo": 1e3, "milli": 1e-3, "micro": 1e-6}


def _prefixed(symbols: str, words: str) -> dict[str, float]:
    short = {p + symbol: k for p, k in _PREFIXES.items() for symbol in symbols.split()}
    return short | {
        p + w + s: k for p, k in _WORDS.items() for w in words.split() for s in ("", "s")
    }


# Each takes a unit, in lower case, to its value in SI units.
LENGTH = _prefixed("m", "metre meter") | {"cm": 1e-2}
VOLTAGE = _prefixed("v", "volt")
CURRENT = _prefixed("a", "amp ampere")
FREQUENCY = {"hz": 1.0, "khz": 1e3, "mhz": 1e6}
RESISTANCE = {"ω": 1.0, "kω": 1e3, "ohm": 1.0, "ohms": 1.0, "kohm": 1e3, "kohms": 1e3}
VOLUME = {"ml": 1e-6, "cm3": 1e-6, "cc": 1e-6, "m3": 1.0}
TIME = {f"{prefix}s": k for prefix, k in _PREFIXES.items() if k <= 1} | {"h": 3600.0, "d": 86400.0}
TIME |= {
    word + plural: seconds
    for words, seconds in (
        ("nsec nanosecond", 1e-9),
        ("usec microsecond", 1e-6),
        ("msec millisecond", 1e-3),
        ("sec second", 1.0),
        ("min minute", 60.0),
        ("hr hour", 3600.0),
        ("day", 86400.0),
        ("week", 604800.0),
    )
    for word in words.split()
    for plural in ("", "s")
}
CONDUCTIVITY = {"s/m": 1.0, "ms/m": 1e-3, "ms/cm": 0.1, "s/cm": 100.0}


def quantity(text: str, known: Mapping[str, float]) -> float | None:
    """Return the SI value of text like "7.5 mm", or None if it is no number with a known unit."""
    match = re.fullmatch(r"\s*([+-]?[\d.]+(?:e[+-]?\d+)?)\s*(\S+)\s*", text.lower(), re.ASCII)
    try:
        return float(f"{float(match[1]) * known[match[2]]:.15g}") if match else None
    except (KeyError, ValueError):
        return None
