"""Stable sorting and grouping, in one form for a CPU and one for accelerators.

XLA's CPU sort calls a comparator for every pair it looks at, at hundreds of nanoseconds an
element. Our keys are small integers, or can be cut into them, so on a CPU we deal items onto piles
in a scalar loop, at about ten. An accelerator would crawl through that loop, and gets XLA's own
sort and running sums. Both forms give the same order.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Int, Integer, Real

from jaxpale._ale.arrays import accumulate, add_at, put, take

IN_CACHE = 2**16  # items

Lists = Integer[Array, "lists items"]


@functools.lru_cache(maxsize=2)
def shuffled(rows: int) -> np.ndarray:
    """The fixed pseudo-random order that breaks ties; tables are often sorted by the response."""
    # NumPy never changes the stream of RandomState.
    order = np.random.RandomState(0).permutation(rows)
    order.flags.writeable = False
    return order


def by_platform(*args: Array, cpu: Callable[..., Array], other: Callable[..., Array]) -> Array:
    # Batched, the scalar loop would become a gather and a scatter for every item. `cpu` must close
    # over no array: `sequential_vmap` fails on one inside a batched `cond`.
    return lax.platform_dependent(*args, cpu=sequential_vmap(cpu), default=other)


def first_slots(key: Int[Array, " items"], groups: int) -> Int[Array, " bounds"]:
    """Where each group starts once items are grouped by `key`, and where the last one ends."""
    return accumulate(add_at(groups, key, jnp.ones(len(key), jnp.int32)))


def group(lists: Lists, key: Int[Array, " items"], first: Int[Array, " bounds"]) -> Lists:
    """Group each list, a permutation of the items, by `key[item]`, keeping its order otherwise."""
    return by_platform(lists, key, first, cpu=_deal, other=lambda a, k, _: _sort_by(a, k))


def split(
    lists: Lists,
    old_start: Int[Array, " items"],
    part: Int[Array, " items"],
    first: Int[Array, " parts"],
) -> Lists:
    """Part every run of the lists in two, keeping their order otherwise.

    `old_start[slot]` is where the run that holds this slot starts, the same in all lists.
    `first[part[item]]` is where the item's part will start: the same slot for the left part.
    """

    def deal(lists: Array, _: Array, part: Array, first: Array) -> Array:
        return _deal(lists, part, first, scattered=False)

    return by_platform(lists, old_start, part, first, cpu=deal, other=_split_by_running_sums)


def sort(items: Int[Array, " items"], values: Real[Array, " items"]) -> Int[Array, " items"]:
    """Reorder a permutation by `values[item]`, stably, with NaN last."""
    return by_platform(items, _sortable_bits(values), cpu=_radix_sort, other=_sort_by)


def _sortable_bits(values: Array) -> Array:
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
    return lax.sort((take(key, items), items), num_keys=1, is_stable=True)[1]


def _split_by_running_sums(lists: Array, old_start: Array, part: Array, first: Array) -> Array:
    target = take(take(first, part), lists)
    goes_right = target != old_start[None]
    rights = accumulate(goes_right.astype(jnp.int32), axis=1)[:, :-1]
    rights -= rights[:, old_start]
    slot = jnp.arange(lists.shape[1], dtype=jnp.int32)[None]
    moved = jnp.where(goes_right, target + rights, slot - rights)
    return jax.vmap(put)(moved, lists)


def _radix_sort(items: Array, bits: Array) -> Array:
    width = 11 if len(items) > 4096 else 8

    def by_digit(items: Array, shift: Array) -> tuple[Array, None]:
        digit = ((bits >> shift) & (2**width - 1)).astype(jnp.int32)
        return _deal(items[None], digit, first_slots(digit, 2**width))[0], None

    digits = -(-8 * bits.itemsize // width)
    return lax.scan(by_digit, items, width * lax.iota(bits.dtype, digits))[0]


def _deal(lists: Array, key: Array, first: Array, *, scattered: bool = True) -> Array:
    """Walk each list, and lay every item on the next free slot of pile `key[item]`.

    XLA turns a loop into one native kernel only if a step touches under a kilobyte. So a step
    reads and writes single numbers, and reads the pile's top again *after* raising it: using the
    earlier read would make XLA copy all of `top` at each step, which is thirty times slower.

    If a long list's items are `scattered` all over `key`, their piles are looked up beforehand: in
    the loop, each step would wait out its own cache miss.
    """

    def read(array: Array, index: Array) -> Array:
        return lax.dynamic_index_in_dim(array, index, keepdims=False)

    def deal_one(items: Array) -> Array:
        in_turn = take(piles, items) if scattered and len(items) > IN_CACHE else None

        def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            slot, dealt, top = state
            item = read(items, slot)
            pile = read(piles, item) if in_turn is None else read(in_turn, slot)
            top = lax.dynamic_update_index_in_dim(top, read(top, pile) + 1, pile, 0)
            return slot + 1, lax.dynamic_update_index_in_dim(dealt, item, read(top, pile), 0), top

        start = (jnp.uint32(0), jnp.zeros_like(items), first.astype(jnp.uint32) - 1)
        return lax.while_loop(lambda state: state[0] < len(items), step, start)[1]

    def in_place(index: Array, lists: Array) -> Array:
        dealt = deal_one(read(lists, index).astype(jnp.uint32))
        return lax.dynamic_update_index_in_dim(lists, dealt.astype(lists.dtype), index, 0)

    # Unsigned indices need no check for being negative.
    piles = key.astype(jnp.uint32)
    return lax.fori_loop(0, len(lists), in_place, lists)
