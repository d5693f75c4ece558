"""`load`: a stored result, checked so that a damaged file fails here and not at a later use."""

import functools
import os
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jaxpale._data.variables import Variables
from jaxpale._results import storage
from jaxpale._results.baseline import Baseline
from jaxpale._results.effects import Curve, Effects
from jaxpale._results.importance import Importance, Measures
from jaxpale._results.interactions import Interactions, Surface
from jaxpale._results.regions import OPERATORS, FeatureRegions, Region, Regions


def load(path: str | os.PathLike[str]) -> Any:
    """Read a result that its `save` method wrote. Loading runs no code from the file.

    Raises:
        ValueError: If the file is truncated, damaged, not a result, or from a newer release.

    Examples:
        >>> import jaxpale, numpy as np, tempfile
        >>> result = jaxpale.importance(lambda X: X[:, 0], np.eye(2))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(f"{folder}/result.json")
        ...     print(jaxpale.load(f"{folder}/result.json").main)
        [0.5 0. ]
    """
    path = os.fspath(path)
    try:
        stored = storage.read(path)
        _check(stored)
        repr(stored)
    except ValueError as error:
        raise ValueError(f"Cannot load {path!r}: {error}.") from None
    except (TypeError, LookupError, AttributeError, ArithmeticError, RecursionError) as error:
        cause = f"{type(error).__name__}: {str(error)[:120]}"
        raise ValueError(f"Cannot load {path!r}: it is damaged ({cause}).") from None
    return stored


def _require(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(f"it is damaged: its {what} do not fit the rest")


def _names(what: str, names: Any) -> int:
    _require(isinstance(names, tuple) and names and hash(names) is not None, what)
    return len(names)


def _tail(outputs: tuple[Hashable, ...]) -> tuple[int, ...]:
    return (len(outputs),) * (_names("outputs", outputs) > 1)


def _ends_with(what: str, array: Any, *shape: int) -> tuple[int, ...]:
    """The leading axes of an array, which must end in `shape`."""
    _require(isinstance(array, np.ndarray | np.generic | jax.Array), what)
    leading = array.shape[: max(array.ndim - len(shape), 0)]
    _require(array.shape == (*leading, *shape) and 0 not in leading, what)
    return leading


def _all_shaped(what: str, tree: Any, shape: tuple[int, ...]) -> None:
    _require(not any(_ends_with(what, leaf, *shape) for leaf in jax.tree.leaves(tree)), what)


def _variables(variables: Variables, features: tuple[Hashable, ...]) -> None:
    _require(isinstance(variables, Variables) and set(features) <= set(variables.names), "names")
    _require(len(variables.of_column) == _names("names", variables.column_names), "names")
    _require(set(variables.of_column) == set(range(len(variables.names))), "names")
    _require(set(variables.groups) <= set(variables.of_column), "names")
    for array in variables.arrays:
        _require(0 <= array.start <= array.columns.stop <= len(variables.of_column), "arrays")


@functools.singledispatch
def _check(stored: object) -> None:
    raise ValueError("it holds no result")


@_check.register
def _measures(stored: Measures) -> None:
    _all_shaped("measures", list(stored._computed().values()), stored.main.shape)


@_check.register
def _importance(stored: Importance) -> None:
    count, tail = _names("features", stored.features), _tail(stored.outputs)
    stack = _ends_with("measures", stored.main, count, *tail)
    _measures(stored)
    _require(stored.variance is not None, "variances")
    for measures, own in (
        (stored.variance, tail),
        (stored.stderr, tail),
        (stored._overall_stderr, ()),
    ):
        if measures is not None:
            _require(measures._computed().keys() == stored._computed().keys(), "measures")
            _all_shaped("measures", measures, (*stack, count, *own))
    _ends_with("counts", stored.missing, count)
    _require((stored._groups is None) == (not stored._group_names), "groups")
    groups = stored._groups, stored._groups_stderr
    _all_shaped("groups", groups, (*stack, len(stored._group_names), *tail))
    if stored._variables is not None:
        _variables(stored._variables, stored.features)


@_check.register
def _baseline(stored: Baseline) -> None:
    _ends_with("values", stored.values, _names("features", stored.features), *_tail(stored.outputs))


def _points(edges: Any, labels: Any) -> int:
    return edges.shape[-1] if labels is None else _names("levels", labels)


@_check.register
def _curve(stored: Curve) -> None:
    points, tail = _points(stored._edges, stored._labels), _tail(stored.outputs)
    stack = _ends_with("values", stored.values, points, *tail)
    _all_shaped("standard errors", stored.stderr, (*stack, points, *tail))
    _ends_with("counts", stored.counts, points - 1 + stored.categorical)
    for paths in stored._paths.values():
        _require(len(_ends_with("paths", paths, points, *tail)) == len(stack) + 1, "paths")


@_check.register
def _effects(stored: Effects) -> None:
    _importance(stored.importance)
    _require(tuple(curve.feature for curve in stored._curves) == stored.features, "curves")
    for curve in stored._curves:
        _curve(curve)
    _ends_with("mean", stored.mean, *_tail(stored.importance.outputs))
    _ends_with("bins", stored._n_bins, len(stored.features))
    _variables(stored._variables, stored.features)


@_check.register
def _surface(stored: Surface) -> None:
    down, across = map(_points, stored._edges, stored._labels)
    _require(_names("features", stored.features) == 2, "features")
    _ends_with("values", stored.values, down, across, *_tail(stored.outputs))
    _ends_with("values", stored.joint, *stored.values.shape)
    _ends_with("counts", stored.counts, down - 1, across - 1)


@_check.register
def _interactions(stored: Interactions) -> None:
    count, tail = _names("features", stored.features), _tail(stored.outputs)
    stack = _ends_with("R² values", stored.r2, *tail)
    _all_shaped("pairs", (stored.pairs, stored.variance.pairs), (*stack, count, count, *tail))
    own = stored.second_order, stored.variance.second_order
    _all_shaped("second-order importances", own, (*stack, count, *tail))
    _variables(stored._variables, stored.features)
    for group, computed in enumerate(stored._computed):
        for index, (first, second) in enumerate(computed):
            _surface(stored._surface(first, second, group, index))


@_check.register
def _region(stored: Region) -> None:
    _curve(stored.curve)
    _all_shaped("importances", stored.main, _tail(stored.curve.outputs))
    _require(isinstance(stored.rule, str) and 0 <= stored.share <= 1, "rules")
    _variables(stored._variables, tuple(condition[0] for condition in stored.conditions))
    for (_, operator, _), _ in zip(stored.conditions, stored._takes_missing, strict=True):
        _require(operator in OPERATORS, "conditions")


@_check.register
def _feature_regions(stored: FeatureRegions) -> None:
    _curve(stored.curve)
    _require(isinstance(stored._regions, tuple) and stored._regions, "regions")
    for region in stored._regions:
        _region(region)


@_check.register
def _regions(stored: Regions) -> None:
    _variables(stored._variables, stored.features)
    for own in stored._by_feature:
        _feature_regions(own)
