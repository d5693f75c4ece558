"""Stable sorting, for NumPy, XLA on a CPU, and accelerators. All give one order."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Int, Real

from jaxpale._engine import devices
from jaxpale._engine.ops import Array, namespace, sum_by


def shuffled(rows: int) -> np.ndarray:
    """The fixed pseudo-random order that breaks ties; tables are often sorted by the response."""
    # A copy, as JAX would remember the dtype that it gave a kept array in its 64-bit mode.
    return _permutation(rows).astype(np.intp)


@functools.lru_cache(maxsize=2)
def _permutation(rows: int) -> np.ndarray:
    # NumPy never changes the stream of RandomState.
    return np.random.RandomState(0).permutation(rows).astype(np.int32)


def sort_by(items: Int[Array, " items"], values: Real[Array, " items"]) -> Int[Array, " items"]:
    """Reorder a permutation by `values[item]`, stably, with NaN last."""
    if namespace(items, values) is np:
        return items[_stable_order(np.asarray(values[items]))]
    items, bits = jnp.asarray(items), _sortable_bits(jnp.asarray(values))
    if devices.current_platform().side_by_side:
        return lax.sort_key_val(bits[items], items)[1]
    # Batched, the scalar loop would become a gather and a scatter for every item.
    return sequential_vmap(_radix_sort)(items, bits)


def group_by(
    items: Int[Array, " items"], group: Int[Array, " items"], groups: int
) -> Int[Array, " items"]:
    """The same, and sooner, for values from 0 to `groups`."""
    if namespace(items, group) is np:  # which has a counting sort for short integers
        return items[group.astype(np.min_scalar_type(groups))[items].argsort(stable=True)]
    items, group = jnp.asarray(items), jnp.asarray(group)
    if devices.current_platform().side_by_side:
        return lax.sort_key_val(group[items], items)[1]
    return sequential_vmap(functools.partial(_counting_sort, piles=groups + 1))(items, group)


def sort_in_groups(
    values: Real[Array, " items"], group: Int[Array, " items"], groups: int
) -> Int[Array, " items"]:
    """The items group by group, and in each group sorted stably by their values."""
    xp, place_bits = namespace(values, group), len(values).bit_length()
    fits = xp is np and groups.bit_length() + place_bits < 32
    if fits and (bits := _as_float32_bits(np.asarray(values))) is not None:
        return _order_of(bits + (group.astype(np.int64, copy=False) << 32), place_bits)
    return group_by(sort_by(xp.arange(len(values)), values), group, groups)


def _stable_order(values: np.ndarray) -> np.ndarray:
    """NumPy's stable `argsort`, several times faster: value and place sort as one integer."""
    if (codes := _as_codes(values)) is not None:
        return codes.argsort(stable=True)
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


def _radix_sort(items: jax.Array, bits: jax.Array) -> jax.Array:
    width = 11 if len(items) > 4096 else 8

    def by_digit(items: jax.Array, shift: jax.Array) -> tuple[jax.Array, None]:
        digit = ((bits >> shift) & (2**width - 1)).astype(jnp.int32)
        return _counting_sort(items, digit, 2**width), None

    digits = -(-8 * bits.itemsize // width)
    return lax.scan(by_digit, items, width * lax.iota(bits.dtype, digits))[0]


def _counting_sort(items: jax.Array, pile: jax.Array, piles: int) -> jax.Array:
    """Walk the list, and lay every item on the next free slot of its pile.

    On a CPU, XLA's own sort takes hundreds of nanoseconds an item, and this loop about ten. XLA
    makes it one native kernel only if a step touches a few numbers. A step reads the pile's top
    again *after* raising it: using the earlier read would copy all of `top` at each step.
    """

    def read(array: jax.Array, index: jax.Array) -> jax.Array:
        return lax.dynamic_index_in_dim(array, index, keepdims=False)

    def step(state: Any) -> Any:
        slot, laid, top = state
        its_pile = read(in_turn, slot)
        top = lax.dynamic_update_index_in_dim(top, read(top, its_pile) + 1, its_pile, 0)
        laid = lax.dynamic_update_index_in_dim(laid, read(items, slot), read(top, its_pile), 0)
        return slot + 1, laid, top

    # Unsigned indices need no check for being negative.
    in_turn, sizes = pile[items].astype(jnp.uint32), sum_by(pile, piles).astype(jnp.uint32)
    start = jnp.uint32(0), jnp.zeros_like(items), jnp.cumsum(sizes, dtype=jnp.uint32) - sizes - 1
    return lax.while_loop(lambda state: state[0] < len(items), step, start)[1]
