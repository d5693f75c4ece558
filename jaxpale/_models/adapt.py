"""Recognise what kind of model was passed, and make it a function of a table."""

import functools
import sys
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Literal, NamedTuple

import jax
import numpy as np


class Adapted(NamedTuple):
    function: Callable[[Any], Any]
    kind: Literal["jax", "host", "unknown"]
    outputs: tuple[Hashable, ...] | None = None
    classes: tuple[Hashable, ...] | None = None


def adapt(model: Any, params: Any) -> Adapted:
    if _is_flax(model, "flax.linen"):
        if params is not None:
            return Adapted(functools.partial(model.apply, _as_variables(params)), "jax")
        if model.scope is None:
            raise TypeError("A linen module holds no weights. Pass them as params=variables.")
        return Adapted(model, "jax")
    if params is not None:
        if _is_flax(model, "flax.nnx") or not callable(model):
            raise TypeError(
                f"params was given, but a {type(model).__name__} holds its own weights. Leave "
                "params out, or pass a function model(params, X)."
            )
        if _is_flax(getattr(model, "__self__", None), "flax.linen"):
            params = _as_variables(params)
        return Adapted(functools.partial(model, params), "jax" if _has_jax(params) else "unknown")
    if _is_flax(model, "flax.nnx"):
        return Adapted(_in_eval_mode(model), "jax")
    if hasattr(model, "apply_fn") and hasattr(model, "params"):
        return Adapted(_from_train_state(model), "jax")
    if hasattr(model, "predict") and (hasattr(model, "fit") or not callable(model)):
        return _from_estimator(model)
    if not callable(model):
        raise TypeError(
            f"model is a {type(model).__name__}, which cannot be called and has no predict method. "
            "Pass the model first and the data second."
        )
    owner = getattr(model, "__self__", None)
    if hasattr(owner, "fit") and not _has_jax(owner):
        by_class = getattr(model, "__name__", "").endswith("_proba")
        classes = _classes(owner) if by_class else None
        return Adapted(model, "host", classes, classes)
    if _is_flax(owner, "flax.nnx"):
        return Adapted(_in_eval_mode(owner, model.__name__), "jax")
    return Adapted(model, "jax" if _has_jax(model) else "unknown")


def _is_flax(model: Any, package: str) -> bool:
    # Nobody holds a Flax module without having imported Flax.
    return package in sys.modules and isinstance(model, sys.modules[package].Module)


def _has_jax(tree: Any) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))


def _as_variables(params: Any) -> Any:
    bare = isinstance(params, Mapping) and params and not {"params", "batch_stats"} & set(params)
    return {"params": params} if bare else params


def _in_eval_mode(module: Any, method: str = "__call__") -> Callable[[Any], Any]:
    from flax import nnx

    copy = nnx.clone(module)
    copy.eval()
    graph, state = nnx.split(copy)
    # Fresh variables for each call, which may be traced and may update them.
    return lambda x: getattr(nnx.merge(graph, state, copy=True), method)(x)


def _from_train_state(state: Any) -> Callable[[Any], Any]:
    variables = _as_variables(state.params)
    if getattr(state, "batch_stats", None):
        variables = {**variables, "batch_stats": state.batch_stats}

    def predict(x: Any) -> Any:
        try:
            return state.apply_fn(variables, x)
        except KeyError:  # not Flax's apply, but a function of the bare parameters
            return state.apply_fn(state.params, x)

    return predict


def _classes(estimator: Any) -> tuple[Hashable, ...] | None:
    classes = getattr(estimator, "classes_", None)
    if isinstance(classes, list) and classes and np.ndim(classes[0]) > 0:
        raise TypeError(
            "model is a classifier of several targets. Pass a function that returns one array, "
            "such as lambda X: model.predict_proba(X)[0]."
        )
    return None if classes is None else tuple(np.asarray(classes).tolist())


def _from_estimator(estimator: Any) -> Adapted:
    classes = _classes(estimator)
    if not hasattr(estimator, "predict_proba"):
        if classes is not None:
            raise TypeError(
                f"model is a {type(estimator).__name__} with no predict_proba, and class labels "
                "have no variance. Pass model.decision_function."
            )
        # An XGBoost booster's own predict takes only its private matrix type.
        return Adapted(getattr(estimator, "inplace_predict", estimator.predict), "host")

    def probabilities(table: Any) -> Any:
        found = np.asarray(estimator.predict_proba(table))
        return found[:, 1] if found.ndim == 2 and found.shape[1] == 2 else found

    outputs = classes[1:] if classes is not None and len(classes) == 2 else classes
    return Adapted(probabilities, "host", outputs, classes)
