"""The order of the keys in the user's dicts. JAX sorts them, but a model may go by `values()`."""

import collections
from collections.abc import Hashable, Iterator

import jax
from jaxtyping import PyTree

KeyOrders = tuple[tuple[Hashable, ...], ...]  # for each dict, parents before their children


def _gets_sorted(node: object) -> bool:
    return type(node) in (dict, collections.defaultdict)


def key_orders_of(table: PyTree) -> KeyOrders:
    orders: list[tuple[Hashable, ...]] = []
    for node in filter(_gets_sorted, jax.tree.leaves(table, is_leaf=_gets_sorted)):
        orders += [tuple(node), *key_orders_of(list(node.values()))]
    return tuple(orders)


def with_key_orders(table: PyTree, orders: KeyOrders) -> PyTree:
    return _reordered(table, iter(orders)) if orders else table


def sorted_for_good(table: PyTree) -> PyTree:
    """The table as `jit` would hand it on, in dicts that `with_key_orders` leaves alone."""

    def of_node(node: PyTree) -> PyTree:
        if not _gets_sorted(node):
            return node
        return collections.OrderedDict((key, sorted_for_good(node[key])) for key in sorted(node))

    return jax.tree.map(of_node, table, is_leaf=_gets_sorted)


def _reordered(table: PyTree, orders: Iterator[tuple[Hashable, ...]]) -> PyTree:
    def of_node(node: PyTree) -> PyTree:
        if not _gets_sorted(node):
            return node
        return {key: _reordered(node[key], orders) for key in next(orders)}

    return jax.tree.map(of_node, table, is_leaf=_gets_sorted)
