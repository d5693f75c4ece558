"""Each sentence of a page's summary is checked against that page's own figures."""

import re

import numpy as np
import pandas as pd
import pytest
from support import normal, words

import jaxpale
from jaxpale._explain import pictures

NAMES = ["age", "dose", "heat", "wind", "zinc"]
TERMS = [
    lambda a, b, c: a,
    lambda a, b, c: -(a**2),
    lambda a, b, c: 1.0 * (a > 0.5),
    lambda a, b, c: a * b,
    lambda a, b, c: a * b * c,
]
TABLES = {
    "plain": lambda X: X,
    "correlated": lambda X: X.assign(dose=0.8 * X.age + 0.6 * X.dose),
    "with a copy": lambda X: X.assign(zinc=2 * X.age),
    "with a sum": lambda X: X.assign(zinc=X.age + X.dose),
    "with a flag": lambda X: X.assign(heat=1.0 * (X.heat > 1)),
}


def explained(seed, kind):
    random = np.random.default_rng([seed, len(kind)])
    X = TABLES[kind](pd.DataFrame(normal(600, 5, seed=seed), columns=NAMES))
    drawn = [
        (random.lognormal(), TERMS[random.integers(5)], random.permutation(NAMES)[:3])
        for _ in range(random.integers(1, 5))
    ]

    def model(X):
        return sum(size * term(*(X[name] for name in names)) for size, term, names in drawn)

    return jaxpale.explain(model, X, y=model(X) + random.normal(size=600), bootstrap=0), model(X)


def listed(text):
    return re.split(r", and then on |, | and ", text)


def rows_of(page, heading):
    """By name, the remarks and the number in each row of the table under a heading."""
    body = re.search(rf"{heading}</h2>.*?<tbody>(.*?)</tbody>", page, re.S)[1]
    rows = re.findall(r'scope="row">([^<]*)(.*?)</th>.*?class="number">([^<]*)', body, re.S)
    return {name.split(" (")[0].strip(): (remark, float(number)) for name, remark, number in rows}


@pytest.fixture
def without_drawing(monkeypatch):
    monkeypatch.setattr(pictures, "_source", lambda ax: "")


@pytest.mark.usefixtures("without_drawing", "unchecked_shapes")
@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("seed", range(5))
def test_the_summary_agrees_with_the_figures(kind, seed):
    found, predicted = explained(seed, kind)
    page = found.to_html()
    ranking, losses = rows_of(page, "Which inputs matter"), rows_of(page, "Which inputs help")
    main, pairs, rest = (
        int(share)
        for share in re.search(
            r"explain (\S+)%, the .* add (\S+)%, and (\S+)%", words(page)
        ).groups()
    )
    totals, order = [total for _, total in ranking.values()], list(ranking)
    partners = {name for name, (remark, _) in ranking.items() if "interacts with" in remark}

    def judged(verdict):
        return [name for name, (remark, _) in losses.items() if f">{verdict}<" in remark]

    def is_strongest(text):
        in_table = {frozenset([a, b]): size for a, b, size in found.pairs.to_frame().to_numpy()}
        alone = {pair: size for pair, size in in_table.items() if pair <= set(order)}
        both = frozenset(listed(text))
        return both <= partners and (both not in alone or alone[both] == max(alone.values()))

    def is_near(text, value):
        return float(text) == pytest.approx(value, abs=0.01 * max(totals))

    checks = {
        r"This page describes the prediction, for (\d+) rows with (\d) \w+": lambda rows, inputs: (
            (int(rows), int(inputs)) == (len(predicted), len(found))
        ),
        r"It averages (\S+), and typically differs from that by (\S+)": lambda mean, spread: (
            is_near(mean, predicted.mean()) and is_near(spread, predicted.std(ddof=0))
        ),
        r"It depends most on (.*)": lambda text: listed(text) == order[: len(listed(text))],
        r"(\d) of the inputs matters? little or not at all": lambda count: (
            totals[-int(count)] < 0.025 * totals[0] and totals[-int(count) - 1] > 0.015 * totals[0]
        ),
        r"Taken one at a time, the inputs explain (\S+) of how.*": lambda share: (
            main <= 0 if share == "none" else share == f"{main}%"
        ),
        r"Even with pairs, (\d+)% is left.*": lambda share: int(share) == rest >= 30,
        r"The strongest interaction is between (.*): what.*": is_strongest,
        r"No pair of inputs was found to interact much": lambda: pairs <= 5 and not partners,
        r"No one pair of inputs stands out": lambda: not partners,
        r"Pairs within (.*) count among the pairs.*": lambda name: "one set" in ranking[name][0],
        r"(?:The pairs .* interactions of|Yet what) (.*?)(?: do(?:es)? depends .*)?": lambda text: (
            all("unexplained" in ranking[name][0] for name in listed(text))
        ),
        r"The model's accuracy rests most on (.*)": lambda text: (
            listed(text) == judged("helps")[:3]
        ),
        r"No input is shown to help.*": lambda: not judged("helps"),
        r"The way in which the model uses (.*) does harm.*": lambda text: (
            set(listed(text)) == set(judged("does harm"))
        ),
        r"For (\d) inputs, these rows cannot tell.*": lambda n: (
            int(n) == len(judged("cannot tell"))
        ),
        r"These rows cannot tell whether (.*) helps?": lambda text: (
            listed(text) == judged("cannot tell")
        ),
    }
    summary = words(re.search(r"</h1>(.*?)<h2>Which inputs matter", page, re.S)[1])
    for sentence in re.split(r"\.(?: |$)", summary)[:-1]:
        ((match, holds),) = (
            (match, check)
            for form, check in checks.items()
            if (match := re.fullmatch(form, sentence))
        )
        assert holds(*match.groups()), sentence
    assert totals == sorted(totals, reverse=True) and main + pairs + rest == 100
    drawn = re.findall(r'alt="The effect of (\w+)\. It is lowest', page)
    assert drawn == [name for name in order if "+" not in name][: len(drawn)]


@pytest.mark.parametrize(
    ("effect", "direction"),
    [
        (lambda X: X.age, "rises"),
        (lambda X: -np.exp(X.age / 20), "falls"),
        (lambda X: -abs(X.age - 40), "peaks at 40"),
        (lambda X: (X.age - 30) ** 2, "dips at 30"),
        (lambda X: np.sin(X.age / 3), "varies"),
        (lambda X: (X.age - 40) * X.dose, ""),
        (lambda X: 1.0 * (X.town == "Oslo"), "highest for Oslo"),
    ],
)
def test_a_leading_feature_has_a_direction(effect, direction):
    random = np.random.default_rng(0)
    X = pd.DataFrame({"age": random.integers(20, 61, 2_000), "dose": random.normal(size=2_000)})
    X["town"] = random.choice(["Oslo", "Rome", "Bern"], 2_000)
    found = jaxpale.explain(effect, X, bootstrap=0, pairs=0)
    assert found.to_frame().effect[0] == direction and direction in str(found)
