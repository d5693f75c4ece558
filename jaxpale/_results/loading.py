"""Load a result, and check it, so that a damaged file fails now and not at a later use."""

import os
from typing import Any

import jax

from jaxpale._results import Saved, is_concrete, require, storage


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
        if not isinstance(stored, Saved):
            raise ValueError("it holds no result")
        _check(stored)
        repr(stored)
    except ValueError as error:
        raise ValueError(f"Cannot load {path!r}: {error}.") from None
    except (TypeError, LookupError, AttributeError, ArithmeticError, RecursionError) as error:
        cause = f"{type(error).__name__}: {str(error)[:120]}"
        raise ValueError(f"Cannot load {path!r}: it is damaged ({cause}).") from None
    return stored


def _check(stored: Saved) -> None:
    for name in ("features", "outputs", "_labels"):
        names = getattr(stored, name, None)
        is_optional = names is None and (name == "_labels" or not hasattr(stored, name))
        require(
            is_optional or (type(names) is tuple and names and hash(names) is not None), "names"
        )
    if (variables := getattr(stored, "_variables", None)) is not None:
        require(set(getattr(stored, "features", ())) <= set(variables.names), "names")
        require(variables.is_consistent(), "names")
    stacks = set()
    for arrays, shape in stored._shapes():
        for array in jax.tree.leaves(arrays):
            require(is_concrete(array) and array.ndim >= len(shape), "arrays")
            stacks.add(stack := array.shape[: array.ndim - len(shape)])
            lengths = zip(array.shape[len(stack) :], shape, strict=True)
            require(
                0 not in stack and all(want in (None, length) for length, want in lengths), "arrays"
            )
    require(len(stacks) <= 1, "arrays")
    for part in jax.tree.leaves(vars(stored), is_leaf=lambda node: isinstance(node, Saved)):
        if isinstance(part, Saved):
            _check(part)
