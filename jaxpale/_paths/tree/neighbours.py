"""The depths of a tree at which all regions are small.

Layout. The members stand in their regions, and `keys[slot, candidate]` sorts each region as that
candidate does. A member's *place*, the slot it would have in that order, is found by comparing it
with all its neighbours. That is cheap in bulk: 80 comparisons take less time than moving one
item of a list.

Keys also rise from one region to the next. So of the neighbours outside a member's region, those
before it all count and those after it do not, and no comparison needs a mask. Keys and places wrap
around at 16 bits; the sign of a difference between near ones is still right.
"""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int, Int16

from jaxpale._engine.arrays import Array, even, put, take, take_at
from jaxpale._paths.tree.nodes import Regions, Tree, add_terms

SMALL = 40  # members in a region, and slots in the margin at either end of the keys
MOST_KEYS = 2**20  # more would not stay in a CPU's cache, and lists would be as fast
AT_ONCE = 16  # neighbours; half of it must divide SMALL, or a reach could pass the margin

Keys = Int16[Array, "slots_and_margins candidates"]


def keys_after(
    parents: Regions, children: Regions, source: Array, places: Array, offset: Array | int = 0
) -> Keys:
    """Keys for the members that came from the rows `source` of `places`.

    A parent's keys lie between twice its start and twice its end, the left child's in the lower
    half. `offset` is what each member's places lack to be slots.
    """
    base = offset + jnp.where(children.start == parents.start, parents.start, parents.end)
    was_cut = jnp.pad(parents.is_cut, SMALL)
    slot = jnp.arange(-SMALL, len(source) + SMALL, dtype=jnp.int32)
    base = jnp.where(was_cut, jnp.pad(base, SMALL), 2 * slot).astype(jnp.int16)
    return base[:, None] + was_cut[:, None].astype(jnp.int16) * take(places, jnp.pad(source, SMALL))


def descend(
    tree: Tree,
    regions: Regions,
    order: Int[Array, " slots"],
    keys: Keys,
    residual: Float[Array, " members"],
) -> Int[Array, " slots"]:
    """The members in the order of the leaves, from their order in regions of at most `SMALL`."""

    def step(state: tuple[Regions, Array, Keys]) -> tuple[Regions, Array, Keys]:
        regions, order, keys = state
        cut, slot = tree.cut(regions), regions.slot
        # A place is the first neighbour's slot plus the number of neighbours with a lower key.
        lower, reach = _count_lower(keys, regions.largest)
        first = slot - reach
        left, right = (take(residual, order) / side for side in regions.sides(cut, residual))
        terms = _if_negative(lower - (cut - first).astype(jnp.int16)[:, None], left, right)
        best = tree.best_by_sums(regions, terms.dtype, functools.partial(add_terms, terms=terms))
        place = first + take_at(lower, slot, best).astype(jnp.int32)
        source, children = put(jnp.where(regions.is_cut, place, slot), slot), regions.children(cut)
        keys = keys_after(regions, children, source, lower, offset=source - reach)
        return children, take(order, source), keys

    return lax.while_loop(lambda state: state[0].is_cut.any(), step, (regions, order, keys))[1]


def _if_negative(sign: Int16[Array, "slots candidates"], then: Array, otherwise: Array) -> Array:
    """A choice between each slot's two floats, by their bits: on a CPU, `where` would branch."""
    integers = f"int{8 * then.itemsize}"
    a, b = then.view(integers)[:, None], otherwise.view(integers)[:, None]
    return (b ^ ((sign >> 15).astype(integers) & (a ^ b))).view(then.dtype)


def _count_lower(keys: Keys, largest: Array) -> tuple[Int16[Array, "slots candidates"], Array]:
    """How many of the keys from `slot - reach` up to `slot + reach` are lower, and that reach."""
    # Flat, because XLA's CPU code for a loop as short as the candidates is not vectorised.
    count, flat = keys.shape[1], keys.ravel()
    size = keys.size - 2 * SMALL * count
    turns = -(-2 * largest // AT_ONCE)
    reach = turns * (AT_ONCE // 2)

    def shifted(by: Array) -> Array:
        return lax.dynamic_slice_in_dim(flat, ((SMALL + by) * count).astype(jnp.uint32), even(size))

    def compare(turn: Array, lower: Array) -> Array:
        # A shift of 0, written so that XLA does not make a copy of these keys outside the loop.
        own = shifted(jnp.minimum(turn, 0))
        for step in range(AT_ONCE):
            lower -= (shifted(turn * AT_ONCE + step - reach) - own) >> 15  # -1 if negative
        return lower

    lower = lax.fori_loop(jnp.int32(0), turns, compare, jnp.zeros(even(size), jnp.int16))
    return lower[:size].reshape(-1, count), reach
