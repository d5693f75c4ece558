"""Find the dummies of one category. Moving one of them alone would make rows that cannot occur."""

import functools
import itertools
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxpale._data.sources import Source
from jaxpale._engine.devices import to_host

_END_OF_PREFIX = re.compile(r"(?<=\w)[_=:. -](?=.)")
BY_CHANCE = 5  # rows that would have two ones, if the columns were independent
Found = dict[Hashable, tuple[str, list[int]]]  # by a feature's name, its prefix and its columns


def find_dummies(source: Source, names: Sequence[Hashable]) -> Found:
    """Columns that share a prefix and exclude each other, and named arrays with one-hot rows."""
    found: Found = {}
    arrays = source.arrays if source.named else ()
    for array, leaf in zip(arrays, jax.tree.leaves(source.native), strict=False):
        if len(array.shape) == 1 < array.shape[0] and _is_one_hot(leaf[:2]) and _is_one_hot(leaf):
            found[array.name] = "", list(array.columns)

    @functools.cache
    def ones(column: int) -> np.ndarray | None:
        values = source.column(column, names[column], False).floats
        return values == 1 if values is not None and ((values == 0) | (values == 1)).all() else None

    taken = {column for _, columns in found.values() for column in columns}
    by_prefix = _by_prefix(names)
    usual = [prefix for prefix in sorted(by_prefix, key=len) if prefix[-1] in "_="]
    # The second round finds "job_" once "job_title_" is out of its way.
    for prefix in usual + sorted(by_prefix, key=len):
        free = [column for column in by_prefix[prefix] if column not in taken]
        flags = {column: is_one for column in free if (is_one := ones(column)) is not None}
        if len(flags) > 1 and _exclude_each_other(list(flags.values())):
            shared = _longest_prefix([str(names[column]) for column in flags])
            name = shared if shared[:-1] in names or shared[:-1] in found else shared[:-1]
            found[name], taken = (shared, list(flags)), taken | flags.keys()
    return found


def may_hold_dummies(X: Any, feature_names: Any) -> bool:
    """For a table on a device, from its first rows. Only named columns can be found."""
    if feature_names is None and not isinstance(X, Mapping):
        return False
    with jax.transfer_guard("allow"):
        heads = [to_host(leaf[:32]) for leaf in jax.tree.leaves(X)]
    return sum(((head == 0) | (head == 1)).all(0).sum() for head in heads) > 1


def _is_one_hot(rows: Any) -> bool:
    return bool(((rows == 1).sum(1) == 1).all() and ((rows == 0) | (rows == 1)).all())


def _by_prefix(names: Sequence[Hashable]) -> dict[str, list[int]]:
    by_prefix: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        for end in _END_OF_PREFIX.finditer(name) if isinstance(name, str) else ():
            by_prefix.setdefault(end.string[: end.end()], []).append(column)
    return {prefix: columns for prefix, columns in by_prefix.items() if len(columns) > 1}


def _exclude_each_other(flags: list[np.ndarray]) -> bool:
    hot, counts = sum(flags, np.zeros(1, int)), np.array([flag.sum() for flag in flags], float)
    expected = (counts.sum() ** 2 - counts @ counts) / 2 / len(hot)
    return bool(hot.max() == 1 and (expected >= BY_CHANCE or (hot.min() == 1 and expected > 0)))


def _longest_prefix(names: list[str]) -> str:
    """Levels often hold spaces and hyphens themselves, as in "state_New York"."""
    alike = itertools.takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    common = "".join(letters[0] for letters in alike) + "?"
    ends = [end for end in _END_OF_PREFIX.finditer(common) if end.end() < min(map(len, names))]
    return common[: max(ends, key=lambda end: (end[0] in "_=", end.end())).end()]
