"""Any model as "rows in, predictions out". Here its kind is recognised."""

from collections.abc import Callable
from typing import Any

import jax

from jaxpale._data.sources import ArraySource, Source
from jaxpale._models import estimators, frameworks, guards, networks
from jaxpale._models.adapted import Adapted, Function, Given, holds_jax_arrays

# Each returns None for a model that is not of its kind. The first that knows the model wins.
ADAPTERS: tuple[Callable[[Given], Adapted | None], ...] = (
    networks.linen,
    networks.haiku,
    networks.train_state,
    frameworks.keras,
    estimators.estimator,
    frameworks.torch,
    estimators.method_of_estimator,
)


def adapt(given: Given, source: Source | None) -> Adapted:
    with guards.ONE_AT_A_TIME:
        if (copied := networks.nnx(given)) is not None:  # it needs no guard
            return copied
        given = networks.with_modules_in_eval_mode(given)
        adapted, roots = _recognised(given), (given.model, given.params, given.kwargs)
        if isinstance(source, ArraySource) and adapted.takes_frames and adapted.kind != "jax":
            adapted = _with_parts_as_passed(adapted, source)
        reached, of_networks = list(guards.reachable(roots)), []
        if modules := list(filter(frameworks.is_torch, reached)):
            of_networks.append(frameworks.TorchGuard(modules, given.precision))
        if models := list(filter(frameworks.is_keras, reached)):
            of_networks.append(frameworks.KerasGuard(models))  # type: ignore[arg-type]

        def guarded(function: Function) -> Function:
            for guard in of_networks:
                function = guards.within(guard, function)
            return guards.on_stand_ins(guards.without_leaks(function, *roots), reached)

        return _in_every_way(adapted, guarded, frameworks.dtypes_of_layers(reached))


def _in_every_way(
    adapted: Adapted, guarded: Callable[[Function], Function], dtypes: Any
) -> Adapted:
    return adapted._replace(
        function=guarded(adapted.function),
        on_host=adapted.on_host and guarded(adapted.on_host),
        in_64_bits=adapted.in_64_bits and guarded(adapted.in_64_bits),
        otherwise=adapted.otherwise and _in_every_way(adapted.otherwise, guarded, dtypes),
        weight_dtypes=dtypes,
    )


def _with_parts_as_passed(adapted: Adapted, source: ArraySource) -> Adapted:
    """Tensors, and frames in a dict or tuple, were made arrays. The model may need them back."""
    if not any(kind is not None for kind in source.kinds):
        return adapted

    def as_passed(table: Any) -> Any:
        return adapted.function(source.as_passed(table))

    on_arrays = adapted._replace(kind="host")
    if any(hasattr(kind, "new_tensor") for kind in source.kinds):  # NumPy functions take them badly
        return adapted.or_else(on_arrays._replace(function=as_passed))
    return adapted._replace(on_host=as_passed).or_else(on_arrays)


def _recognised(given: Given) -> Adapted:
    for adapter in ADAPTERS:
        if (adapted := adapter(given)) is not None:
            return adapted
    model, params = given.model, given.params
    if not callable(model):
        given.refuse_params()
        raise TypeError(
            f"model is a {type(model).__name__}, which cannot be called and has no predict method. "
            "Pass the model first and the data second."
        )
    function = given.calling(model) if params is None else given.calling(model, params)
    if isinstance(model, jax.stages.Wrapped) or holds_jax_arrays((model, params)):
        return Adapted(function, "jax", takes_frames=False)
    return Adapted(function, "unknown")
