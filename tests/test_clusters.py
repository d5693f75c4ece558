"""Standard errors for rows that depend on each other."""

import jax
import numpy as np
import pytest
from support import assert_same, curved, normal, table

import jaxpale
from bench import clusters


@pytest.mark.slow
@pytest.mark.parametrize("kind", clusters.TABLES)
def test_intervals_cover(unchecked_shapes, kind):
    assert min(clusters.coverage(kind, clustered=True, tables=200).values()) >= 0.9


def test_they_are_too_narrow_without():
    X, label = normal(200, 3).repeat(10, axis=0), np.arange(2_000) // 10
    both = (jaxpale.group_importance(curved, X, clusters=own).stderr for own in (label, None))
    assert (np.divide(*both) > 2).all()


def test_traced_labels_give_the_same():
    data, label = jaxpale.prepare(table(), features=[0, 1]), 7 * (np.arange(400) // 10)

    def errors(label):
        options = {"clusters": label, "features": [0], "journeys": 64}
        return (
            jaxpale.importance(curved, data, paths=(), bootstrap=10, clusters=label).stderr,
            jaxpale.interactions(curved, data, bootstrap=4, clusters=label).stderr,
            jaxpale.group_importance(curved, data, **options).stderr,
            jaxpale.loss_importance(curved, data, table()[:, 0], **options).stderr,
        )

    assert_same(jax.jit(errors)(label), errors([f"week {own:03}" for own in label]), rtol=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clusters": np.arange(400)}, "Pass bootstrap=200"),
        ({"clusters": np.arange(399), "bootstrap": 9}, "clusters has shape"),
        ({"clusters": np.arange(400) % 2, "bootstrap": 9}, "too few"),
        ({"clusters": [None, *range(399)], "bootstrap": 9}, "missing in row 0"),
    ],
)
def test_bad_clusters(options, message):
    with pytest.raises(ValueError, match=message):
        jaxpale.importance(curved, table(), **options)
