"""Units of length, as NetCDF (UDUNITS), OME and ImageJ spell them."""

import re

_SYMBOLS = {"k": 1e3, "h": 1e2, "da": 1e1, "": 1.0, "d": 1e-1, "c": 1e-2, "m": 1e-3, "u": 1e-6}
_SYMBOLS |= {"n": 1e-9, "p": 1e-12, "f": 1e-15}
_PREFIXES = (
    "kilo",
    "hecto",
    "deca",
    "",
    "deci",
    "centi",
    "milli",
    "micro",
    "nano",
    "pico",
    "femto",
)
_METRES = {
    f"{symbol}m|{prefix}-?met(er|re)s?": size
    for (symbol, size), prefix in zip(_SYMBOLS.items(), _PREFIXES, strict=True)
} | {
    r"(µ|μ|\\u00b5|mu)m|microns?": 1e-6,
    "å|[aå]ngstr(o|oe|ö)ms?": 1e-10,
    "in|inch(es)?": 0.0254,
    "ft|foot|feet": 0.3048,
    "yd|yards?": 0.9144,
    "mi|miles?": 1609.344,
}
_WITH_FACTOR = r"(?:10\^(-?\d+)|((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?))?[ *]*(.+?)(?:[ _][a-z _]+)?"


def metres(unit: str) -> float | None:
    """The length of "mm", "Microns", "1e-6 m" or "meters below ground"; None for any other unit."""
    if unit == "Mm":
        return 1e6
    if match := re.fullmatch(_WITH_FACTOR, unit.strip().lower()):
        power, factor, word = match.groups()
        for pattern, size in _METRES.items():
            if re.fullmatch(pattern, word):
                return float(factor or f"1e{power or 0}") * size
    return None


def ratio(unit: str, other: str) -> float | None:
    """How many of `other` make one `unit`, if that is known. No unit at all goes with any."""
    if (first := metres(unit)) and (second := metres(other)):
        return first / second
    stems = {re.sub(r"(?<=deg).*|s?(_.*)?$", "", each.strip().lower()) for each in (unit, other)}
    return 1.0 if len(stems) == 1 or not (unit and other) else None
