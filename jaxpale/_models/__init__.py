"""Any model as "rows in, predictions out". Here its kind is recognised."""

from collections.abc import Callable

import jax

from jaxpale._models import estimators, networks
from jaxpale._models.adapted import Adapted, Given, holds_jax_arrays
from jaxpale._models.guards import on_stand_ins, without_leaks

# Each returns None for a model that is not of its kind. The first that knows the model wins.
ADAPTERS: tuple[Callable[[Given], Adapted | None], ...] = (
    networks.linen,
    networks.haiku,
    networks.train_state,
    networks.keras,
    estimators.estimator,
    networks.torch,
    estimators.method_of_estimator,
)


def adapt(given: Given) -> Adapted:
    if (copied := networks.nnx(given)) is not None:  # it needs no stand-in
        return copied
    adapted, roots = _recognised(given), (given.model, given.params, given.kwargs)
    return adapted._replace(function=on_stand_ins(without_leaks(adapted.function, *roots), *roots))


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
