"""Results as files, in format 4. The manual describes it, and every later release must read it.

A record's keys are its fields' names without a leading underscore. So a field cannot be renamed or
removed without a migration here, and a new field needs a default and a new format. Later formats
only add to format 1, but for one field that is always empty and is skipped.
"""

import dataclasses
import datetime
import decimal
import importlib
import json
import math
import os
import re
import secrets
import shutil
import zoneinfo
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpale._data.encodings import Circle, Knots, Leader
from jaxpale._data.sources import NamedArray
from jaxpale._data.variables import Variables
from jaxpale._engine.devices import is_traced, to_host

FORMAT = 4
DEEPEST = 32
_DTYPE = re.compile(
    r"bool|u?int(8|16|32|64)|b?float16|float(32|64)|(datetime|timedelta)64\[\w{1,6}\]"
)
_NOT_FINITE = {"nan": np.nan, "inf": math.inf, "-inf": -math.inf}
RECORDS: dict[str, type] = {
    kind.__name__: kind for kind in (Variables, NamedArray, Leader, Circle, Knots)
}


def register(kind: type) -> None:
    RECORDS[kind.__name__] = kind


def in_jax(array: np.ndarray) -> jax.Array | np.ndarray:
    """As a JAX array, unless that would round it."""
    if array.dtype.kind in "mM" or jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
        return array
    return jax.device_put(array)


def keys_of(kind: Any) -> dict[str, str]:
    names = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
    return {name.lstrip("_"): name for name in names}


def save(result: object, path: str | os.PathLike[str]) -> None:
    if is_traced(result):
        raise TypeError("A traced result has no values to save. Return it from jit first.")
    document = {"library": "jaxpale", "format": FORMAT, "result": _encode(result, 0, [])}
    replace_file(path, json.dumps(document, allow_nan=False, separators=(",", ":")) + "\n")


def replace_file(path: str | os.PathLike[str], text: str) -> None:
    """If writing fails, the old file is kept."""
    target = Path(path).resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def _encode(value: Any, depth: int, written: list[Variables]) -> Any:
    """Every region refers to the table's columns, which are `written` once."""
    if depth > DEEPEST:
        raise TypeError(f"The label {value!r} is nested too deeply to save. Flatten it.")
    if isinstance(value, Variables):
        if written and (value is written[-1] or value == written[-1]):
            return {"again": "Variables"}
        written.append(value)
    if RECORDS.get(type(value).__name__) is type(value):
        fields = keys_of(type(value)).items()
        content = {key: _encode(getattr(value, name), depth + 1, written) for key, name in fields}
        return {"record": type(value).__name__, **content}
    if isinstance(value, np.str_):
        return str(value)
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return _encode_array(value)
    if type(value) is tuple:
        return [_encode(item, depth + 1, written) for item in value]
    if type(value) is dict:
        return {"dict": {key: _encode(item, depth + 1, written) for key, item in value.items()}}
    return _encode_label(value)


def _encode_array(value: jax.Array | np.ndarray | np.generic) -> dict[str, Any]:
    array = to_host(value)
    if not _DTYPE.fullmatch(array.dtype.name):
        raise TypeError(f"The file format cannot hold {value!r}, of dtype {array.dtype}.")
    data: list[Any]
    if array.dtype.kind in "mM":
        data = array.ravel().view(np.int64).tolist()
    elif array.dtype.kind in "biu":
        data = array.ravel().tolist()
    else:
        data = [v if math.isfinite(v) else repr(v) for v in array.ravel().astype(float).tolist()]
    kind = "jax" if isinstance(value, jax.Array) else "numpy" if array is value else "scalar"
    return {"array": kind, "dtype": array.dtype.name, "shape": list(array.shape), "data": data}


def read(path: str | os.PathLike[str]) -> Any:
    """The stored value. Anything wrong with the file's content is a `ValueError`."""
    with open(path, "rb") as file:
        start = file.read(64)
        if start and not start.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"{"):
            raise ValueError("it is not a jaxpale result")
        content = start + file.read()
    try:
        document = json.loads(content, parse_constant=_refuse_constant)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    except ValueError as error:
        raise ValueError(f"it is truncated, or is not JSON ({str(error)[:80]})") from None
    version, library = document.get("format"), document.get("library", "jaxpale")
    if type(version) is int and version > FORMAT and library == "jaxpale":
        raise ValueError(
            f"it has format {version}, which is newer than this release's format {FORMAT}. "
            "Upgrade jaxpale"
        )
    if document.get("library") != "jaxpale" or type(version) is not int or version < 1:
        raise ValueError("it is not a jaxpale result")
    return _decode(document["result"], 0, {})


def _refuse_constant(name: str) -> None:
    raise ValueError(f"{name} is not strict JSON")


def _decode(value: Any, depth: int, latest: dict[str, Any]) -> Any:
    if depth > DEEPEST:
        raise ValueError("it is nested too deeply")
    if isinstance(value, list):
        return tuple(_decode(item, depth + 1, latest) for item in value)
    if not isinstance(value, dict):
        return value
    if "record" in value:
        kind = RECORDS[value.pop("record")]
        value.pop("other_rules", None)
        names = keys_of(kind)
        fields = {names[key]: _decode(item, depth + 1, latest) for key, item in value.items()}
        latest[kind.__name__] = kind(**fields)
        return latest[kind.__name__]
    if "array" in value:
        return _decode_array(**value)
    ((tag, content),) = value.items()
    if (tag, content) == ("again", "Variables"):
        return latest[content]
    if tag == "dict":
        return {key: _decode(item, depth + 1, latest) for key, item in content.items()}
    return _decode_label(tag, content)


def _decode_array(array: str, dtype: str, shape: list[int], data: list[Any]) -> Any:
    if not _DTYPE.fullmatch(dtype) or array not in ("jax", "numpy", "scalar"):
        raise ValueError(f"it has an array of the unknown kind {array!r:.20}, {dtype!r:.20}")
    sizes_are_plain = len(shape) <= DEEPEST and all(type(n) is int and n >= 0 for n in shape)
    if not sizes_are_plain or math.prod(shape) != len(data) or not isinstance(data, list):
        raise ValueError(
            f"an array declares the shape {shape!r:.60}, but holds {len(data):,} values"
        )
    kind = jnp.dtype(dtype)
    allowed = {bool} if kind.kind == "b" else {int} if kind.kind in "iumM" else {int, float}
    data = [_NOT_FINITE.get(v, v) if type(v) is str else v for v in data]
    if not set(map(type, data)) <= allowed:
        raise ValueError(f"an array of {dtype} holds other values")
    with np.errstate(over="raise"):
        values = np.array(data, np.int64).view(kind) if kind.kind in "mM" else np.array(data, kind)
    values = values.reshape(shape)
    return in_jax(values) if array == "jax" else values if array == "numpy" else values[()]


def _zone(value: datetime.datetime | datetime.time) -> str | None:
    """The name of a time's zone. Its offset is in the ISO text."""
    return getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)


# A label that JSON lacks is an object with one key, its tag.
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
    return _encode_label(end.item() if type(end).__module__ == "numpy" else end)


def _encode_label(label: Any) -> Any:
    kind = type(label)
    if label is None or kind in (bool, int, str) or (kind is float and math.isfinite(label)):
        return label
    name = f"{kind.__module__.partition('.')[0]}.{kind.__name__}"
    if name not in _TAGS:
        raise TypeError(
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
    return value if zone is None else value.astimezone(_known_zone(zone))


def _timestamp(text: str, zone: str | None, unit: str) -> Any:
    value = _pandas().Timestamp(text).as_unit(unit) if zone is None else _in_utc(text, unit)
    return value if zone is None else value.tz_convert(_known_zone(zone))


def _in_utc(text: str, unit: str) -> Any:
    """pandas writes offsets with seconds, as from before standard time, but cannot read them."""
    local = _pandas().Timestamp(re.sub(r"[-+]\d\d:\d\d(:\d\d)?$", "", text))
    offset = datetime.datetime.fromisoformat(text).utcoffset()
    return (local - offset).as_unit(unit).tz_localize("UTC")


def _known_zone(name: str) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (OSError, LookupError):
        raise ValueError(f"it has the unknown time zone {name!r:.40}") from None


def _end(end: Any) -> Any:
    return _decode_label(*end.popitem()) if isinstance(end, dict) else end


_READERS: dict[str, Callable[[Any], Any]] = {
    "float": _NOT_FINITE.__getitem__,  # one object, so that a NaN label equals itself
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


def _decode_label(tag: str, content: Any) -> Any:
    if tag not in _READERS:
        raise ValueError(f"it has the unknown tag {tag[:40]!r}")
    return _READERS[tag](content)
