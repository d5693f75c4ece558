"""Sorting for XLA on a CPU.

XLA's CPU sort calls a comparator for every pair it looks at, at hundreds of nanoseconds an
element. Our keys are small integers, or can be cut into them, so a counting sort in a scalar loop
does the same at about ten. An accelerator would crawl through that loop.
"""

import jax.numpy as jnp
from jax import lax

from jaxpale._engine.arrays import Array, accumulate, add_at, take

IN_CACHE = 2**16  # items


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

    The piles of a long list's items are looked up beforehand: in the loop, each step would wait
    out its own cache miss.
    """

    def read(array: Array, index: Array) -> Array:
        return lax.dynamic_index_in_dim(array, index, keepdims=False)

    def sort_one(items: Array) -> Array:
        in_turn = take(piles, items) if len(items) > IN_CACHE else None

        def step(
            state: tuple[Array, Array, Array],
        ) -> tuple[Array, Array, Array]:
            slot, laid, top = state
            item = read(items, slot)
            pile = read(piles, item) if in_turn is None else read(in_turn, slot)
            top = lax.dynamic_update_index_in_dim(top, read(top, pile) + 1, pile, 0)
            return slot + 1, lax.dynamic_update_index_in_dim(laid, item, read(top, pile), 0), top

        start: tuple[Array, Array, Array] = (
            jnp.uint32(0),
            jnp.zeros_like(items),
            first.astype(jnp.uint32) - 1,
        )
        return lax.while_loop(lambda state: state[0] < len(items), step, start)[1]

    def in_place(index: Array, lists: Array) -> Array:
        laid = sort_one(read(lists, index).astype(jnp.uint32))
        return lax.dynamic_update_index_in_dim(lists, laid.astype(lists.dtype), index, 0)

    # Unsigned indices need no check for being negative.
    piles = key.astype(jnp.uint32)
    return lax.fori_loop(0, len(lists), in_place, lists)
