"""The habits of the libraries that tables and models come from."""

import os

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import seeded

import jaxpale

ROWS = 300

random = np.random.default_rng(0)

X = random.normal(size=(ROWS, 3))

KIND = random.integers(3, size=ROWS)

DAYS = np.datetime64("2020-01-01", "us") + random.integers(360, size=ROWS) * np.timedelta64(1, "D")


def main(model, table, **options):
    return np.asarray(jaxpale.importance(model, table, paths=(), **options).main)


def small_net():
    torch = seeded("torch")
    layers = torch.nn.Linear(3, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1)
    return torch, torch.nn.Sequential(*layers).eval()


def test_a_polars_series_in_a_dict_keeps_its_nulls():
    pl = pytest.importorskip("polars")
    income = pl.Series("income", np.where(KIND == 0, np.nan, X[:, 0]), nan_to_null=True)

    def model(batch):
        return 5.0 * batch["income"].is_null().to_numpy() + np.asarray(batch["other"])

    with pytest.raises(ValueError, match=r"The nulls of 'income' would be lost.*one frame"):
        main(model, {"income": income, "other": X[:, 1]})
    found = main(model, pl.DataFrame({"income": income, "other": X[:, 1]}))
    assert_allclose(found[0], 5 * (KIND == 0).std(), rtol=0.02)


def test_a_frame_in_a_tuple_keeps_its_large_integers():
    frame = pd.DataFrame({"shop": 2**60 + KIND, "size": X[:, 0]})

    def model(frame, other):
        return (frame["shop"] - 2**60).to_numpy() + np.asarray(other)

    with pytest.raises(ValueError, match="The large integers of 'shop' would be lost"):
        main(model, (frame, X[:, 1]))


def test_a_curve_is_read_at_a_date_beyond_the_range_of_nanoseconds():
    table = pd.DataFrame({"end": DAYS.astype("M8[ns]"), "size": X[:, 0]})
    curve = jaxpale.effects(lambda t: t["end"].dt.month + t["size"], table)["end"]

    assert_allclose(curve(np.array(["9999-12-31"], "M8[us]")), curve.values[-1], rtol=1e-4)


def test_rows_are_explained_when_a_column_counts_in_months():
    table = {"month": DAYS.astype("M8[M]"), "size": X[:, 0]}
    found = jaxpale.explain(lambda t: t["month"].astype(int) + t["size"], table, bootstrap=0)

    terms = found.terms({name: column[:5] for name, column in table.items()})
    assert_allclose(terms.remainder, 0, atol=1e-2)


def test_a_module_may_set_cudnn_flags_in_its_forward_pass():
    torch, net = small_net()

    class WithoutCudnn(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.net = net

        def forward(self, rows):
            with torch.backends.cudnn.flags(enabled=False):
                return self.net(rows)

    assert_allclose(main(WithoutCudnn(), X), main(net, X), rtol=1e-5)


def test_the_global_precision_of_pytorch_still_governs_after_a_call():
    torch, net = small_net()
    backends = torch.backends
    try:
        backends.cuda.matmul.fp32_precision = "none"
        backends.fp32_precision = "tf32"
        main(net, X)
        backends.fp32_precision = "ieee"
        assert backends.cuda.matmul.fp32_precision == "ieee"
    finally:
        backends.fp32_precision = backends.cuda.matmul.fp32_precision = "none"
        backends.mkldnn.matmul.fp32_precision = "none"


def test_an_embedding_with_a_greatest_norm_keeps_its_weights():
    torch, _ = small_net()
    table = torch.nn.Embedding(3, 4, max_norm=0.5)
    net = torch.nn.Sequential(table, torch.nn.Flatten(), torch.nn.Linear(4, 1))
    before = table.weight.detach().clone()
    assert main(net, KIND[:, None], categorical=[0])[0] > 0
    assert torch.equal(table.weight, before)


@pytest.mark.filterwarnings("ignore:Sparse CS")
def test_a_module_may_hold_a_compressed_sparse_buffer():
    torch, _ = small_net()

    class OnGraph(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("edges", torch.eye(3).to_sparse_csr())

        def forward(self, rows):
            return (self.edges @ rows.T).sum(0)

    assert_allclose(main(OnGraph(), X), X.std(0), rtol=0.02)


def test_pairs_of_a_constant_table_can_be_traced():

    def pairs(scale):
        def model(scale, x):
            return scale * x[:, 0] * x[:, 1]

        return jaxpale.interactions(model, X[:, :2], params=scale, pairs=[(0, 1)]).pairs

    assert jax.eval_shape(pairs, 1.0).shape == (2, 2)


def test_a_guided_total_with_class_weights_is_the_same_under_jit():
    own = np.random.default_rng(3)
    table = own.normal(size=(100_000, 2)).cumsum(1).astype("f4")
    weight = np.where(own.random(len(table)) < 0.1, 3.7, 0.3)
    data = jaxpale.prepare(table, sample_weight=weight, features=[0])

    def total(data):
        def model(x):
            return x[:, 0] * jax.numpy.sin(2 * x[:, 1])

        return jaxpale.importance(model, data, paths="guided").total

    quickly = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    assert_allclose(total(data), jax.jit(total, compiler_options=quickly)(data), rtol=5e-3)


def test_a_flax_module_may_hold_hijax_variables():
    from flax import nnx

    plain = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    with nnx.var_defaults(hijax=True):
        net = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    with pytest.raises(TypeError, match="holds hijax variables"):
        main(net, X)
    assert_allclose(main(nnx.vars_as(net, hijax=False), X), main(plain, X), rtol=1e-4)


def test_a_flax_layer_that_follows_the_view_protocol_runs_in_eval_mode():
    from flax import nnx

    class Boost(nnx.Module):
        def __init__(self):
            self.is_training = True

        def set_view(self, deterministic=None):
            if deterministic is not None:
                self.is_training = not deterministic

        def __call__(self, rows):
            return rows[:, 0] * (2 if self.is_training else 1)

    assert_allclose(main(Boost(), X)[0], X[:, 0].std(), rtol=0.02)


def test_scores_of_pairs_of_classes_are_not_named_as_classes_after_a_search():
    from sklearn.model_selection import GridSearchCV
    from sklearn.svm import SVC

    search = GridSearchCV(SVC(), {"decision_function_shape": ["ovo"]}, cv=2).fit(X, KIND)
    best = jaxpale.importance(search.best_estimator_, X[:40], paths=())
    assert jaxpale.importance(search, X[:40], paths=()).outputs == best.outputs


def test_codes_in_a_frozen_pipeline_are_explained_as_levels():
    from sklearn.frozen import FrozenEstimator
    from sklearn.linear_model import Ridge
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import OneHotEncoder

    codes = pd.DataFrame({"shop": np.arange(ROWS) % 60})
    fitted = make_pipeline(OneHotEncoder(), Ridge()).fit(codes, codes["shop"] % 2)
    assert_allclose(main(FrozenEstimator(fitted), codes), fitted.predict(codes).std(), rtol=0.02)


def test_a_frame_may_forbid_duplicate_labels():
    table = pd.DataFrame(X, columns=list("abc")).set_flags(allows_duplicate_labels=False)
    assert_allclose(main(lambda t: t["a"], table)[0], X[:, 0].std(), rtol=0.02)


def test_a_saved_result_opens_with_a_zoned_level_from_before_standard_time(tmp_path):
    built = pd.Series(pd.to_datetime(["1880-01-01", "1930-06-01", "2020-01-01"])[KIND])
    table = pd.DataFrame({"built": built.dt.tz_localize("America/New_York").astype("category")})
    result = jaxpale.effects(lambda t: t["built"].cat.codes, table)
    result.save(path := os.path.join(tmp_path, "result.json"))
    assert list(jaxpale.load(path)["built"].grid) == list(result["built"].grid)
