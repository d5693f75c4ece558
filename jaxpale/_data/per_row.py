"""Arguments that have an entry for each row: weights, targets and clusters."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from narwhals.stable.v2.dependencies import is_pandas_dataframe, is_pandas_series

from jaxpale._data.columns import read_array_column
from jaxpale._data.prepared import Prepared
from jaxpale._data.sources import Source, refuse_a_mask
from jaxpale._engine.devices import is_traced, to_host
from jaxpale._engine.ops import Array

FEW_CLUSTERS = 5


def read_per_row(name: str, given: Any, rows: int, source: Source | None) -> Array:
    """The entries by position, less those of the table's blank lines."""
    if isinstance(given, str):
        raise TypeError(
            f"{name} is the name {given!r}, and not a value for each row. Pass the column itself, "
            f"as in {name}=table[{given!r}], and leave it out of X unless the model takes it."
        )
    if source is not None and _is_in_another_order(given, source.native):
        raise ValueError(
            f"{name} has the index of X in another order, but is matched to rows by position. If "
            f"its values are already in the order of X's rows, pass {name}.to_numpy(). If its "
            f"index says which row each belongs to, pass {name}.loc[X.index]."
        )
    refuse_a_mask(name, given)
    values = given if is_traced(given) else to_host(given)
    blank = () if source is None else source.blank_lines
    if blank and values.shape[:1] == (rows + len(blank),):
        values = values[np.delete(np.arange(len(values)), blank)]
    if values.shape[:1] != (rows,):
        raise ValueError(
            f"{name} has shape {values.shape}, but X has {rows:,} rows. Pass one for each row."
        )
    return values


def _is_in_another_order(given: Any, frame: Any) -> bool:
    has_index = is_pandas_series(given) or is_pandas_dataframe(given)
    if not (has_index and is_pandas_dataframe(frame)):
        return False
    index = given.index
    return not index.equals(frame.index) and index.is_unique and set(index) == set(frame.index)


def read_clusters(clusters: Any, data: Prepared) -> Array | None:
    """Each row's cluster, numbered from 0."""
    if clusters is None:
        return None
    rows = data.layout.rows
    labels = read_per_row("clusters", clusters, rows, data.original and data.original.source)
    if labels.ndim > 1:
        raise ValueError(f"clusters has shape {labels.shape}. Pass one label for each row.")
    if is_traced(labels):
        return jnp.unique_inverse(labels, size=rows).inverse_indices
    column = read_array_column("clusters", np.asarray(labels), categorical=True)
    if column.absent.any():
        raise ValueError(
            f"clusters is missing in row {column.absent.argmax()}. Give every row a label."
        )
    if (count := len(column.labels or ())) < FEW_CLUSTERS:
        raise ValueError(
            f"clusters has {count} labels, too few to have a spread. Pass smaller clusters, at "
            f"least {FEW_CLUSTERS} and better 30 or more."
        )
    return column.values.astype(np.int32)
