"""A model that has state is explained, and is as usable afterwards as it was before."""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose
from support import table
from threadpoolctl import threadpool_info, threadpool_limits

import jaxpale

X, BETA = table().astype(float), np.array([3.0, 1.0, 0.0])
LINEAR = BETA * X.std(0)


def main(model, table, **options):
    return np.asarray(jaxpale.importance(model, table, paths=(), **options).main)


class Monitor:
    """It remembers its inputs in each kind of place."""

    def __init__(self):
        self.mean, self.by_name, self.log = 0.0, {"sum": 0.0}, []
        self.recent = collections.deque(maxlen=2)

    def __call__(self, rows):
        self.mean = 0.9 * self.mean + 0.1 * rows.mean()
        self.by_name["sum"] += rows.sum()
        self.log.append({"first": rows[0]})
        self.recent.append(rows)
        self.last = rows
        return rows @ BETA

    def predict(self, rows):
        return np.asarray(self(rows))


WAYS = {
    "object": lambda model: main(model, X),
    "method": lambda model: main(model.predict, X),
    "closure": lambda model: main(lambda rows: model(rows), X),
    "jax": lambda model: main(model, X, backend="jax"),
    "gradient": lambda model: main(model, X, local_effects="gradient"),
    "under jit": lambda model: jax.jit(lambda X: jaxpale.importance(model, X, paths=()).main)(X),
}


@pytest.mark.core
@pytest.mark.parametrize("how", WAYS)
def test_a_model_that_remembers_keeps_no_tracer(how):
    model = Monitor()
    assert_allclose(WAYS[how](model), LINEAR, atol=1e-4)
    held = jax.tree.leaves([vars(model), list(model.recent)])
    assert not any(isinstance(leaf, jax.core.Tracer) for leaf in held)
    assert_allclose(model(X), X @ BETA)


def test_nor_do_its_closure_and_its_globals():
    total, names = 0.0, {"seen": 0.0}
    exec("def note(rows):\n    global seen\n    seen = seen + rows.sum()", names)
    note = names["note"]

    def model(rows):
        nonlocal total
        total = total + rows.sum()
        note(rows)
        return rows @ BETA

    assert_allclose(main(model, X), LINEAR, atol=1e-4)
    assert isinstance(total, float)
    assert names["seen"] == total


def test_weights_that_are_made_at_the_first_call_are_not_left_as_tracers():
    class Lazy:
        def __call__(self, rows):
            if not hasattr(self, "slopes"):
                self.slopes = jnp.ones(3) * BETA
            return rows @ self.slopes

    model = Lazy()
    assert_allclose(main(model, X, backend="jax"), LINEAR, atol=1e-4)
    assert_allclose(model(X), X @ BETA, atol=1e-5)


class Dropping(nnx.Module):
    def __init__(self):
        self.norm = nnx.BatchNorm(3, epsilon=0, rngs=nnx.Rngs(0))
        self.drop = nnx.Dropout(0.5, rngs=nnx.Rngs(0))

    def __call__(self, rows):
        return self.drop(self.norm(rows)) @ BETA


predict = nnx.jit(lambda module, rows: module(rows))


class Wrapper:
    def __init__(self, module):
        self.parts = {"network": module}

    def predict(self, rows):
        return np.asarray(predict(self.parts["network"], rows))


THROUGH_TRANSFORMS = {
    "closure": lambda net: main(lambda rows: predict(net, rows), X),
    "host": lambda net: main(lambda rows: predict(net, rows), X, backend="host"),
    "params": lambda net: main(predict, X, params=net),
    "partial": lambda net: main(functools.partial(predict, net), X),
    "estimator": lambda net: main(Wrapper(net), X),
    "global": lambda net: main(eval("lambda x: f(net, x)", {"f": predict, "net": net}), X),
    "vmap": lambda net: main(lambda rows: nnx.vmap(predict, in_axes=(None, 0))(net, rows), X),
    "under jit": lambda net: jax.jit(
        lambda X: jaxpale.importance(lambda rows: predict(net, rows), X, paths=()).main
    )(X),
}


@pytest.mark.core
@pytest.mark.parametrize("how", THROUGH_TRANSFORMS)
def test_a_module_behind_a_transformation_works_and_is_unharmed(how):
    net = Dropping()
    if how in ("host", "estimator"):  # which run it as it stands
        net.eval()
    before, norm = str(net), net.norm
    assert_allclose(THROUGH_TRANSFORMS[how](net), LINEAR, atol=1e-4)
    assert str(net) == before
    assert net.norm is norm


def test_on_the_host_a_function_may_change_its_module_and_changes_a_copy():
    net = Dropping()
    before = str(net)

    def in_eval_mode(rows):
        net.eval()
        return net(rows)

    assert_allclose(main(in_eval_mode, X, backend="host"), LINEAR, atol=1e-4)
    with pytest.raises(ValueError, match="other rows in its batch"):
        main(lambda rows: predict(net, rows), X, backend="host")
    assert str(net) == before


def test_a_cached_partial_in_training_mode_leaves_its_statistics():
    net = Dropping()
    before = str(net)
    with pytest.raises(ValueError, match="other rows in its batch"):
        main(nnx.cached_partial(predict, net), X)
    assert str(net) == before


def test_a_host_model_keeps_its_blas_threads():
    def threads():
        return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}

    seen = []

    def model(X):
        seen.append(threads())
        return X[:, 0] * X[:, 1]

    X = np.random.default_rng(0).normal(size=(400, 2))
    jaxpale.importance(model, X, backend="host")  # which loads all libraries
    seen.clear()
    with threadpool_limits(2, user_api="blas"):
        jaxpale.importance(model, X, backend="host")
        assert len(seen) > 4 and all(own == {2} for own in [*seen, threads()])
