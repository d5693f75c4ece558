"""Results as files, in format 1. The manual describes it, and every later release must read it.

A record's keys are its fields' names without a leading underscore. So a field cannot be renamed or
removed without a migration here, and a new field needs a default.
"""

import dataclasses
import json
import math
import os
import re
import secrets
import shutil
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpale._data.sources import NamedArray
from jaxpale._data.variables import Variables
from jaxpale._engine.placement import is_traced, to_host
from jaxpale._results import labels

FORMAT = 1
DEEPEST = 32
_DTYPE = re.compile(
    r"bool|u?int(8|16|32|64)|b?float16|float(32|64)|(datetime|timedelta)64\[\w{1,6}\]"
)
_NOT_FINITE = {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}
RECORDS: dict[str, type] = {"Variables": Variables, "NamedArray": NamedArray}


def register(kind: type) -> None:
    RECORDS[kind.__name__] = kind


def in_jax(array: np.ndarray) -> jax.Array | np.ndarray:
    """As a JAX array, unless that would round it."""
    fits = (
        array.dtype.kind not in "mM" and jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
    )
    return jax.device_put(array) if fits else array


def keys_of(kind: Any) -> dict[str, str]:
    names = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
    return {name.lstrip("_"): name for name in names}


def save(result: object, path: str | os.PathLike[str]) -> None:
    if is_traced(result):
        raise TypeError("A traced result has no values to save. Return it from jit first.")
    document = {"library": "jaxpale", "format": FORMAT, "result": _encode(result, 0)}
    text, target = (
        json.dumps(document, allow_nan=False, separators=(",", ":")),
        Path(path).resolve(),
    )
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding="ascii") as file:
            file.write(text + "\n")
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def _encode(value: Any, depth: int) -> Any:
    if depth > DEEPEST:
        raise labels.Unsupported(f"The label {value!r} is nested too deeply to save. Flatten it.")
    if RECORDS.get(type(value).__name__) is type(value):
        fields = keys_of(type(value)).items()
        content = {key: _encode(getattr(value, name), depth + 1) for key, name in fields}
        return {"record": type(value).__name__, **content}
    if isinstance(value, np.str_):
        return str(value)
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return _encode_array(value)
    if type(value) is tuple:
        return [_encode(item, depth + 1) for item in value]
    if type(value) is dict:
        return {"dict": {key: _encode(item, depth + 1) for key, item in value.items()}}
    return labels.encode(value)


def _encode_array(value: jax.Array | np.ndarray | np.generic) -> dict[str, Any]:
    array = to_host(value)
    if not _DTYPE.fullmatch(array.dtype.name):
        raise labels.Unsupported(f"The file format cannot hold {value!r}, of dtype {array.dtype}.")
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
    version = document.get("format")
    if (
        type(version) is int
        and version > FORMAT
        and document.get("library", "jaxpale") == "jaxpale"
    ):
        raise ValueError(
            f"it has format {version}, which is newer than this release's format {FORMAT}. "
            "Upgrade jaxpale"
        )
    if document.get("library") != "jaxpale" or type(version) is not int or version != FORMAT:
        raise ValueError("it is not a jaxpale result")
    return _decode(document["result"], 0)


def _refuse_constant(name: str) -> None:
    raise ValueError(f"{name} is not strict JSON")


def _decode(value: Any, depth: int) -> Any:
    if depth > DEEPEST:
        raise ValueError("it is nested too deeply")
    if isinstance(value, list):
        return tuple(_decode(item, depth + 1) for item in value)
    if not isinstance(value, dict):
        return value
    if "record" in value:
        kind = RECORDS[value.pop("record")]
        names = keys_of(kind)
        return kind(**{names[key]: _decode(item, depth + 1) for key, item in value.items()})
    if "array" in value:
        return _decode_array(**value)
    ((tag, content),) = value.items()
    if tag == "dict":
        return {key: _decode(item, depth + 1) for key, item in content.items()}
    return labels.decode(tag, content)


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
