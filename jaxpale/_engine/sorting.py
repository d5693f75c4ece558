"""Stable sorting and grouping, for NumPy, XLA on a CPU, and accelerators. All give one order."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Int, Integer, Real

from jaxpale._engine import tuning
from jaxpale._engine.arrays import (
    Array,
    accumulate,
    count_at,
    counting,
    namespace,
    put,
    sum_by,
    take,
)
from jaxpale._engine.counting_sort import counting_sort, radix_sort, two_way_split

Lists = Integer[Array, "lists items"]


@functools.lru_cache(maxsize=2)
def shuffled(rows: int) -> np.ndarray:
    """The fixed pseudo-random order that breaks ties; tables are often sorted by the response."""
    # NumPy never changes the stream of RandomState.
    order = np.random.RandomState(0).permutation(rows)
    order.flags.writeable = False
    return order


def first_slots(key: Int[Array, " items"], groups: int) -> Int[Array, " bounds"]:
    """Where each group starts once items are grouped by `key`, and where the last one ends."""
    if namespace(key) is np or tuning.current().sequential:
        return accumulate(count_at(groups, key))
    return accumulate(sum_by(key, jnp.ones(len(key), jnp.int32), groups))


def group(lists: Lists, key: Int[Array, " items"], first: Int[Array, " bounds"]) -> Lists:
    """Group each list, a permutation of the items, by `key[item]`, keeping its order otherwise."""
    if namespace(lists, key) is np:
        short = key.astype(np.min_scalar_type(len(first)))  # NumPy has a counting sort for these
        return np.stack([take(items, take(short, items).argsort(stable=True)) for items in lists])
    if tuning.current().sequential:
        # Batched, the scalar loop would become a gather and a scatter for every item.
        return sequential_vmap(counting_sort)(lists, key, first)
    return _sort_by(lists, key)


def split(
    lists: Lists,
    order: Int[Array, " items"],
    old_start: Int[Array, " items"],
    new_start: Int[Array, " items"],
) -> Lists:
    """Part every run of the lists in two, keeping their order otherwise. For XLA alone.

    `order` is a list that is parted already. The run that held a slot started at `old_start[slot]`
    in all lists, and the part that holds it now starts at `new_start[slot]`.

    An item moves to its *offset* plus the number of items before it, in all runs, on its own side.
    """
    goes_right = (new_start != old_start).astype(jnp.int32)
    rights_before = take(accumulate(goes_right), old_start)
    offset = jnp.where(goes_right, new_start - rights_before, rights_before)
    offset_and_side = put(order, 2 * offset.astype(jnp.uint32) + goes_right.astype(jnp.uint32))
    if tuning.current().sequential:
        return sequential_vmap(two_way_split)(lists, offset_and_side)
    own = take(offset_and_side, lists)
    offsets, sides = (own >> 1).astype(jnp.int32), (own & 1).astype(jnp.int32)
    rights = accumulate(sides, axis=1)[:, :-1]
    lefts = counting(len(order), lists)[None] - rights
    return jax.vmap(put)(offsets + jnp.where(sides, rights, lefts), lists)


def sort(items: Int[Array, " items"], values: Real[Array, " items"]) -> Int[Array, " items"]:
    """Reorder a permutation by `values[item]`, stably, with NaN last."""
    if namespace(items, values) is np:
        return take(items, stable_order(np.asarray(take(values, items))))
    by_bits = sequential_vmap(radix_sort) if tuning.current().sequential else _sort_by
    return by_bits(items, _sortable_bits(jnp.asarray(values)))


def sort_in_groups(
    values: Real[Array, " items"], key: Int[Array, " items"], first: Int[Array, " bounds"]
) -> Int[Array, " items"]:
    """The items grouped by `key`, and in each group sorted stably by their values."""
    if namespace(values, key) is np:
        place_bits = len(values).bit_length()
        fits = len(first).bit_length() + place_bits < 32
        if fits and (bits := _as_float32_bits(np.asarray(values))) is not None:
            return _order_of(bits + (key.astype(np.int64, copy=False) << 32), place_bits)
    return group(sort(counting(len(values), values), values)[None], key, first)[0]


def sort_rows(values: Real[Array, "rows length"]) -> Int[Array, "rows length"]:
    """A stable `argsort` of each row."""
    xp = namespace(values)
    if xp is np or not tuning.current().sequential:
        order = xp.argsort(values, axis=1, stable=True)
        return order if xp is np else order.astype(jnp.int32)
    (rows, length), item = values.shape, counting(values.size, values)
    first = counting(rows + 1, values) * length
    return group(sort(item, values.ravel())[None], item // length, first).reshape(rows, -1) % length


def stable_order(values: np.ndarray) -> np.ndarray:
    """NumPy's stable `argsort`, several times faster: value and place sort as one integer."""
    if (codes := _as_codes(values)) is not None:
        return codes.argsort(stable=True)  # a counting sort
    if (bits := _as_float32_bits(values)) is not None:
        return _order_of(bits.astype(np.int64), 32)
    place = np.argsort(values)
    ordered = values[place]
    rises = (ordered[1:] != ordered[:-1]) & (ordered[:-1] == ordered[:-1])
    if rises.all():
        return place
    return _order_of(np.cumulative_sum(rises, dtype=np.int64, include_initial=True), 32, place)


def _as_codes(values: np.ndarray) -> np.ndarray | None:
    """The values in one or two bytes each, if they are all small whole numbers."""
    with np.errstate(all="ignore"):
        if not all((part.astype(np.uint16) == part).all() for part in (values[:8], values)):
            return None
    return values.astype(np.min_scalar_type(int(values.max(initial=0))))


def _as_float32_bits(values: np.ndarray) -> np.ndarray | None:
    """Integers in the same order as `values`, if those are all numbers that float32 holds."""
    if values.dtype.kind != "f":
        return None
    with np.errstate(all="ignore"):
        short = values.astype(np.float32, copy=False) + np.float32(0)  # which makes -0 into 0
    if not (short == values).all():
        return None
    bits = short.view(np.int32)
    return bits ^ ((bits >> 31) & 0x7FFFFFFF)


def _order_of(key: np.ndarray, place_bits: int, place: np.ndarray | None = None) -> np.ndarray:
    """The places by `key`, which is overwritten, and then by themselves."""
    key <<= place_bits
    key |= np.arange(len(key)) if place is None else place
    key.sort()
    key &= (1 << place_bits) - 1
    return key


def _sortable_bits(values: jax.Array) -> jax.Array:
    """Unsigned integers in the same order as `values`."""
    values = lax.stop_gradient(values)
    unsigned = np.dtype(f"uint{8 * max(4, values.dtype.itemsize)}")
    sign = unsigned.type(1 << (8 * unsigned.itemsize - 1))
    if jnp.issubdtype(values.dtype, jnp.unsignedinteger):
        return values.astype(unsigned)
    if jnp.issubdtype(values.dtype, jnp.integer):
        return values.astype(f"int{8 * unsigned.itemsize}").view(unsigned) ^ sign
    bits = values.astype(f"float{8 * unsigned.itemsize}").view(unsigned)
    bits = jnp.where(values == 0, sign, jnp.where(bits >= sign, ~bits, bits | sign))
    return jnp.where(jnp.isnan(values), ~unsigned.type(0), bits)


def _sort_by(items: Array, key: Array) -> Array:
    return lax.sort_key_val(jnp.asarray(take(key, items)), jnp.asarray(items))[1]
