"""Strings that stand for something with an order: numbers, dates, times and periods."""

import datetime
import re
from collections.abc import Collection
from typing import Any, NamedTuple

FEW_CODES = 12  # up to this many whole numbers stay levels, in their order
FEW_STRAYS = 3
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_WHOLE = re.compile(r"\s*[-+]?\d{1,18}\s*")
_LEADING_ZERO = re.compile(r"0\d+")
_THOUSANDS_POINT = re.compile(r"\s*[-+]?[1-9]\d{0,2}\.\d{3}\s*")
_DATE = re.compile(r"\s*(\d{4})([-/])(\d\d?)(?:\2(\d\d?)(?:[T ](\d\d:\d\d.*?))?)?\s*")
_MONTH = rf"({'|'.join(MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
_NAMED_DATE = re.compile(rf"\s*(?:(\d\d?)[- /])?{_MONTH}(?: (\d\d?))?,?[- /](\d{{4}})\s*", re.I)
_LOOSE_DATE = re.compile(rf"(?=.*\d\d)(\w+,? )?(\d+\w*\.?[- /]?)?{_MONTH}[- /,\d].*", re.I)
_CLOCK = re.compile(r"\s*(\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?\s*")
_PERIOD = re.compile(r"\d{4}-?(Q[1-4]|W\d\d|H[12])")
_INTERVAL = re.compile(r"[(\[]\s*([-+.\deE]+|-inf)\s*,\s*([-+.\deE]+|inf)\s*[)\]]")
_MARKED_NUMBER = re.compile(r"\s*[-+\u2212(]?[$€£¥]?\s?-?\d[\d.,'_\s]*[%$€£¥)]?\s*")
_LOCAL_DATE = re.compile(r"\s*\d\d?([-/.])\d\d?\1(\d\d|\d{4})([ T,].*)?")


class Reading(NamedTuple):
    """What a column's distinct strings mean."""

    meaning: dict[str, Any] | None = None  # values that sort as the strings should
    as_levels: bool = False  # whether they give an order alone, and no distances
    doubt: str | None = None


def read_strings(strings: Collection[str]) -> Reading:
    if all(map(_NUMBER.fullmatch, strings)):
        return _read_numbers(strings)
    for parse, as_levels in (_date, False), (_clock, False), (_period, True), (_interval, True):
        if parse(next(iter(strings))) is not None:
            meaning = {string: parse(string) for string in strings}
            if None not in meaning.values():
                return Reading(meaning, as_levels)
    return Reading(doubt=_doubt(strings))


def _read_numbers(strings: Collection[str]) -> Reading:
    if all(map(_WHOLE.fullmatch, strings)):
        # Some CSV readers leave the numbers of "39, 77516" as text because of the space.
        padded = all(string[0].isspace() for string in strings)
        codes = len(strings) <= FEW_CODES or any(map(_LEADING_ZERO.fullmatch, strings))
        return Reading({string: int(string) for string in strings}, codes and not padded)
    meaning = {string: float(string) for string in strings}
    pointed = [string for string in strings if not _WHOLE.fullmatch(string)]
    whole = [abs(meaning[string]) for string in strings if _WHOLE.fullmatch(string)]
    if all(map(_THOUSANDS_POINT.fullmatch, pointed)) and 100 <= max(whole, default=0) < 1000:
        return Reading(doubt=f"numbers such as {min(pointed)!r}, whose point may mark thousands")
    return Reading(meaning)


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
    hours, minutes, seconds = (float(part or 0) for part in parts.groups())
    return datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)


def _period(string: str) -> str | None:
    return string.replace("-", "") if _PERIOD.fullmatch(string) else None


def _interval(string: str) -> tuple[float, ...] | None:
    parts = _INTERVAL.fullmatch(string)
    try:
        return None if parts is None else tuple(map(float, parts.groups()))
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
