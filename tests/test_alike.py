"""Results behave alike: each is a list of names, and says how it was stacked."""

import jax
import jax.numpy as jnp
import pandas as pd
import pytest
from support import curved, never, table

import jaxpale

X, NAMES = table(), ["x0", "x1", "x2"]
CALLS = {
    "importance": lambda: jaxpale.importance(curved, X, bootstrap=5),
    "explain": lambda: jaxpale.explain(curved, X, bootstrap=5),
    "groups": lambda: jaxpale.group_importance(curved, X, journeys=64),
    "loss": lambda: jaxpale.loss_importance(curved, X, curved(X), journeys=512),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_ranking_has_a_figure_and_an_error_for_each_name(call):
    found = call()
    assert len(found) == 3 and list(found) == NAMES
    assert all(0 < found[name].stderr < abs(float(found[name])) for name in found)


@pytest.mark.parametrize(
    ("call", "names"),
    [
        (jaxpale.effects, NAMES),
        (jaxpale.regions, NAMES),
        (jaxpale.baselines.shapley, NAMES),
        (jaxpale.interactions, [("x0", "x1"), ("x0", "x2"), ("x1", "x2")]),
    ],
)
def test_other_results_are_indexed_by_their_names(call, names):
    found = call(curved, X)
    assert len(found) == 3 and sorted(found) == names
    assert all(found[name] is not None for name in found)


def test_a_history_prints_its_last_step_and_an_ensemble_its_mean():
    data, scales = jaxpale.prepare(X / X.std(0)), jnp.array([1.0, 2, 6])

    def measure(scale):
        return jaxpale.importance(lambda X: scale * X[:, 0], data, paths=(), features=0)

    history, ensemble = jax.lax.map(measure, scales), jax.jit(jax.vmap(measure))(scales)
    assert str(history).split()[-2:] == ["x0", "6.000"] and "the last of 3" in str(history)
    assert str(ensemble).split()[-4:] == ["x0", "3.000", "±", "2.646"]


def test_an_identifier_is_refused():
    people = pd.DataFrame({"age": X[:, 0], "name": [f"Person {chr(256 + i)}" for i in range(400)]})
    with pytest.raises(ValueError, match=r"'name' has 400 levels.*identifier"):
        jaxpale.explain(never, people)
    assert list(jaxpale.explain(lambda X: X.age, people, features="age")) == ["age"]
