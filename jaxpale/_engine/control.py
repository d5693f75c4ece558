"""Loops and branches that serve both engines: plain Python on NumPy, and `lax` on XLA."""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import PyTree

from jaxpale._engine import tuning
from jaxpale._engine.arrays import (
    Array,
    Scalar,
    along,
    counting,
    namespace,
    put_into,
    take,
    where_true,
)

T = TypeVar("T")
KEPT = "jaxpale order"  # what a backward pass keeps, so as not to grow a tree twice


def engine_of(tree: PyTree) -> ModuleType:
    return namespace(*jax.tree.leaves(tree))


def entry(tree: T, index: Any) -> T:
    """`leaf[index]` of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stacked(trees: Sequence[T], xp: ModuleType) -> T:
    if len(trees) == 1:
        return jax.tree.map(lambda leaf: xp.asarray(leaf)[None], trees[0])
    return jax.tree.map(lambda *leaves: xp.asarray(leaves), *trees)


def joined(trees: Sequence[T]) -> T:
    if len(trees) == 1:
        return trees[0]
    xp = engine_of(trees)
    return jax.tree.map(lambda *leaves: xp.concatenate(leaves), *trees)


def _length(items: PyTree) -> int:
    return len(jax.tree.leaves(items)[0])


def for_each(function: Callable[[Any], T], items: PyTree, at_once: int = 1) -> T:
    """The stacked results for each entry along the first axis of `items`."""
    leaves, structure = jax.tree.flatten(items)
    if namespace(*leaves) is np:
        entries = zip(*leaves, strict=True)
        return stacked([function(jax.tree.unflatten(structure, own)) for own in entries], np)
    if at_once == 1:
        return lax.map(function, items)
    return in_batches(jax.vmap(function), items, at_once)


def in_batches(function: Callable[[Any], T], items: PyTree, most: int) -> T:
    """`function(items)`, for one that treats entries alike, on at most `most` of them at a time."""
    count = _length(items)
    if count <= most:
        return function(items)
    batches = -(-count // most)
    size = -(-count // batches)
    index = np.minimum(np.arange(batches * size, dtype=np.int32), count - 1).reshape(batches, size)
    xp = engine_of(items)
    items = jax.tree.map(xp.asarray, items)
    results = for_each(lambda batch: function(entry(items, batch)), xp.asarray(index))
    return jax.tree.map(lambda leaf: leaf.reshape(batches * size, *leaf.shape[2:])[:count], results)


def fold(function: Callable[[T, Any], T], start: T, items: PyTree) -> T:
    """`function(function(start, items[0]), items[1])`, and so on."""
    if engine_of((start, items)) is np:
        return functools.reduce(function, (entry(items, i) for i in range(_length(items))), start)
    return lax.scan(lambda state, item: (function(state, item), None), start, items)[0]


def repeat(function: Callable[[T, Any], T], start: T, times: int, xp: ModuleType) -> T:
    """`fold` over 0, 1, ..., which are not stored."""
    if xp is np:
        return functools.reduce(function, np.arange(times), start)
    return lax.fori_loop(np.int32(0), np.int32(times), lambda i, state: function(state, i), start)


def either(condition: Scalar, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if namespace(condition) is np:
        return if_true() if condition else if_false()
    return lax.cond(condition, if_true, if_false)


def shortcut(applies: Scalar, quick: Callable[[], T], full: Callable[[], T]) -> T:
    """`quick()` where it applies. Features that run side by side would pay for both branches."""
    if namespace(applies) is jnp and not tuning.current().sequential:
        return full()
    return either(applies, quick, full)


def replaced(entries: Array, mask: Array, new: Callable[[Array], Array]) -> Array:
    """`entries`, with `new(indices)` at the indices where `mask` holds.

    A CPU does no work for the others. An accelerator works on all side by side.
    """
    if namespace(entries, mask) is np:
        indices = np.flatnonzero(mask)
        return put_into(entries, indices, new(indices)) if len(indices) else entries
    if not tuning.current().sequential:
        return jnp.where(along(mask, entries), new(counting(len(mask), mask)), entries)
    chosen = where_true(mask, 0)

    def step(turn: Array, entries: Array) -> Array:
        index = take(chosen, turn)
        return lax.dynamic_update_index_in_dim(entries, new(index[None])[0], index, 0)

    return lax.fori_loop(jnp.int32(0), mask.sum(dtype=jnp.int32), step, entries)


def without_gradient(tree: T) -> T:
    return tree if engine_of(tree) is np else lax.stop_gradient(tree)


def kept_for_gradient(order: Array) -> Array:
    return order if namespace(order) is np else checkpoint_name(order, KEPT)
