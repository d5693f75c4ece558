"""However a call ends, every kind of model and every process-wide setting is as it was."""

import contextlib
import pickle
import sys
import threading
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_equal
from support import seeded, table

import jaxpale

X, BETA = table() + 5, np.float32([3, 1, 0])
FRAME, LINEAR = pd.DataFrame(X, columns=list("abc")), BETA * X.std(0)


class Case(NamedTuple):
    """Each kind below builds a linear model with state, which calls `visit` whenever it runs."""

    model: Any
    state: Callable[[], Any]
    options: dict = {}  # noqa: RUF012


def nnx_module(visit):
    class Net(nnx.Module):
        def __init__(self):
            self.norm = nnx.BatchNorm(3, epsilon=0, rngs=nnx.Rngs(0))
            self.drop = nnx.Dropout(0.5, rngs=nnx.Rngs(0))

        def __call__(self, rows):
            rows = self.drop(self.norm(rows))
            visit()
            return rows @ BETA

    net = Net()
    return Case(net, lambda: str(net))


def nnx_behind_jit(visit):
    net, state, _ = nnx_module(visit)
    return Case(lambda rows: nnx.jit(lambda net, rows: net(rows))(net, rows), state)


def nnx_cached(visit):
    net, state, _ = nnx_module(visit)
    net.eval()
    return Case(nnx.cached_partial(nnx.jit(lambda net, rows: net(rows)), net), state)


def linen_module(visit):
    class Net(nn.Module):
        @nn.compact
        def __call__(self, rows, train=False):
            rows = nn.BatchNorm(use_running_average=not train, epsilon=0)(rows)
            if not self.is_initializing():
                visit()
            return rows @ BETA

    variables = Net().init(jax.random.key(0), X)
    return Case(Net(), lambda: jax.tree.map(np.array, variables), {"params": variables})


def closure(visit):
    weights = {"slopes": jnp.array(BETA)}

    def model(rows):
        visit()
        return jnp.asarray(rows) @ weights["slopes"]

    return Case(model, lambda: jax.tree.map(np.array, weights))


def estimator(visit):
    from sklearn.linear_model import LinearRegression

    fitted = LinearRegression().fit(X, X @ BETA)

    class Visited:
        def predict(self, rows):
            visit()
            return fitted.predict(rows)

    return Case(Visited(), lambda: pickle.dumps(fitted))


def torch_module(visit):
    torch = seeded("torch")
    last = torch.nn.Linear(3, 1, bias=False)
    last.weight.data = torch.tensor(BETA[None])
    net = torch.nn.Sequential(torch.nn.BatchNorm1d(3, eps=1e-12), torch.nn.Dropout(), last.eval())
    last.register_forward_pre_hook(lambda *_: visit())

    def state():
        values = {name: own.numpy().copy() for name, own in net.state_dict().items()}
        return values, [part.training for part in net.modules()], last.weight.grad

    return Case(net, state)


def torch_behind_a_function(visit):
    net, state, _ = torch_module(visit)
    return Case(lambda rows: net(sys.modules["torch"].tensor(np.array(rows))).detach(), state)


def keras_model(visit):
    keras = seeded("keras")
    is_built = []

    class Visit(keras.layers.Layer):
        def call(self, rows):
            if is_built:
                visit()
            return rows

    norm, last = keras.layers.BatchNormalization(epsilon=0), keras.layers.Dense(1, use_bias=False)
    net = keras.Sequential([keras.Input((3,)), norm, Visit(), last])
    last.set_weights([BETA[:, None]])
    is_built.append(True)
    return Case(net, net.get_weights)


def keras_on_the_host(visit):
    return keras_model(visit)._replace(options={"backend": "host"})


def keras_behind_predict(visit):
    net, state, _ = keras_model(visit)
    return Case(lambda rows: net.predict(rows, verbose=0, batch_size=1024), state)


KINDS = (
    nnx_module,
    nnx_behind_jit,
    nnx_cached,
    linen_module,
    closure,
    estimator,
    torch_module,
    torch_behind_a_function,
    keras_model,
    keras_on_the_host,
    keras_behind_predict,
)


def settings():
    found = [dict(jax.config.values), list(warnings.filters), np.geterr()]
    if (torch := sys.modules.get("torch")) is not None:
        kernels = torch.backends.cuda.matmul, torch.backends.cudnn.conv, torch.backends.cudnn.rnn
        found += [torch.is_grad_enabled(), [own.fp32_precision for own in kernels]]
    return found


@contextlib.contextmanager
def unchanged(case):
    state, before = case.state(), settings()
    yield
    assert_equal(case.state(), state)
    assert settings() == before
    assert_allclose(explain(case), LINEAR, atol=1e-4)


def explain(case, rows=X):
    return jaxpale.importance(case.model, rows, paths=(), **case.options).main


@pytest.mark.parametrize("kind", KINDS)
def test_after_success(kind):
    case = kind(lambda: None)
    with unchanged(case):
        assert_allclose(explain(case), LINEAR, atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:X has feature names")
def test_after_a_frame_that_still_holds_the_target(kind):
    case = kind(lambda: None)
    with (
        unchanged(case),
        pytest.raises((TypeError, ValueError, RuntimeError, nn.module.errors.FlaxError)),
    ):
        explain(case, FRAME.assign(target=X @ BETA))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("error", [ArithmeticError, KeyboardInterrupt])
@pytest.mark.parametrize("first_to_fail", [1, 2])
def test_after_an_error_or_an_interrupt(kind, error, first_to_fail):
    visits, is_failing = [], [True]

    def visit():
        visits.append(None)
        if is_failing and len(visits) >= first_to_fail:
            raise error

    case = kind(visit)
    with unchanged(case):
        with pytest.raises(error):
            for _ in range(first_to_fail):  # a traced model may be visited only once in a call
                explain(case)
        is_failing.clear()


def overlapping(call, visit_is_on):
    """Two threads meet in `visit` if they can: one enters, two enters, one ends."""
    entered, ended = {"one": threading.Event(), "two": threading.Event()}, threading.Event()
    results = []

    def visit():
        name = threading.current_thread().name
        if name in entered and visit_is_on() and not entered[name].is_set():
            entered[name].set()
            (entered["two"] if name == "one" else ended).wait(0.5)

    def run():
        one, two = (
            threading.Thread(target=lambda: results.append(call()), name=n) for n in entered
        )
        one.start()
        entered["one"].wait(10)
        two.start()
        one.join()
        ended.set()
        two.join()
        assert entered["one"].is_set()
        return results

    return visit, run


@pytest.mark.parametrize("kind", KINDS)
def test_after_two_threads(kind):
    visit, run = overlapping(lambda: explain(case), lambda: True)
    case = kind(visit)
    with unchanged(case):
        assert_allclose(run(), [LINEAR, LINEAR], atol=1e-4)


def test_two_threads_that_try_64_bits_leave_warnings_on():
    def model(rows):
        visit()
        return jnp.sin(rows[:, 0] / 1000)

    whole, before = np.random.default_rng(0).integers(0, 5000, (200, 2)), settings()
    visit, run = overlapping(
        lambda: jaxpale.importance(model, whole, paths=()), lambda: jax.config.jax_enable_x64
    )
    assert len(run()) == 2
    assert settings() == before
