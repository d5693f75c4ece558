"""Names and labels as JSON. What JSON lacks is an object with one key, its tag."""

import datetime
import decimal
import importlib
import math
import zoneinfo
from collections.abc import Callable
from typing import Any


class Unsupported(TypeError):
    """A label of a type that the format cannot hold."""


def _zone(value: datetime.datetime | datetime.time) -> str | None:
    """The name of a time's zone. Its offset is in the ISO text."""
    return getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)


_TAGS: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "builtins.float": ("float", repr),
    "builtins.bytes": ("bytes", bytes.hex),
    "decimal.Decimal": ("decimal", str),
    "datetime.date": ("date", datetime.date.isoformat),
    "datetime.time": ("time", datetime.time.isoformat),
    "datetime.datetime": ("datetime", lambda v: [v.isoformat(), _zone(v)]),
    "datetime.timedelta": ("timedelta", lambda v: [v.days, v.seconds, v.microseconds]),
    "pandas.Timestamp": ("timestamp", lambda v: [v.isoformat(), _zone(v), v.unit]),
    "pandas.Timedelta": ("duration", lambda v: [int(v.to_timedelta64().astype("i8")), v.unit]),
    "pandas.Period": ("period", lambda v: [v.ordinal, v.freqstr]),
    "pandas.Interval": ("interval", lambda v: [*map(_plain, (v.left, v.right)), v.closed]),
}


def _plain(end: Any) -> Any:
    return encode(end.item() if type(end).__module__ == "numpy" else end)


def encode(label: Any) -> Any:
    kind = type(label)
    if label is None or kind in (bool, int, str) or (kind is float and math.isfinite(label)):
        return label
    name = f"{kind.__module__.partition('.')[0]}.{kind.__name__}"
    if name not in _TAGS:
        raise Unsupported(
            f"The label {label!r} is a {kind.__name__}, which the file format cannot hold. Use "
            "strings, numbers or dates, through feature_names, output_names or display."
        )
    tag, content = _TAGS[name]
    return {tag: content(label)}


def _pandas() -> Any:
    try:
        return importlib.import_module("pandas")
    except ImportError:
        raise ValueError("it has labels of a pandas type, and pandas is not installed") from None


def _datetime(text: str, zone: str | None) -> datetime.datetime:
    value = datetime.datetime.fromisoformat(text)
    return value if zone is None else value.astimezone(zoneinfo.ZoneInfo(zone))


def _timestamp(text: str, zone: str | None, unit: str) -> Any:
    value = _pandas().Timestamp(text).as_unit(unit)
    return value if zone is None else value.tz_convert(zoneinfo.ZoneInfo(zone))


def _end(end: Any) -> Any:
    return decode(*end.popitem()) if isinstance(end, dict) else end


_READERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "bytes": bytes.fromhex,
    "decimal": decimal.Decimal,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "datetime": lambda parts: _datetime(*parts),
    "timedelta": lambda parts: datetime.timedelta(*parts),
    "timestamp": lambda parts: _timestamp(*parts),
    "duration": lambda parts: _pandas().Timedelta(parts[0], unit=parts[1]).as_unit(parts[1]),
    "period": lambda parts: _pandas().Period(ordinal=parts[0], freq=parts[1]),
    "interval": lambda parts: _pandas().Interval(_end(parts[0]), _end(parts[1]), parts[2]),
}


def decode(tag: str, content: Any) -> Any:
    if tag not in _READERS:
        raise ValueError(f"it has the unknown tag {tag[:40]!r}")
    return _READERS[tag](content)
