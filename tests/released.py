"""The calls whose results `reference/release_0.2.json` holds, as that release gave them."""

import jax.numpy as jnp
import numpy as np
from support import ROWS, curved, mixed_table, table

import jaxpale

MEASURES = ("main", "quantile", "connected", "guided", "custom", "total", "interaction")
WEIGHT = np.random.default_rng(1).lognormal(size=ROWS)


def with_gaps():
    X = mixed_table()
    X[::9, 1] = np.nan
    return X


def two_outputs(X):
    X = jnp.nan_to_num(X)
    return jnp.stack([curved(X), jnp.sin(X[:, 0]) * X[:, 2]], axis=1)


def _measures(measures, prefix=""):
    found = {name: getattr(measures, name) for name in MEASURES}
    return {prefix + name: values for name, values in found.items() if values is not None}


def _importance(model, X, **options):
    result = jaxpale.importance(model, X, **options)
    found = _measures(result) | {f"group {name}": own for name, own in result.groups.items()}
    if result.stderr is not None:
        found |= _measures(result.stderr, "stderr of ")
        found |= _measures(result.overall.stderr, "stderr of overall ")
        found |= {f"stderr of group {name}": own for name, own in result.groups_stderr.items()}
    return found


def _effects(model, X, **options):
    result = jaxpale.effects(model, X, **options)
    found = {"mean": result.mean}
    for name in result:
        curve = result[name]
        found |= {f"{name} {part}": getattr(curve, part) for part in ("grid", "values", "counts")}
        found |= {f"{name} stderr": curve.stderr, f"{name} paths": curve.paths("connected")}
    return found


def _pairs(model, X, **options):
    result = jaxpale.interactions(model, X, **options)
    surface = result[0, 2]
    found = {part: getattr(result, part) for part in ("pairs", "second_order", "r2")}
    return found | {part: getattr(surface, part) for part in ("values", "joint", "counts")}


def _regions(model, X, **options):
    result, found = jaxpale.regions(model, X, **options), {}
    for name in result:
        found[f"{name} explained"] = result[name].explained
        for region in result[name]:
            own = f"{name} where {region.rule}"
            found |= {f"{own}: share": region.share, f"{own}: main": region.main}
            found[f"{own}: values"] = region.curve.values
    return found


def _baselines():
    X = table()
    permuted = jaxpale.baselines.permutation(curved, X, curved(X), repeats=3)
    shapley = jaxpale.baselines.shapley(curved, X, samples=4)
    return {"permutation": permuted.values, "shapley": shapley.values}


def _wide():
    X = np.random.default_rng(0).normal(size=(600, 40)).astype(np.float32)
    return _importance(lambda X: jnp.sin(X[:, 0]) * X[:, 37] + X[:, 1] * X[:, 0], X, features=[0])


def _even_table():
    """Every region has members in every bin."""
    return np.random.default_rng(0).integers(6, size=(ROWS, 3)).astype(np.float32) - 2


LEVELS = {"categorical": [2]}
CALLS = {
    "defaults": lambda: _importance(curved, table()),
    "levels": lambda: _importance(curved, mixed_table(), **LEVELS),
    "weights": lambda: _importance(curved, mixed_table(), sample_weight=WEIGHT, **LEVELS),
    "gaps": lambda: _importance(
        two_outputs, with_gaps(), missing="ignore", center="mean", **LEVELS
    ),
    "bootstrap and groups": lambda: _importance(
        two_outputs, mixed_table(), bootstrap=12, key=3, groups={"g": [0, 2]}, **LEVELS
    ),
    "gradient": lambda: _importance(curved, mixed_table(), local_effects="gradient"),
    "custom": lambda: _importance(curved, table(), paths=lambda X, j: X[:, j - 1], bins=7),
    "wide": _wide,
    "curves": lambda: _effects(
        curved, mixed_table(), paths="connected", n_paths=4, bootstrap=5, within_bin="step"
    ),
    "pairs": lambda: _pairs(curved, mixed_table(), **LEVELS),
    "weighted pairs with gaps": lambda: _pairs(
        two_outputs, with_gaps(), missing="ignore", sample_weight=WEIGHT
    ),
    "regions": lambda: _regions(curved, _even_table()),
    "regions by a column": lambda: _regions(curved, _even_table(), features=[0], by=1),
    "baselines": _baselines,
}
