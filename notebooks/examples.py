"""The data and the small network that the notebooks, tests and benchmark share."""

import itertools
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from flax import nnx
from scipy.special import ndtr

# CI runs the notebooks at a reduced size.
QUICK = bool(os.environ.get("JAXPALE_QUICK"))
BIKE_URL = "https://archive.ics.uci.edu/static/public/275/bike+sharing+dataset.zip"
ADULT_URL = "https://archive.ics.uci.edu/static/public/2/adult.zip"
BIKE_CATEGORICAL = ["holiday", "workingday"]


def four_predictors(rows: int, seed: int = 0) -> np.ndarray:
    """The paper's uniform columns, whose copula correlates x3 with x1 (0.2) and x2 (0.9)."""
    correlation = np.eye(4)
    correlation[2, :2] = correlation[:2, 2] = 0.2, 0.9
    normal = np.random.default_rng(seed).normal(size=(rows, 4))
    return ndtr(normal @ np.linalg.cholesky(correlation).T)


def four_predictor_truth(X):
    """Three main effects and one interaction, each of variance 4/3. x4 is unused."""
    x1, x2, x3 = X[:, 0], X[:, 1], X[:, 2]
    logistic = 1 / (1 + np.e ** (5 - 10 * x3))
    return 4 * x1 + 3.87 * x2**2 + 2.97 * logistic + 13.86 * (x1 - 0.5) * (x2 - 0.5)


def data_file(variable: str, url: str, member: str) -> Path:
    """The file that an environment variable names, or else an archive's member, downloaded once."""
    if named := os.environ.get(variable):
        return Path(named)
    import pooch

    cache, unzip = pooch.os_cache("jaxpale"), pooch.Unzip([member])
    return Path(pooch.retrieve(url, known_hash=None, path=cache, processor=unzip)[0])


def bike_file(url: str = BIKE_URL) -> Path:
    return data_file("JAXPALE_BIKE_CSV", url, "hour.csv")


def load_adult(url: str = ADULT_URL, whole: bool = False) -> tuple[pd.DataFrame, np.ndarray]:
    """Nine columns of a census extract, or the `whole` fourteen, and who earns over $50,000.

    UCI Adult, by Becker and Kohavi (1996), doi:10.24432/C5XW20, CC BY 4.0.
    """
    path = data_file("JAXPALE_ADULT_CSV", url, "adult.data")
    names = {0: "age", 1: "workclass", 3: "education", 5: "marital status", 6: "occupation"}
    names |= {7: "relationship", 10: "capital gain", 11: "capital loss", 12: "hours a week"}
    others = {
        2: "census weight",
        4: "years of education",
        8: "race",
        9: "sex",
        13: "native-country",
    }
    names |= others if whole else {}
    has_header = path.read_text().startswith("age")
    people = pd.read_csv(path, header=None, skiprows=int(has_header), skipinitialspace=True)
    return people[sorted(names)].rename(columns=names), (people[14] == ">50K").to_numpy()


def load_bike(path: Path | None = None) -> tuple[pd.DataFrame, np.ndarray]:
    """The paper's ten predictors and the log of the hourly rentals.

    UCI Bike Sharing, by Fanaee-T and Gama (2013), doi:10.24432/C5W894, CC BY 4.0. The paper does
    not say how it came to 17,333 rows. Dropping the hours with no humidity, and the day on which
    the felt temperature is stuck, gives that count.
    """
    hours = pd.read_csv(path or bike_file())
    hours = hours[(hours.hum > 0) & (hours.dteday != "2012-08-17")].reset_index(drop=True)
    hours = hours.assign(
        quarter=4 * hours.yr + (hours.mnth - 1) // 3 + 1, month=hours.mnth, hour=hours.hr
    )
    names = "quarter month hour holiday weekday workingday weathersit atemp hum windspeed"
    return hours[names.split()], np.log(hours.cnt.to_numpy())


class Network(nnx.Module):
    """A perceptron that standardises its inputs by those of `X`."""

    def __init__(self, X, hidden, activation=nnx.sigmoid, seed=0):
        X, rngs = jnp.asarray(X, float), nnx.Rngs(seed)
        self.mean, self.scale = nnx.Variable(X.mean(0)), nnx.Variable(X.std(0))
        sizes = itertools.pairwise([X.shape[1], *hidden, 1])
        self.layers = nnx.List([nnx.Linear(a, b, rngs=rngs) for a, b in sizes])
        self.activation = activation

    def __call__(self, X):
        X = (X - self.mean[...]) / self.scale[...]
        for layer in self.layers[:-1]:
            X = self.activation(layer(X))
        return self.layers[-1](X)[:, 0]


def fit(model: Network, X, y, decay: float, steps: int) -> Network:
    """Minimise the summed squared error plus `decay` times the summed squared weights."""
    graph, params, rest = nnx.split(model, nnx.Param, ...)
    X, y, optimiser = jnp.asarray(X, float), jnp.asarray(y, float), optax.lbfgs()

    def loss(params):
        penalty = decay * optax.tree.norm(params, squared=True)
        return (((nnx.merge(graph, params, rest)(X) - y) ** 2).sum() + penalty) / len(y)

    def step(_, carry):
        params, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(params, updates), state

    params, _ = jax.lax.fori_loop(0, steps, step, (params, optimiser.init(params)))
    return nnx.merge(graph, params, rest)


def bike_network(X, y, steps: int = 1500) -> Network:
    """The paper's network: 35 sigmoid units, weight decay 0.05."""
    return fit(Network(X, [35]), X, y, decay=0.05, steps=steps)


def r_squared(model, X, y) -> float:
    return float(1 - np.mean((np.asarray(model(np.asarray(X, np.float32))) - y) ** 2) / np.var(y))
