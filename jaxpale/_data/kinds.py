"""Tensors, frames and series inside X are held as arrays. An empty copy of each is its *kind*."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jaxpale._data.frames import FrameSource
from jaxpale._engine.devices import to_host


def kind_of(part: Any) -> Any:
    if hasattr(part, "new_tensor"):
        return part.detach()[:0].clone()
    if hasattr(part, "iloc"):
        return part.iloc[:0]
    wrapped = nw.from_native(part, pass_through=True, allow_series=True)
    return None if wrapped is part else wrapped[:0].to_native()


def refuse_losses(part: Any) -> None:
    """A frame or series inside X is made one array, and back again."""
    wrapped = nw.from_native(part, pass_through=True, allow_series=True)
    is_pandas, is_frame = hasattr(part, "iloc"), isinstance(wrapped, nw.DataFrame)
    for series in (
        wrapped.iter_columns() if is_frame else [wrapped] * isinstance(wrapped, nw.Series)
    ):
        has_nulls = not is_pandas and series.dtype.is_numeric() and series.null_count()
        is_whole = is_frame and series.dtype.is_integer()
        is_mixed = is_whole and to_host(wrapped[:1].to_native()).dtype.kind == "f"
        if has_nulls or (is_mixed and max(series.max(), -series.min()) > 2**53):
            raise ValueError(
                f"The {'nulls' if has_nulls else 'large integers'} of {series.name!r} would be "
                "lost in an array. Pass one frame as X, and take it apart inside the model."
            )


def of_kind(array: np.ndarray, kind: Any) -> Any:
    if kind is None:
        return array
    if hasattr(kind, "new_tensor"):
        return kind.new_tensor(array.astype(np.float32) if array.dtype.kind == "V" else array)
    if hasattr(kind, "iloc"):
        labels = {"columns": kind.columns} if array.ndim == 2 else {"name": kind.name}
        return type(kind)(array, **labels).astype(kind.dtypes)
    wrapped = nw.from_native(kind, allow_series=True)
    library = wrapped.implementation
    if isinstance(wrapped, nw.Series):
        return nw.new_series(
            wrapped.name, array.tolist(), wrapped.dtype, backend=library
        ).to_native()
    frame = nw.from_dict(dict(zip(wrapped.columns, array.T.tolist(), strict=True)), backend=library)
    return frame.select(
        nw.col(name).cast(dtype) for name, dtype in wrapped.schema.items()
    ).to_native()


def as_category(values: np.ndarray, kind: Any, index: tuple[Any, ...]) -> FrameSource | None:
    """One column of a part with its declared levels, if it had any."""
    wrapped = nw.from_native(kind, pass_through=True, allow_series=True)
    series = wrapped[:, int(index[0])] if isinstance(wrapped, nw.DataFrame) else wrapped
    if not isinstance(series, nw.Series) or series.dtype not in (nw.Categorical, nw.Enum):
        return None
    restored = nw.from_native(of_kind(values, series.to_native()), series_only=True)
    return FrameSource(restored.alias("levels").to_frame())
