"""Sorting for XLA on a CPU.

XLA's CPU sort calls a comparator for every pair it looks at, at hundreds of nanoseconds an
element. Our keys are small integers, or can be cut into them, so a counting sort in a scalar loop
does the same at about ten. An accelerator would crawl through that loop.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from jaxpale._engine.arrays import Array, accumulate, add_at, take

State = tuple[Array, Array, Array]  # the next slot to read, the new list, and what is counted


def radix_sort(items: Array, bits: Array) -> Array:
    width = 11 if len(items) > 4096 else 8

    def by_digit(items: Array, shift: Array) -> tuple[Array, None]:
        digit = ((bits >> shift) & (2**width - 1)).astype(jnp.int32)
        first = accumulate(add_at(2**width, digit, jnp.ones_like(digit)))
        return counting_sort(items[None], digit, first)[0], None

    digits = -(-8 * bits.itemsize // width)
    return lax.scan(by_digit, items, width * lax.iota(bits.dtype, digits))[0]


def counting_sort(lists: Array, key: Array, first: Array) -> Array:
    """Walk each list, and lay every item on the next free slot of pile `key[item]`.

    XLA turns a loop into one native kernel only if a step touches under a kilobyte. So a step
    reads and writes single numbers, and reads the pile's top again *after* raising it: using the
    earlier read would make XLA copy all of `top` at each step, which is thirty times slower.

    The items' piles are looked up beforehand, or each step would wait for two reads in a row.
    """

    def sort_one(items: Array) -> Array:
        in_turn = take(piles, items)

        def step(state: State) -> State:
            slot, laid, top = state
            item, pile = _read(items, slot), _read(in_turn, slot)
            top = _written(top, pile, _read(top, pile) + 1)
            return slot + 1, _written(laid, _read(top, pile), item), top

        start: State = jnp.uint32(0), jnp.zeros_like(items), first.astype(jnp.uint32) - 1
        return lax.while_loop(lambda state: state[0] < len(items), step, start)[1]

    piles = key.astype(jnp.uint32)
    return _list_by_list(sort_one, lists)


def two_way_split(lists: Array, offset_and_side: Array) -> Array:
    """The loop of `sorting.split`. It keeps one count, where a counting sort keeps one a pile."""

    def split_one(items: Array) -> Array:
        def step(state: State) -> State:
            slot, laid, rights = state
            item = _read(items, slot)
            own = _read(offset_and_side, item)
            goes_right, lefts = own & 1, slot - rights
            place = (own >> 1) + lefts + goes_right * (rights - lefts)  # `where` would branch
            return slot + 1, _written(laid, place, item), rights + goes_right

        state: State = jnp.uint32(0), jnp.zeros_like(items), jnp.uint32(0)
        state = step(state) if len(items) % 2 else state
        # Two steps to a turn take a fifth less time.
        return lax.while_loop(lambda s: s[0] < len(items), lambda s: step(step(s)), state)[1]

    return _list_by_list(split_one, lists)


def _list_by_list(reorder: Callable[[Array], Array], lists: Array) -> Array:
    def in_place(index: Array, lists: Array) -> Array:
        # Unsigned indices need no check for being negative.
        laid = reorder(_read(lists, index).astype(jnp.uint32))
        return _written(lists, index, laid.astype(lists.dtype))

    return lax.fori_loop(0, len(lists), in_place, lists)


def _read(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False)


def _written(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0)
