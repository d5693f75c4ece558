"""The operations that NumPy and JAX spell differently. Each follows the arrays that it is given."""

import dataclasses
import functools
import importlib
import math
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Bool, Float, Int, Integer, PyTree, Real, UInt32

from jaxpale._engine import devices

if TYPE_CHECKING:
    Array: TypeAlias = jax.Array | np.ndarray
else:  # where JAX gives an array of no axes, NumPy gives a scalar
    Array = jax.Array | np.ndarray | np.generic
T = TypeVar("T")

GENERATOR = "threefry2x32"  # keys travel as raw data, which does not say what it is for
REMEMBERED = "jaxpale"
MOST_INDICATORS = 2_048
_NOT_JAX = frozenset({np.ndarray, int, float, *np.sctypeDict.values()})  # quicker than isinstance


def static(**options: Any) -> Any:
    """A field of a `pytree` that is no array."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """A frozen dataclass that can be passed to compiled code."""
    made = dataclasses.dataclass(cls, frozen=True, eq=False, repr=False)
    return jax.tree_util.register_dataclass(made)


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise `numpy`."""
    for array in arrays:
        if type(array) not in _NOT_JAX and isinstance(array, jax.Array):
            return jnp
    return np


def set_at(array: Array, index: Any, values: Any) -> Array:
    """A copy of `array` with `values` at `index`."""
    if namespace(array, index, values) is jnp:
        return jnp.asarray(array).at[index].set(jnp.asarray(values, array.dtype))
    array = array.copy()
    array[index] = values
    return array


def cells_of(matrix: Array, row: Array, column: Array) -> Array:
    """`matrix[row, column]`, which NumPy takes sooner from a flat array."""
    if namespace(matrix, row, column) is jnp:
        return jnp.asarray(matrix).at[row, column].get(mode="clip", wrap_negative_indices=False)
    return matrix.take(row * np.intp(matrix.shape[1]) + column, mode="wrap")


def two_a_row(column: Int[Array, " rows"], entries: Float[Array, "2 rows"], width: int) -> Any:
    """A matrix whose rows have two `entries`, at `column` and the next. NumPy's is sparse."""
    if namespace(column, entries) is jnp:
        beyond, (left, right) = jnp.arange(width) - column[:, None], entries[..., None]
        return jnp.where(beyond == 0, left, jnp.where(beyond == 1, right, 0))
    from scipy.sparse import csr_array

    places = np.empty(2 * len(column), np.int32)
    places[::2], places[1::2] = column, column + 1
    starts = np.arange(0, len(places) + 1, 2, dtype=np.int32)
    return csr_array((entries.T.ravel(), places, starts), (len(column), width))


def special(array: object) -> ModuleType:
    """SciPy's special functions, or JAX's. They are slow to import, and main effects need none."""
    return importlib.import_module("jax." * (namespace(array) is jnp) + "scipy.special")


def solve_tridiagonal(
    diagonal: Float[Array, "unknowns #systems"],
    beside: Float[Array, "unknowns #systems"],
    right: Float[Array, "unknowns systems"],
) -> Float[Array, "unknowns systems"]:
    """Symmetric systems, solved as one. `beside` joins each unknown to the next, and ends in 0."""
    xp = namespace(diagonal, right)
    middle, upper, y = (part.T.ravel() for part in xp.broadcast_arrays(diagonal, beside, right))
    lower = xp.roll(upper, 1)
    if xp is jnp:
        solved = lax.linalg.tridiagonal_solve(lower, middle, upper, y[:, None])
    else:
        from scipy.linalg import solve_banded

        solved = solve_banded((1, 1), np.stack([lower, middle, upper]), y, check_finite=False)
    return solved.reshape(right.shape[::-1]).T


def add_at(totals: Array, index: Int[Array, ""], values: Array) -> Array:
    """`totals[index] += values`. On NumPy, this changes `totals`."""
    if isinstance(totals, jax.Array):
        return totals.at[index].add(values)
    totals[index] += values
    return totals


def positions_of(mask: Bool[Array, " items"], filler: Array) -> Int[Array, " chosen"]:
    """Where `mask` holds. JAX's shapes are fixed, so there `filler` pads the list."""
    if namespace(mask) is np:
        return np.flatnonzero(mask)
    slot = jnp.where(mask, jnp.cumsum(mask) - 1, len(mask))
    return jnp.full(len(mask), filler, int).at[slot].set(jnp.arange(len(mask)), mode="drop")


def room_for(count: Int[Array, ""], most: int) -> int:
    """The length of an array for `count` entries. JAX's shapes are fixed, so there it is `most`."""
    return int(count) if namespace(count) is np else most


def sum_by(
    group: Integer[Array, "*lists items"],
    groups: int,
    values: Real[Array, "*columns items"] | None = None,
    weight: Float[Array, "*replicates items"] | None = None,
) -> Array:
    """Each group's sum of weight times value, leaving out the items of group `groups`.

    Either factor is 1 if it is not given. The result has the shape (*columns, *replicates, groups).
    Several lists of groups, with one weight for each item, are counted apart.
    """
    xp = namespace(group, values, weight)
    if group.ndim == 2 and xp is np:
        return np.array([np.bincount(of_list, weight, groups + 1)[:groups] for of_list in group])
    if group.ndim == 2:
        cell = (group + (groups + 1) * jnp.arange(len(group))[:, None]).ravel()
        weight = None if weight is None else jnp.tile(weight, len(group))
        return sum_by(cell, len(group) * (groups + 1), weight).reshape(len(group), -1)[:, :groups]
    if xp is np and weight is not None and weight.ndim == 2:
        return _sums_of_replicates(
            group, groups, np.ones(len(group)) if values is None else values, weight
        )
    if values is None or weight is None:
        values = weight if values is None else values
    else:
        values = values * weight if weight.ndim == 1 else values[..., None, :] * weight
    if xp is jnp:
        return _sum_in_jax(group, groups, jnp.ones(len(group), int) if values is None else values)
    if values is None or values.ndim == 1:
        return np.bincount(group, values, groups + 1)[:groups]
    sums = [
        np.bincount(group, column, groups + 1)[:groups] for column in values.reshape(-1, len(group))
    ]
    return np.reshape(sums, (*values.shape[:-1], groups))


def _sums_of_replicates(group: Array, groups: int, values: Array, weight: Array) -> Array:
    """As a sparse matrix of the values times the weights, which reads each weight once."""
    from scipy.sparse import csc_array  # slow to import, and only a bootstrap needs it

    items, columns = len(group), math.prod(values.shape[:-1])
    line = group[:, None] + (groups + 1) * np.arange(columns)
    entries = values.reshape(columns, items).T.ravel(), line.ravel(), columns * np.arange(items + 1)
    sums = csc_array(entries, shape=(columns * (groups + 1), items)) @ weight.T
    return sums.reshape(*values.shape[:-1], groups + 1, -1)[..., :groups, :].swapaxes(-1, -2).copy()


def _sum_in_jax(group: Array, groups: int, values: Array) -> Array:
    if devices.current_platform().side_by_side and groups <= MOST_INDICATORS:
        # Many threads that add into few totals would wait for each other, in no fixed order.
        # XLA fuses the indicators into the sum, and never stores them.
        return jnp.where(group == jnp.arange(groups)[:, None], values[..., None, :], 0).sum(-1)
    # Runs are summed apart first: a million float32 terms added to one total can be off by 1%.
    run = max(512, 4 * groups)
    if len(group) <= 4 * run:
        sums = jax.ops.segment_sum(jnp.moveaxis(values, -1, 0), group, groups + 1)
        return jnp.moveaxis(sums[:groups], 0, -1)
    runs = -(-len(group) // run)
    index = jnp.arange(len(group)) // run * (groups + 1) + group
    sums = jax.ops.segment_sum(jnp.moveaxis(values, -1, 0), index, runs * (groups + 1))
    return jnp.moveaxis(sums.reshape(runs, groups + 1, *values.shape[:-1]).sum(0)[:groups], 0, -1)


def for_each(function: Callable[[Any], T], items: PyTree, cells: int | None = None) -> T:
    """The stacked results for each entry along the first axis of `items`.

    An accelerator takes entries side by side if it is told how many `cells` each needs.
    """
    leaves, structure = jax.tree.flatten(items)
    if namespace(*leaves) is jnp:
        if cells is not None and devices.current_platform().side_by_side:
            return in_batches(jax.vmap(function), items, cells)
        if len(leaves[0]) == 1:  # a loop of one turn only takes longer to compile
            only = function(jax.tree.map(lambda leaf: leaf[0], items))
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], only)
        return lax.map(function, items)
    results = [
        function(jax.tree.unflatten(structure, entry)) for entry in zip(*leaves, strict=True)
    ]
    if len(results) == 1:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], results[0])
    return jax.tree.map(lambda *parts: np.array(parts), *results)


def in_batches(function: Callable[[Any], T], items: PyTree, cells: int) -> T:
    """`function(items)` a batch at a time, for one that needs `cells` numbers for each entry."""
    leaves = jax.tree.leaves(items)
    xp, count = namespace(*leaves), len(leaves[0])
    batches = -(-count // max(min(devices.current_platform().batch_cells, 2**22) // cells, 1))
    if batches <= 1:
        return function(items)
    index = xp.minimum(xp.arange(batches * -(-count // batches)), count - 1).reshape(batches, -1)
    results = for_each(lambda batch: function(jax.tree.map(lambda a: a[batch], items)), index)
    return jax.tree.map(lambda leaf: leaf.reshape(index.size, *leaf.shape[2:])[:count], results)


def fold(function: Callable[[T, Any], T], start: T, times: int) -> T:
    """`function(function(start, 0), 1)`, and so on."""
    if namespace(*jax.tree.leaves(start)) is np:
        return functools.reduce(function, np.arange(times), start)
    return lax.fori_loop(0, times, lambda turn, state: function(state, turn), start)


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if namespace(condition) is np:
        return if_true() if condition else if_false()
    return lax.cond(condition, if_true, if_false)


def unless(is_done: Any, done: T, work: Callable[[], T]) -> T:
    """For work that asks the model. Under `vmap`, a `cond` would copy the table for every job."""
    if namespace(is_done) is jnp and devices.current_platform().side_by_side:
        return jax.tree.map(functools.partial(jnp.where, is_done), done, work())
    return cond(is_done, lambda: done, work)


def replace_where(
    entries: Array, mask: Bool[Array, " entries"], new: Callable[[Array], Array], cells: int
) -> Array:
    """`entries`, with `new(indices)` where `mask` holds. A CPU does no work for the others."""
    if namespace(entries, mask) is np:
        chosen = np.flatnonzero(mask)
        return set_at(entries, chosen, in_batches(new, chosen, cells)) if len(chosen) else entries
    index = jnp.arange(len(mask))
    if devices.current_platform().side_by_side:
        replaces = mask.reshape(-1, *[1] * (entries.ndim - 1))
        return jnp.where(replaces, in_batches(new, index, cells), entries)

    def one(entry: Array) -> Array:
        return lax.cond(mask[entry], lambda: new(entry[None])[0], lambda: entries[entry])

    return lax.map(one, index)


def replace_few(
    entries: Array, mask: Bool[Array, " entries"], new: Callable[[Array], Array], cells: int
) -> Array:
    """The same for entries that have no derivative. No device works for the others."""
    if namespace(entries, mask) is np:
        return replace_where(entries, mask, new, cells)
    size = min(max(2**14 // cells, 1), len(mask))
    chosen = jnp.pad(positions_of(mask, filler=jnp.argmax(mask)), (0, size), mode="edge")

    def replace_some(turn: Array, entries: jax.Array) -> jax.Array:
        some = lax.dynamic_slice_in_dim(chosen, turn * size, size)
        return entries.at[some].set(new(some).astype(entries.dtype))

    return lax.fori_loop(0, -(-mask.sum() // size), replace_some, entries)


def stop_gradient(tree: T) -> T:
    return jax.tree.map(lambda a: lax.stop_gradient(a) if namespace(a) is jnp else a, tree)


def remember(tree: T) -> T:
    """Mark what a backward pass keeps. It computes all else again."""
    return jax.tree.map(
        lambda a: checkpoint_name(a, REMEMBERED) if namespace(a) is jnp else a, tree
    )


def exponentials(
    key: UInt32[Array, " 2"], streams: Int[Array, " streams"], length: int
) -> Float[Array, "streams length"]:
    """Standard exponential draws, the same on both engines."""
    if namespace(key, streams) is jnp:
        return _exponentials(key, streams, length).T.astype(float)
    # A longer stream starts with the same draws, so one program serves many lengths.
    longer = 1 << max(length - 1, 2**10).bit_length()
    with jax.default_device(devices.host_device()), jax.transfer_guard("allow"):
        return np.asarray(_exponentials(key, streams, longer))[:length].astype(float).T


@jax.jit(static_argnums=2)
def _exponentials(key: Array, streams: Array, length: int) -> jax.Array:
    def one(stream: Array) -> jax.Array:
        whole = jax.random.wrap_key_data(jnp.asarray(key), impl=GENERATOR)
        return jax.random.exponential(jax.random.fold_in(whole, stream), (length,), jnp.float32)

    return jax.vmap(one, out_axes=1)(streams)
