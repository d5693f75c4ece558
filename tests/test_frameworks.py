"""PyTorch, Keras, Haiku and CatBoost. Each test skips unless `.[frameworks]` is installed."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import ROOT, assert_same, curved, mixed_table, python_blocks, seeded, table

import jaxpale

X, BETA = table(), np.float32([3, 1, 0])
LINEAR = BETA * X.std(0)


def test_a_torch_module_is_evaluated_and_left_as_it_was():
    torch = seeded("torch")

    class Net(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.embed, self.norm = torch.nn.Embedding(4, 1), torch.nn.BatchNorm1d(2)
            self.drop = torch.nn.Dropout()

        def forward(self, numbers, ids, fail=False):
            assert not (fail or torch.is_grad_enabled())
            return {"y": self.drop(self.norm(numbers)).prod(1) * self.embed(ids)[:, 0]}

    net, ids = Net().double(), mixed_table()[:, 2].astype(int)
    net.drop.eval()
    before = {name: value.clone() for name, value in net.state_dict().items()}
    result = jaxpale.importance(net, (X[:, :2], ids), categorical="x1", output="y")
    with pytest.raises(AssertionError):
        jaxpale.importance(net, (X[:, :2], ids), kwargs={"fail": True})
    assert [part.training for part in net.modules()] == [True, True, True, False]
    assert all((value == before[name]).all() for name, value in net.state_dict().items())
    slope = net.embed.weight.detach().numpy()[:, 0] / (1 + net.norm.eps)
    same = jaxpale.importance(lambda a, b: a.prod(1) * slope[b], (X[:, :2], ids), categorical="x1")
    assert_same(result, same)


def test_a_torch_module_on_a_frame_or_a_tensor():
    torch = seeded("torch")
    net = torch.nn.Linear(3, 1)
    net.weight.data = torch.tensor(BETA[None])
    for rows in pd.DataFrame(X).astype(float), torch.tensor(X, requires_grad=True):
        assert_allclose(jaxpale.importance(net, rows).total, LINEAR, atol=1e-4)


def test_a_torch_module_gets_a_dict_in_its_order():
    torch = seeded("torch")

    class First(torch.nn.Module):
        def forward(self, batch):
            return next(iter(batch.values()))

    result = jaxpale.importance(First(), {"z": X[:, 0], "a": X[:, 1]}, paths=())
    assert_allclose(result.main, [0, X[:, 0].std()], atol=1e-4)
    net = torch.nn.Linear(3, 1)
    with pytest.raises(TypeError, match="Pass the module itself"):
        jaxpale.importance(lambda rows: net(rows), X)


def test_a_torch_module_that_makes_its_own_tensors():
    torch = seeded("torch")

    class Own(torch.nn.Module):
        def forward(self, frame):
            return self.from_array(frame.to_numpy())

        def from_array(self, rows):
            return torch.from_numpy(rows.copy()) @ torch.tensor(BETA)

    for model, rows in (Own(), pd.DataFrame(X)), (Own().from_array, X):
        assert_allclose(jaxpale.importance(model, rows, paths=()).main, LINEAR, atol=1e-4)


def test_keras_in_all_its_forms_and_unharmed():
    keras = seeded("keras")
    net = keras.Sequential([keras.Input((3,)), keras.layers.Dropout(0.5), keras.layers.Dense(1)])
    net.set_weights([BETA[:, None], np.zeros(1)])
    for model, backend, ran in [
        (net, "auto", "jax"),
        (net, "host", "host"),
        (lambda A: net.predict(A, verbose=0), "auto", "host"),
        (lambda A: jnp.asarray(net.predict(A, verbose=0)), "auto", "host"),
        (lambda A: net(A), "auto", "jax"),
    ]:
        result = jaxpale.importance(model, X, paths=(), backend=backend)
        assert result.backend == ran
        assert_allclose(result.main, LINEAR, atol=1e-4)
    with pytest.raises(TypeError, match="cannot trace"):
        jaxpale.importance(lambda A: net.predict(A, verbose=0), X, backend="jax")
    assert_allclose(
        jax.jit(lambda X: jaxpale.importance(net, X, paths=()).main)(X), LINEAR, atol=1e-4
    )
    assert_allclose(net.get_weights()[0][:, 0], BETA)


@pytest.mark.parametrize("with_key", [False, True])
@pytest.mark.parametrize("with_state", [False, True])
def test_haiku(with_state, with_key):
    hk = pytest.importorskip("haiku")

    def forward(X):
        scale = hk.get_state("scale", (), init=hk.initializers.Constant(1.0)) if with_state else 1
        return scale * hk.Linear(1, w_init=hk.initializers.Constant(BETA[:, None]))(X)

    net = (hk.transform_with_state if with_state else hk.transform)(forward)
    net = net if with_key else hk.without_apply_rng(net)
    params = net.init(jax.random.key(0), X)
    for model in (net, net.apply):
        assert_allclose(jaxpale.importance(model, X, params=params).total, LINEAR, atol=1e-4)
    with pytest.raises(TypeError, match="holds no weights"):
        jaxpale.importance(net, X)


def test_catboost():
    catboost = pytest.importorskip("catboost")
    frame, y = pd.DataFrame(X, columns=list("abc")), curved(X)
    options = {"iterations": 15, "verbose": 0, "allow_writing_files": False, "thread_count": 1}
    for model, target, scores in [
        (catboost.CatBoostRegressor(**options), y, lambda m, A: m.predict(A)),
        (catboost.CatBoostClassifier(**options), y > 0, lambda m, A: m.predict_proba(A)[:, 1]),
        (
            catboost.CatBoost(options | {"loss_function": "MultiClass"}),
            np.digitize(y, [0, 2]),
            lambda m, A: m.predict(A),
        ),
    ]:
        model.fit(frame, target)
        expected = jaxpale.importance(lambda A, m=model, f=scores: f(m, A), frame, paths=())
        assert_same(
            jaxpale.importance(model, frame[["c", "b", "a"]], paths=()).main[::-1], expected.main
        )


@pytest.mark.parametrize("library", ["torch", "keras", "haiku"])
def test_the_manuals_example(library):
    pytest.importorskip(library)
    (block,) = python_blocks(ROOT / "docs" / "models.md", marker=f"needs {library}")
    names = {"jaxpale": jaxpale, "np": np, "jax": jax, "rows": X}
    exec(block, names)
    assert (names["result"].total > 0).all()


def test_the_manuals_count_model_with_an_exposure():
    pytest.importorskip("statsmodels")
    page, names = ROOT / "docs" / "loss.md", {}
    for block in python_blocks(page)[0], *python_blocks(page, marker="needs statsmodels"):
        exec(block, names)
    assert names["result"].to_frame().verdict.tolist() == [
        "helps",
        *["makes little difference"] * 2,
    ]
