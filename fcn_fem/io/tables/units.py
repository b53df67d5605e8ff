"""The units that a table states. They are compared and reported, never converted."""

import re

TITLE = re.compile(r"(.+?)\s*(?:\((.*)\)|\[(.*)\]|\s/\s(.*))", re.DOTALL)
FULL_WIDTH = str.maketrans("（）［］％", "()[]%")
BRACKETS = re.compile(r"\((.*)\)|\[(.*)\]")
PER_CENT = re.compile(r"%|\bper ?cent|\bpct\b", re.IGNORECASE)
OF_TIME = {
    "ms": "ms|msecs?|milliseconds?",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
    "week": "wks?|weeks?",
    "month": "months?",
    "year": "yrs?|years?",
}
ANY_TIME = "|".join(OF_TIME.values())
IN_TIME = re.compile(
    rf"^({ANY_TIME})$|(?<!\w)[(\[]({ANY_TIME})[)\]]|\bin ({ANY_TIME})\b(?:(?<=s)|(?! \w))",
    re.IGNORECASE,
)
NO_UNIT = {"", "-", "–", "—"}
SYMBOL = re.compile(r"[kcmµμunp]?(?:g|m|l|L|M|mol|Pa|V|A)[23²³]?|°[CF]|K|ppm|ppb|a\.?u\.?|fraction")


def name_and_unit(title: str) -> tuple[str, str]:
    """Split a title such as `t [h]`, `t / h` or `% released`."""
    match = TITLE.fullmatch(title.translate(FULL_WIDTH))
    name, unit = (match[1], match[2] or match[3] or match[4] or "") if match else (title, "")
    return name, f"% {unit}".strip() if "%" in name else unit.strip()


def as_unit(text: str) -> str | None:
    """The unit, if a cell plainly holds one and nothing else."""
    if match := BRACKETS.fullmatch(text.translate(FULL_WIDTH)):
        return (match[1] or match[2] or "").strip()
    is_compound = " " not in text.replace(" / ", "/") and "/" in text and not text[0].isdigit()
    is_known = text in NO_UNIT or SYMBOL.fullmatch(text) or PER_CENT.match(text)
    return text if is_known or is_compound or time_unit(text) else None


def time_unit(text: str) -> str | None:
    found = (unit for unit, words in OF_TIME.items() if re.fullmatch(words, text, re.IGNORECASE))
    return next(found, None)


def time_unit_in(remark: str) -> str | None:
    """The unit in a remark such as `min`, `Second run (min)` or `Times in minutes`."""
    match = IN_TIME.search(remark)
    return time_unit(match[match.lastindex or 0]) if match else None


def is_per_cent(unit: str) -> bool:
    return bool(PER_CENT.search(unit))


def are_same(one: str, other: str) -> bool:
    return _spelling(one) == _spelling(other)


def _spelling(unit: str) -> str:
    unit = PER_CENT.sub("%", unit).replace(" ", "").replace("μ", "µ").replace("L", "l")
    return "" if unit in NO_UNIT or unit == "1" else time_unit(unit) or unit
