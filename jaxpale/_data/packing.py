"""A JAX model's input, kept as one matrix for each dtype.

Moving a feature is then the same few operations whether the input is one array or a hundred.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxpale._data.sources import ArraySource, Source
from jaxpale._engine.ops import Array, namespace

Matrices = tuple[Array, ...]


class Packing(NamedTuple):
    """Where each array of the input lies. Columns are numbered through the arrays in turn."""

    template: "Template"
    shapes: tuple[tuple[int, ...], ...]  # of one row of each array
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, table: PyTree) -> "Packing":
        arrays, structure = jax.tree.flatten(table)
        shapes = tuple(tuple(array.shape[1:]) for array in arrays)
        return cls(Template(structure), shapes, tuple(np.dtype(a.dtype) for a in arrays))

    @property
    def kinds(self) -> tuple[np.dtype, ...]:
        """The dtype of each matrix."""
        return tuple(dict.fromkeys(self.dtypes))

    @property
    def matrix_of_column(self) -> np.ndarray:
        matrix = [self.kinds.index(dtype) for dtype in self.dtypes]
        return np.repeat(matrix, [math.prod(shape) for shape in self.shapes])

    @property
    def columns(self) -> list[np.ndarray]:
        """For each matrix, the columns that it holds."""
        matrix = self.matrix_of_column
        return [np.flatnonzero(matrix == index) for index in range(len(self.kinds))]

    def locate(self, column: int) -> tuple[int, int]:
        """A column's matrix, and its place there."""
        matrix = self.matrix_of_column
        return int(matrix[column]), int(np.count_nonzero(matrix[:column] == matrix[column]))

    def batch(self, rows: int) -> tuple[jax.ShapeDtypeStruct, ...]:
        both = zip(self.columns, self.kinds, strict=True)
        return tuple(jax.ShapeDtypeStruct((rows, len(columns)), dtype) for columns, dtype in both)

    def pack(self, table: PyTree) -> Matrices:
        flat = [array.reshape(len(array), -1) for array in jax.tree.leaves(table)]
        parts = ([array for array in flat if array.dtype == dtype] for dtype in self.kinds)
        return tuple(a[0] if len(a) == 1 else namespace(*a).concatenate(a, axis=1) for a in parts)

    def unpack(self, matrices: Matrices) -> PyTree:
        used, arrays = [0] * len(matrices), []
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            index = self.kinds.index(dtype)
            start, used[index] = used[index], used[index] + math.prod(shape)
            matrix = matrices[index]
            part = matrix if math.prod(shape) == matrix.shape[1] else matrix[:, start : used[index]]
            arrays.append(part.reshape(len(matrix), *shape))
        return self.template.structure.unflatten(arrays)


class Template:
    """The containers around the arrays, in a form that can be hashed and pickled."""

    def __init__(self, structure: jax.tree_util.PyTreeDef) -> None:
        self.structure = structure

    def __hash__(self) -> int:
        return hash(self.structure)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Template) and self.structure == other.structure

    def __getstate__(self) -> list[PyTree]:
        return [self.structure.unflatten([0] * self.structure.num_leaves)]

    def __setstate__(self, state: list[PyTree]) -> None:
        self.structure = jax.tree.structure(state[0])


def as_numbers(
    source: Source, floats: Sequence[np.ndarray | None], rows: np.ndarray | slice, dtype: np.dtype
) -> PyTree:
    """Arrays in their own dtypes, and anything else as floats of `dtype`.

    `floats` has the columns of a table without text, and `rows` picks from the source.
    """

    def from_columns(columns: Sequence[np.ndarray | None]) -> np.ndarray:
        with np.errstate(over="ignore"):  # reported by the check of the model's predictions
            return np.stack([c[rows] for c in columns if c is not None], axis=1, dtype=dtype)

    if not isinstance(source, ArraySource):
        return from_columns(floats)
    leaves, structure = jax.tree.flatten(source.native)
    columns = [array.columns for array in source.arrays] or [range(len(floats))]
    return jax.tree.unflatten(
        structure,
        (
            from_columns(floats[places.start : places.stop]).reshape(-1, *leaf.shape[1:])
            if leaf.dtype.kind == "O"
            else leaf[rows]
            for leaf, places in zip(leaves, columns, strict=True)
        ),
    )


def narrowed(array: Any) -> Any:
    """In the dtype that JAX holds it in. Integers that do not fit become floats."""
    if isinstance(array, jax.Array):
        return array
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    if dtype != array.dtype and dtype.kind in "iu" and (array.astype(dtype) != array).any():
        dtype = jax.dtypes.canonicalize_dtype(float)
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(array, dtype)
