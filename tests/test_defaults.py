"""A number that is known to be wrong is never returned: it is right, or refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import seeded

import jaxpale

ROWS = 2_000

X = np.random.default_rng(0).normal(size=(ROWS, 3))

FRAME = pd.DataFrame(X, columns=["a", "b", "c"])

SLOPES = np.array([1, 0.5, 0.1])


def random(seed):
    return np.random.default_rng(seed)


def importance(model, table, **options):
    return jaxpale.importance(model, table, paths="guided", **options)


def near(expected, rel=0.03):
    return pytest.approx(expected, rel=rel, abs=0)


def addresses():
    """x is correlated with z and with the city, and each postcode belongs to one city."""
    x, city = X[:, 0], np.digitize(X[:, 0] + X[:, 2] / 2, [-1, 0, 1])
    table = pd.DataFrame({"x": x, "z": 0.8 * x + 0.6 * X[:, 1]})
    postcode = 10 * city + random(6).integers(3, size=ROWS)
    return table.assign(city=np.array([*"ABCD"])[city], postcode=postcode)


def is_real_address(table):
    return table["city"].to_numpy() == np.array([*"ABCD"])[table["postcode"] // 10]


SMALL = np.random.default_rng(0).normal(size=(400, 3)).astype("float32")


def test_dummies_of_one_category_are_not_moved_one_by_one():
    table = pd.get_dummies(pd.DataFrame({"colour": random(4).choice([*"rgbk"], ROWS)}), dtype=float)
    effect = np.array([3, 1, -1, 0])
    for model in lambda t: t.to_numpy() @ effect, lambda t: t.to_numpy() @ (effect + 10) - 10:
        assert float(importance(model, table)["colour"].total) == near(model(table).std())


def test_a_one_hot_array_in_a_dict_is_one_feature():
    batch = {"weekday": np.eye(7)[random(4).integers(7, size=ROWS)], "size": X[:, 0]}

    def model(batch):
        return batch["weekday"] @ np.arange(10.0, 17)

    assert float(importance(model, batch)["weekday"].total) == near(model(batch).std())


def test_a_module_that_centres_timestamps_in_64_bits_gets_them_whole():
    torch = seeded("torch")

    class Recent(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Linear(1, 1)
            torch.nn.init.ones_(self.layer.weight)

        def forward(self, rows):
            return self.layer(((rows - 1.7e9) / 29).float())

    times = 1.7e9 + random(1).uniform(0, 100, (ROWS, 1))
    assert float(importance(Recent(), times).main[0]) == near(times.std() / 29)


def test_guides_that_the_model_cannot_predict_do_not_inflate_the_total():

    def model(table):
        return np.sin(3 * table["x"]) * (table["z"] - 0.8 * table["x"])

    def with_lookup(table):
        return model(table).where(is_real_address(table))

    found, expected = (importance(own, addresses(), features="x") for own in (with_lookup, model))
    assert float(found.total[0]) == near(float(expected.total[0]), rel=0.15)


def test_a_model_that_checks_its_inputs_gets_the_same_total():
    rows = addresses()
    widest = (rows["x"] - rows["z"]).abs().max() + 1

    def model(table):
        return np.sin(3 * table["x"]) * (table["z"] - 0.8 * table["x"])

    def checking(table):
        if not is_real_address(table).all() or (table["x"] - table["z"]).abs().max() > widest:
            raise KeyError("no such case")
        return model(table)

    with pytest.warns(jaxpale.AccuracyWarning, match="uses connected paths"):
        found, expected = (importance(own, rows, features="x") for own in (checking, model))
    assert float(found.total[0]) == near(float(expected.total[0]), rel=0.15)


def test_a_finite_total_has_a_finite_gradient():
    draw = random(0)
    low = draw.uniform(0, 10, 500)
    high = low * draw.uniform(1.2, 2, 500) + 0.5
    table = np.c_[low + 2 * draw.normal(size=500), low, high].astype("float32")

    def model(scale, rows):
        return scale * rows[:, 0] * jnp.sqrt(rows[:, 2] - rows[:, 1])

    def total(scale):
        return importance(model, table, params=scale, features=[0]).total[0]

    quickly = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    value, slope = jax.jit(jax.value_and_grad(total), compiler_options=quickly)(1.0)
    assert float(slope) == near(float(value))  # the total is proportional to the scale


def test_a_model_that_scales_by_its_batch_is_refused():

    def model(rows):
        return (rows - rows.min(0)) / (rows.max(0) - rows.min(0)) @ SLOPES

    with pytest.raises(ValueError, match="depends on the other rows in its batch"):
        importance(model, X)


def test_a_model_that_looks_rows_up_by_their_index_is_refused():
    rate = pd.Series(np.r_[np.ones(ROWS), random(6).uniform(2, 4, ROWS)])
    table = FRAME.set_axis(np.arange(ROWS, 2 * ROWS))
    with pytest.raises(ValueError, match="depend on the frame's index"):
        importance(lambda t: t["a"] * rate.loc[t.index].to_numpy() + t["b"], table)
    result = importance(
        lambda t: t["a"] * rate.loc[t["index"]].to_numpy() + t["b"], table.reset_index()
    )
    assert float(result["c"].total) == 0


def test_weights_with_the_index_in_another_order_are_not_matched_by_position():
    weight = pd.Series(np.where(abs(X[:, 0]) > 1, 10.0, 1.0))
    with pytest.raises(ValueError, match=r"sample_weight.loc\[X.index\]"):
        importance(lambda t: t["a"], FRAME.sort_values("b"), sample_weight=weight)
    table = FRAME.sort_values("b")
    result = importance(lambda t: t["a"], table, sample_weight=weight.loc[table.index])
    assert float(result["a"].main) == near(np.cov(X[:, 0], aweights=weight, ddof=0) ** 0.5)


def test_targets_with_the_index_in_another_order_are_not_matched_by_position():
    with pytest.raises(ValueError, match=r"y.loc\[X.index\]"):
        jaxpale.baselines.permutation(lambda t: t @ SLOPES, FRAME.sort_values("b"), FRAME @ SLOPES)
    table = FRAME.sort_values("b")
    y = (FRAME @ SLOPES).loc[table.index]
    result = jaxpale.baselines.permutation(lambda t: t @ SLOPES, table, y, repeats=2)
    assert result.to_frame()["permutation"].max() == near(2**0.5, rel=0.1)


def test_a_list_of_a_dicts_keys_does_not_swap_their_names():
    batch = {"size": X[:, 0], "age": X[:, 1]}
    with pytest.raises(ValueError, match="in the order of their sorted keys"):
        importance(lambda b: b["size"] + b["age"] / 2, batch, feature_names=list(batch))
    result = importance(lambda b: b["size"] + b["age"] / 2, batch, feature_names={"size": "Size"})
    assert float(result["Size"].main) == near(X[:, 0].std())


def test_an_array_whose_names_contradict_the_models_is_not_read_by_position():
    from sklearn.linear_model import LinearRegression

    model, names = LinearRegression().fit(FRAME, FRAME @ SLOPES), ["c", "b", "a"]
    with pytest.raises(ValueError, match="'c', 'a' in other places"):
        importance(model, FRAME[names].to_numpy(), feature_names=names)
    assert float(importance(model, FRAME[names])["c"].main) == near(0.1 * X[:, 2].std())


def test_importances_do_not_depend_on_how_clusters_are_numbered():
    from sklearn.cluster import KMeans

    corners, table = np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]]), X[:, :2]
    orders = [0, 1, 2, 3], [0, 2, 1, 3]
    models = [KMeans(4, init=corners[order], n_init=1).fit(table) for order in orders]
    with pytest.raises(TypeError, match=r"returns labels.*model.transform"):
        importance(models[0], table)
    one, other = (importance(model.transform, table).overall.main for model in models)
    assert float(one[0]) == near(float(other[0]))


def test_two_words_among_numbers_are_not_one_missing_value():
    share, dose = random(3).random(ROWS), abs(10 * X[:, 0]).round(1).astype(str)
    table = pd.DataFrame({"dose": np.select([share < 0.1, share > 0.9], ["<LOD", ">ULOQ"], dose)})

    def model(table):
        return pd.to_numeric(table["dose"].replace({"<LOD": "0", ">ULOQ": "40"}))

    with pytest.raises(ValueError, match="'dose' holds '<LOD', '>ULOQ'"):
        importance(model, table)
    assert float(importance(model, table, categorical="dose").main[0]) == near(model(table).std())


def test_sorting_a_frame_does_not_drop_its_rows_without_values():
    table = FRAME[["a", "b"]].copy()
    table[::5] = np.nan

    def model(table):
        return table["a"].fillna(5) + table["b"].fillna(0)

    with pytest.raises(ValueError, match="null throughout in 400 rows"):
        importance(model, table.sort_values("a"))
    result = importance(model, table.sort_values("a"), missing="level")
    assert float(result["a"].main) == near(table["a"].fillna(5).std())


def test_log_odds_of_a_forests_exact_0_and_1_are_refused():
    from sklearn.ensemble import RandomForestClassifier

    y = 2 * X[:, 0] + X[:, 1] + random(3).logistic(size=ROWS) > 0
    model = RandomForestClassifier(30, random_state=0).fit(X, y)
    with pytest.raises(ValueError, match="link='logit' has no value at exactly 0 or 1"):
        importance(model, X, link="logit")


def test_a_function_that_means_something_else_in_jax_is_not_differentiated():
    table = random(3).integers(1_000, 100_000, (ROWS, 2))

    def model(rows):
        return rows[:, 0] * rows[:, 1] / 1e9

    expected = table[:, 0].std() * table[:, 1].mean() / 1e9
    with pytest.raises(ValueError, match="predicts otherwise from a JAX array"):
        importance(model, table, local_effects="gradient")
    assert float(importance(model, table).main[0]) == near(expected, rel=0.1)


def test_tiny_predictions_do_not_get_an_importance_of_0():
    with pytest.raises(ValueError, match=r"underflow float32. Rescale"):
        importance(lambda rows: 1e-50 * np.asarray(rows) @ SLOPES, X)
    with jax.enable_x64(True):
        result = importance(lambda rows: 1e-50 * np.asarray(rows) @ SLOPES, X)
        assert float(result.main[0]) == near(1e-50 * X[:, 0].std())


def test_edges_that_all_miss_the_column_are_refused():
    with pytest.raises(ValueError, match="lie outside the column's values"):
        importance(lambda t: t["a"] ** 2, FRAME, bins={"a": [30, 45, 60]})


def test_a_flag_is_not_reported_as_ignored_with_midpoints():
    table = np.c_[X[:, 0] > 0, X[:, 1]]
    with pytest.raises(ValueError, match="'midpoint' gives a main importance of 0"):
        importance(lambda t: 2 * t[:, 0] + t[:, 1], table, within_bin="midpoint")
    result = importance(
        lambda t: 2 * t[:, 0] + t[:, 1], table, within_bin="midpoint", categorical=[0]
    )
    assert float(result.main[0]) == near(1)


def test_permutation_refuses_logits_against_labels():
    with pytest.raises(ValueError, match="link"):
        jaxpale.baselines.permutation(
            lambda t: 4 * t[:, 0], SMALL, (SMALL[:, 0] > 0).astype(int), repeats=2
        )


# Other members of each kind, and near cases that must pass.


def with_dummies(**options):
    table = pd.DataFrame(
        {"job": random(1).choice(["a b", "a c", "a d"], ROWS), "job_score": X[:, 0]}
    )
    table["job_title"], table["marital-status"] = random(2).choice([*"xyz"], (2, ROWS))
    return pd.get_dummies(table, **options)


@pytest.mark.parametrize("options", [{}, {"drop_first": True}, {"dummy_na": True, "dtype": int}])
def test_dummies_as_pandas_makes_them(options):
    table = with_dummies(**options)
    names = "job_score", "job", "job_title", "marital-status"
    for call in jaxpale.importance, jaxpale.group_importance:
        found = call(lambda t: 2.0 * t["job_a c"], table)
        assert found.features == names
        assert float(found["job"].total) == near(2 * table["job_a c"].std())


@pytest.mark.parametrize(
    "options", [{"one_hot": {}}, {"features": ["job_a c"]}, {"groups": {"g": [2]}}]
)
def test_dummies_that_are_named_stay_apart(options):
    assert "job_a c" in importance(lambda t: t["job_score"], with_dummies(), **options).features


def test_rare_flags_that_miss_each_other_by_chance_stay_apart():
    table = FRAME.assign(has_pool=FRAME.index < 20, has_lift=FRAME.index > ROWS - 20)
    assert len(importance(lambda t: t["a"], table).features) == 5


def test_a_random_model_is_refused_and_rounding_by_batch_is_not():
    draw = random(0)
    with pytest.raises(ValueError, match="is random"):
        importance(lambda t: t["a"] + draw.normal(size=len(t)), FRAME)
    found = importance(lambda t: t["a"] * (1 + 1e-4 * np.sin(np.arange(len(t)))), FRAME)
    assert float(found.main[0]) == near(X[:, 0].std())


def test_logs_of_a_few_zeros_pass_and_of_many_do_not():
    def with_zeros(below):
        return importance(lambda t: np.exp(t["a"]) * (t["b"] > below), FRAME, link="log")

    assert float(with_zeros(-3.2).main[0]) == near(1)
    with pytest.raises(ValueError, match=r"exactly 0, which the model predicts for 1[5-7]%"):
        with_zeros(-1)
    assert "link=" not in str(jaxpale.explain(lambda t: t["a"].clip(0, 1), FRAME, bootstrap=0))


@pytest.mark.parametrize("call", [jaxpale.importance, jaxpale.group_importance])
def test_the_remedies_for_empty_rows_work(call):
    table = FRAME.reindex(range(ROWS + 500))

    def model(table):
        return table["a"].fillna(5)

    with pytest.raises(ValueError, match="dropna"):
        call(model, table)
    assert float(call(model, table, missing="level").total[0]) == near(model(table).std(), 0.05)
    assert float(call(model, table[: ROWS + 2]).total[0]) == near(1, 0.05)


def test_a_word_beside_empty_cells_is_not_one_missing_value():
    dose = np.where(X[:, 1] > 1, None, np.where(X[:, 2] > 1, "<LOD", X[:, 0].round(2).astype(str)))
    with pytest.raises(ValueError, match="'dose' holds '<LOD', None"):
        importance(lambda t: t["dose"].isna(), pd.DataFrame({"dose": dose}))


def test_clusters_with_the_index_in_another_order_are_refused():
    with pytest.raises(ValueError, match=r"clusters.loc\[X.index\]"):
        jaxpale.group_importance(lambda t: t["a"], FRAME, clusters=FRAME["b"].round()[::-1])
