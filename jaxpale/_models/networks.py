"""Networks of Flax and Haiku. Neither library is imported here."""

import dataclasses
import inspect
import sys
from collections.abc import Mapping
from typing import Any

import jax

from jaxpale._models.adapted import Adapted, Function, Given, owner_of
from jaxpale._models.guards import in_eval_mode, is_module
from jaxpale._models.libraries import is_from


def _in_jax(function: Function) -> Adapted:
    return Adapted(function, "jax", takes_frames=False)


def _as_variables(params: Any) -> Any:
    bare = isinstance(params, Mapping) and params and not {"params", "batch_stats"} & set(params)
    return {"params": params} if bare else params


def linen(given: Given) -> Adapted | None:
    model, params = given.model, given.params
    if is_from(model, "flax.linen", "Module"):
        if params is not None:
            return _in_jax(given.calling(model.apply, _as_variables(params)))
        if model.scope is None:
            raise TypeError("A linen module holds no weights. Pass them as params=variables.")
        return _in_jax(given.calling(model))
    if params is not None and is_from(owner_of(model), "flax.linen", "Module"):
        return _in_jax(given.calling(model, _as_variables(params)))
    return None


def nnx(given: Given) -> Adapted | None:
    module, method = given.model, "__call__"
    if is_from(module, "flax.nnx", "TrainState"):
        fields = (f.name for f in dataclasses.fields(module) if f.name != "opt_state")
        parts = (getattr(module, name) for name in fields)
        states = [part for part in parts if is_from(part, "flax.nnx", "State")]
        module = sys.modules["flax.nnx"].merge(module.graphdef, *states)
    elif given.params is None and is_module(getattr(module, "__self__", None)):
        module, method = module.__self__, module.__name__
    elif not is_module(module):
        return None
    given.refuse_params()
    library = sys.modules["flax.nnx"]
    graph, state = library.split(in_eval_mode(library.clone(module)))
    # Fresh variables for each call, which may be traced and may update them.
    return _in_jax(
        lambda table: given.calling(getattr(library.merge(graph, state, copy=True), method))(table)
    )


def with_modules_in_eval_mode(given: Given) -> Given:
    """nnx modules in `params` or `kwargs` are copied, as one that is the model is."""

    def copied(tree: Any) -> Any:
        leaves, structure = jax.tree.flatten(tree, is_leaf=is_module)
        if not any(map(is_module, leaves)):
            return tree
        clone = sys.modules["flax.nnx"].clone
        leaves = [in_eval_mode(clone(leaf)) if is_module(leaf) else leaf for leaf in leaves]
        return jax.tree.unflatten(structure, leaves)

    if "flax.nnx" not in sys.modules:
        return given
    kwargs = {
        name: copied(value) if is_module(value) else value for name, value in given.kwargs.items()
    }
    return given._replace(params=copied(given.params), kwargs=kwargs)


def train_state(given: Given) -> Adapted | None:
    state = given.model
    if not (hasattr(state, "apply_fn") and hasattr(state, "params")):
        return None
    given.refuse_params()
    variables = _as_variables(state.params)
    if getattr(state, "batch_stats", None):
        variables = {**variables, "batch_stats": state.batch_stats}
    as_flax = given.calling(state.apply_fn, variables)
    if is_from(owner_of(state.apply_fn), "flax.linen", "Module") or variables is state.params:
        return _in_jax(as_flax)
    if (of_haiku := haiku(given._replace(model=state.apply_fn, params=state.params))) is not None:
        return of_haiku

    def predict(table: Any) -> Any:
        """Any other function gets the parameters as the state holds them, if it takes those."""
        try:
            return given.calling(state.apply_fn, state.params)(table)
        except Exception as error:
            try:
                return as_flax(table)
            except Exception:
                raise error from None

    return _in_jax(predict)


def haiku(given: Given) -> Adapted | None:
    kinds = ("Transformed", "TransformedWithState")
    transformed = any(is_from(given.model, "haiku", kind) for kind in kinds)
    apply = given.model.apply if transformed else given.model
    if not transformed and not str(getattr(apply, "__module__", "")).startswith("haiku"):
        return None
    if given.params is None:
        raise TypeError(
            "A Haiku function holds no weights. Pass params=params, or params=(params, state)."
        )
    takes = inspect.signature(apply).parameters
    key = [jax.random.key(0)] if "rng" in takes else []
    if "state" not in takes:
        return _in_jax(given.calling(apply, given.params, *key))
    both = given.params if isinstance(given.params, tuple | list) else (given.params, {})
    with_state = given.calling(apply, *both, *key)
    return _in_jax(lambda table: with_state(table)[0])
