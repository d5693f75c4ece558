"""Many levels on a real table, against brute force: `python -m bench.real_tables`.

Brute force sets a feature, or a pair, to every value in every row of a sample. So it leaves the
data, and agrees with ALE only as far as the model is tame there.
"""

import examples
import lightgbm
import numpy as np

import jaxpale

BACKGROUND, POINTS = 200, 2_000


def means(model, X, names):
    """At each of some real rows' values of these columns, the mean over background rows."""
    points = X[names].sample(POINTS if len(names) > 1 else len(X), random_state=0)
    background = X.sample(BACKGROUND, random_state=1)

    def at(values):
        distinct = values.drop_duplicates()
        rows = background.iloc[np.tile(np.arange(BACKGROUND), len(distinct))].reset_index(drop=True)
        for name in values:
            rows[name] = distinct[name].repeat(BACKGROUND).array
        mean = model.predict(rows, raw_score=True).reshape(-1, BACKGROUND).mean(1)
        return values.merge(distinct.assign(mean=mean), how="left")["mean"].to_numpy()

    return at(points) - sum(at(points[[name]]) for name in names if len(names) > 1)


def gaps(X, y, rows, trees):
    """By feature or pair, jaxpale's importance and that by brute force, in log-odds."""
    model = lightgbm.LGBMClassifier(n_estimators=trees, n_jobs=1, verbose=-1).fit(X, y)
    X = X.sample(rows, random_state=0)
    found = jaxpale.explain(model, X, link="logit", bootstrap=0)
    ours = {(name,): found.importance[name].main for name in ("occupation", "native-country")}
    ours |= {(first, second): size for first, second, size in found.pairs.to_frame().to_numpy()}
    return {
        " : ".join(names): (float(size), means(model, X, list(names)).std())
        for names, size in ours.items()
    }


if __name__ == "__main__":
    X, y = examples.load_adult(whole=True)
    X = X.drop(columns=["census weight", "years of education", "race", "sex"])
    X = X.astype(dict.fromkeys(X.select_dtypes(exclude="number"), "category"))
    print(f"{'':40}{'jaxpale':>10}{'brute force':>14}")
    for name, (ours, brute) in gaps(X, y, rows=len(X), trees=200).items():
        print(f"{name:40}{ours:10.3f}{brute:14.3f}")
