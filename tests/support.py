"""Tables, models and comparisons that several test files use.

Compiling is most of the suite's time, and programs are compiled for a shape. So tests take their
data from `table()` unless they need another size.
"""

import contextlib
import html
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flax import nnx
from numpy.testing import assert_allclose

from jaxpale._engine.devices import pretending

ROOT = Path(__file__).parents[1]
ROWS = 400


def table(seed=0):
    """Three correlated normal columns."""
    X = np.random.default_rng(seed).normal(size=(ROWS, 3))
    return (X + 0.5 * X[:, :1]).astype(np.float32)


def mixed_table(seed=0):
    """As `table`, but the last column has four levels."""
    X = table(seed)
    X[:, 2] = np.digitize(X[:, 2], [-1, 0, 0.7])
    return X


def curved(X):
    """Works on NumPy and JAX arrays alike."""
    return X[:, 0] * X[:, 1] + X[:, 1] ** 2 + X[:, 2] * (1 + X[:, 0] ** 2 / 4)


def weights(seed=0, hidden=8):
    random = np.random.default_rng(seed)
    shapes = {"inner": (3, hidden), "bias": (hidden,), "outer": (hidden,)}
    return {name: jnp.asarray(random.normal(size=shape) / 2) for name, shape in shapes.items()}


def network(params, X):
    return jnp.tanh(X @ params["inner"] + params["bias"][None]) @ params["outer"]


class Network(nnx.Module):
    def __init__(self, seed=0):
        rngs = nnx.Rngs(seed)
        self.inner, self.outer = nnx.Linear(3, 8, rngs=rngs), nnx.Linear(8, 1, rngs=rngs)

    def __call__(self, X):
        return self.outer(jnp.tanh(self.inner(X)))


def compiled(function, *args, **options):
    """An eager call on the JAX engine."""
    with pretending(compiled=True):
        return function(*args, **options)


def seeded(framework):
    """PyTorch or Keras with its generator seeded, or else the test is skipped."""
    library = pytest.importorskip(framework)
    (library.manual_seed if framework == "torch" else library.utils.set_random_seed)(0)
    return library


def adult():
    """The census table with its text as categories, and whether each income is high."""
    X = pd.read_csv(data_file("adult.csv"), skipinitialspace=True)
    is_high = X.pop(X.columns[-1]).str.contains(">")
    return X.astype(dict.fromkeys(X.select_dtypes(exclude="number"), "category")), is_high


def boosted(X, y, trees=60):
    lightgbm = pytest.importorskip("lightgbm")
    kind = lightgbm.LGBMClassifier if y.dtype == bool else lightgbm.LGBMRegressor
    return kind(n_estimators=trees, n_jobs=1, verbose=-1, random_state=0).fit(X, y)


def normal(rows, columns, correlation=0.0, seed=0):
    """Standard normal columns, of which the first two may be correlated."""
    X = np.random.default_rng(seed).normal(size=(rows, columns))
    X[:, 1] = correlation * X[:, 0] + (1 - correlation**2) ** 0.5 * X[:, 1]
    return X


def words(page):
    """A page's text."""
    page = re.sub(r"<(style|svg).*?</\1>", "", page, flags=re.S)
    return " ".join(html.unescape(re.sub(r"<[^>]+>", "", page)).split())


def never(X):
    pytest.fail("The model was called.")


def data_file(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is not in ../shared/data")
    return path


def python_blocks(page, marker=""):
    """A page's examples: those with no marker, or else those under `<!-- marker -->`."""
    blocks = re.findall(r"(?:<!-- ([\w ]+) -->\n)?```python\n(.*?)```", page.read_text(), re.S)
    return [code for own, code in blocks if own == marker]


def assert_same(found, expected, rtol=1e-4, atol=1e-5):
    """Compare all arrays of two results."""
    found, expected = jax.tree.leaves(found), jax.tree.leaves(expected)
    assert expected
    for a, b in zip(found, expected, strict=True):
        assert_allclose(a, b, rtol=rtol, atol=atol, equal_nan=False)


class Counted:
    """A JAX model that records, as it runs, the rows that it is given."""

    def __init__(self, model):
        self.model, self.calls = model, []

    def __call__(self, X):
        rows = len(X)
        jax.debug.callback(lambda _: self.calls.append(rows), X[0, 0])
        return self.model(X)

    @property
    def rows(self):
        jax.effects_barrier()
        return sum(rows for rows in self.calls)


@contextlib.contextmanager
def compilations():
    """The names of the programs that XLA compiles meanwhile."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
