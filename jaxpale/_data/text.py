"""Strings that stand for something with an order: numbers, dates, times, periods and bands."""

import datetime
import decimal
import itertools
import math
import re
from collections.abc import Collection
from typing import Any, NamedTuple

FEW_CODES = 12  # up to this many whole numbers stay levels, in their order
FEW_STRAYS = 3
FEW_VERSIONS = 100
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_WHOLE = re.compile(r"\s*[-+]?\d{1,18}\s*")
_LEADING_ZERO = re.compile(r"0\d+")
_THOUSANDS_POINT = re.compile(r"\s*[-+]?[1-9]\d{0,2}\.\d{3}\s*")
_DATE = re.compile(r"\s*(\d{4})([-/])(\d\d?)(?:\2(\d\d?)(?:[T ](\d\d:\d\d.*?))?)?\s*")
_MONTH = rf"({'|'.join(MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
_NAMED_DATE = re.compile(rf"\s*(?:(\d\d?)[- /])?{_MONTH}(?: (\d\d?))?,?[- /](\d{{4}})\s*", re.I)
_LOOSE_DATE = re.compile(rf"(?=.*\d\d)(\w+,? )?(\d+\w*\.?[- /]?)?{_MONTH}[- /,\d].*", re.I)
_CLOCK = re.compile(
    r"\s*(?:(-?\d{1,6}) days?,? \+?)?(\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?\s*(?:([ap])m)?\s*",
    re.I,
)
_PART_OF_YEAR = r"(Q[1-4]|W\d\d|H[12])"
_PERIOD = re.compile(rf"(\d{{4}})[- ]?{_PART_OF_YEAR}|{_PART_OF_YEAR}[- /](\d{{4}})")
_INTERVAL = re.compile(r"[(\[]([^,]+),([^,]+)[)\]]")
_SIZE = r"[$€£¥]?(\d{1,3}(?:,\d{3})+|\d+(?:\.\d+)?)"
_EXACTLY = re.compile(_SIZE)
_BAND = re.compile(rf"{_SIZE} ?(?:-|\u2013|to) ?{_SIZE}")
_BELOW = re.compile(rf"(?:<=?|≤|under|below|less than|up to) ?{_SIZE}|{_SIZE} or (?:less|under)")
_ABOVE = re.compile(
    rf"(?:>=?|≥|over|above|more than) ?{_SIZE}|{_SIZE} ?(?:\+|(?:and|or) (?:over|more|older|above))"
)
_UNIT = re.compile(r"(.*[\d+]) ([^\W\d]+?)s?\s*")
_MARKED_NUMBER = re.compile(r"\s*[-+\u2212(]?[$€£¥]?\s?-?\d[\d.,'_\s]*[-%$€£¥)]?\s*")
_LOCAL_DATE = re.compile(r"\s*\d\d?([-/.])\d\d?\1(\d\d|\d{4})([ T,].*)?")


class Reading(NamedTuple):
    """What a column's distinct strings mean."""

    meaning: dict[str, Any] | None = None  # values that sort as the strings should
    as_levels: bool = False  # whether they give an order alone, and no distances
    doubt: str | None = None
    strays: tuple[str, ...] = ()  # those that have no meaning, and so count as missing
    unit: str | None = None


def read_strings(strings: Collection[str]) -> Reading:
    if all(map(_NUMBER.fullmatch, strings)):
        return _read_numbers(strings)
    if (bands := _read_bands(strings)) is not None:
        return Reading(bands, as_levels=True)
    for parse, as_levels in (_date, False), (_clock, False), (_period, True), (_interval, True):
        if parse(next(iter(strings))) is not None:
            meaning = {string: parse(string) for string in strings}
            if None not in meaning.values():
                return Reading(meaning, as_levels)
    if (found := _without_unit(strings)) is not None:
        bare, unit = found
        reading = read_strings(set(bare.values()))
        if reading.meaning is not None:
            meaning = {string: reading.meaning[bare[string]] for string in strings}
            return reading._replace(meaning=meaning, unit=unit)
    return _without_strays(strings) or Reading(doubt=_doubt(strings))


def are_few_strays(strays: int, others: int) -> bool:
    """Of distinct values."""
    return others > max(2, strays) and strays <= max(FEW_STRAYS, others // 20)


def _without_strays(strings: Collection[str]) -> Reading | None:
    """Numbers or dates among which a few cells say "n/a" or "#DIV/0!"."""
    for matches in _NUMBER.fullmatch, _date:
        strays = sorted(string for string in strings if not matches(string))
        is_misread = any(
            _MARKED_NUMBER.fullmatch(stray) or _LOCAL_DATE.fullmatch(stray) for stray in strays
        )
        if is_misread or not are_few_strays(len(strays), len(strings) - len(strays)):
            continue
        reading = read_strings(set(strings).difference(strays))
        if reading.meaning is not None and reading.as_levels:  # where they are levels too
            return reading._replace(meaning=reading.meaning | dict.fromkeys(strays, math.inf))
        if reading.meaning is not None:
            return reading._replace(strays=tuple(strays))
    return None


def _without_unit(strings: Collection[str]) -> tuple[dict[str, str], str] | None:
    """What stands before a shared unit, and the unit, as in "1 year" and "10+ years"."""
    bare, units = {}, set()
    for string in strings:
        if (parts := _UNIT.fullmatch(string)) is None:
            return None
        bare[string] = parts[1].strip()
        units.add(parts[2])
    return (bare, units.pop()) if len(units) == 1 else None


def _read_numbers(strings: Collection[str]) -> Reading:
    if all(map(_WHOLE.fullmatch, strings)):
        # Some CSV readers leave the numbers of "39, 77516" as text because of the space.
        padded = all(string[0].isspace() for string in strings)
        codes = len(strings) <= FEW_CODES or any(map(_LEADING_ZERO.fullmatch, strings))
        return Reading({string: int(string) for string in strings}, codes and not padded)
    meaning = {string: float(string) for string in strings}
    if not all(map(math.isfinite, meaning.values())):
        return Reading()  # codes such as "12e345"
    if all(string.strip().isdigit() for string in strings):  # too long for a float
        return Reading({string: decimal.Decimal(string) for string in strings}, as_levels=True)
    is_signed = any("-" in string for string in strings)
    if len(set(meaning.values())) < len(strings) <= FEW_VERSIONS and not is_signed:
        return Reading(meaning, as_levels=True)  # the model may tell "1.1" from "1.10"
    pointed = [string for string in strings if not _WHOLE.fullmatch(string)]
    whole = [abs(meaning[string]) for string in strings if _WHOLE.fullmatch(string)]
    if all(map(_THOUSANDS_POINT.fullmatch, pointed)) and 100 <= max(whole, default=0) < 1000:
        return Reading(doubt=f"numbers such as {min(pointed)!r}, whose point may mark thousands")
    return Reading(meaning)


def _read_bands(strings: Collection[str]) -> dict[str, tuple[float, float]] | None:
    """The ends of bands such as "<18", "18-64" and "65+", if no two of them overlap."""
    bands = {}
    for string in strings:
        if (ends := _band(string)) is None or ends[0] > ends[1]:
            return None
        bands[string] = ends
    apart = all(low[1] <= high[0] for low, high in itertools.pairwise(sorted(bands.values())))
    return bands if apart and any(low < high for low, high in bands.values()) else None


def _band(string: str) -> tuple[float, float] | None:
    for pattern in _BAND, _BELOW, _ABOVE, _EXACTLY:
        if parts := pattern.fullmatch(string.strip().casefold()):
            ends = [float(part.replace(",", "")) for part in parts.groups() if part]
            return (
                -math.inf if pattern is _BELOW else ends[0],
                math.inf if pattern is _ABOVE else ends[-1],
            )
    return None


def _date(string: str) -> datetime.datetime | None:
    if parts := _DATE.fullmatch(string):
        year, _, month, day, time = parts.groups()
    elif parts := _NAMED_DATE.fullmatch(string):
        before, name, after, year = parts.groups()
        month, day, time = MONTHS.index(name.casefold()) + 1, before or after, None
    else:
        return None
    try:
        return datetime.datetime.fromisoformat(
            f"{year}-{month:0>2}-{day or 1:0>2} {time or '00:00'}"
        )
    except ValueError:
        return None


def _clock(string: str) -> datetime.timedelta | None:
    if (parts := _CLOCK.fullmatch(string)) is None:
        return None
    days, hours, minutes, seconds = (float(part or 0) for part in parts.groups()[:4])
    if half := parts[5]:
        hours = hours % 12 + 12 * (half in "pP")
    return datetime.timedelta(days, hours=hours, minutes=minutes, seconds=seconds)


def _period(string: str) -> str | None:
    parts = _PERIOD.fullmatch(string)
    return parts.expand(r"\1\4\2\3") if parts else None  # the year first


def _interval(string: str) -> tuple[float, ...] | None:
    if (parts := _INTERVAL.fullmatch(string)) is None:
        return None
    dates = [date.replace(tzinfo=datetime.UTC) for date in map(_date, parts.groups()) if date]
    try:
        return tuple(date.timestamp() for date in dates) or tuple(map(float, parts.groups()))
    except ValueError:
        return None


def _doubt(strings: Collection[str]) -> str | None:
    """What the strings seem to be, if that has an order which cannot be read safely."""
    kinds = (
        ("numbers", _NUMBER.fullmatch, ""),
        ("dates", _date, ""),
        ("dates", _LOCAL_DATE.fullmatch, ", with the day or the month first"),
        ("dates", _LOOSE_DATE.fullmatch, ", with a month's name"),
        ("numbers", _MARKED_NUMBER.fullmatch, ", with commas or other marks"),
    )
    for kind, matches, how in kinds:
        strays = []
        for string in strings:
            if not matches(string):
                strays.append(string)
                if len(strays) > FEW_STRAYS:
                    break
        if len(strays) <= FEW_STRAYS and len(strings) - len(strays) > max(2, len(strays)):
            if how:
                plain = (string for string in strings if _NUMBER.fullmatch(string))
                example = min(set(strings).difference(strays, plain), default=min(strings))
                return f"{kind} such as {example!r}{how}"
            if not all(map(_MARKED_NUMBER.fullmatch, strays)):
                return f"{kind} and also {', '.join(map(repr, sorted(strays)))}"
    return None
